"""Derivatives from values alone, at points that never leave the box.

Forward differences cost what SciPy's do, and nobody knows their error. Central differences choose
each step from the noise and the curvature of the function, much as in section 8.6 of Gill, Murray
and Wright, Practical Optimization (1981), so that their error is known.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from boxopt_jax._scipy import noise
from boxopt_jax._scipy.functions import Function, Sample

SIGNAL = 400  # the second difference over a good step, in units of the noise
_STRAIGHT = 1e10  # the first difference, in those units, beyond which a longer step gains nothing
_SLACK = 5  # a step within this factor of the good one is kept
_MOST_CHANGE = 100  # of a step from one try to the next, since noise can call for any
_TRIES = 12  # of one step: at that change each, they span all the digits of a float64
_LONGEST = 0.25  # of a variable's size, beyond which a difference is no longer local
_LINE = 30  # forward steps in the line along which the noise is measured
_VANISHED = 1e-15  # the share of its first size below which a variable counts as zero
_TINY = 1e-300  # the least error, which is divided by
_RESOLVED = 4  # rounding errors of x in the shortest step, so that rounding cannot swallow it
_PERIOD = 7  # of the shares in a line: a prime, which the variables hardly repeat with


class Slopes(NamedTuple):
    """Central differences at one point."""

    jacobian: np.ndarray  # zero where a slope is below its own error
    curvature: np.ndarray  # its size along each axis; at least what the noise would hide
    steps: np.ndarray


class Differences:
    """The differences of one function during one solve."""

    def __init__(
        self,
        function: Function,
        box: tuple[np.ndarray, np.ndarray],
        x0: np.ndarray,
        given_step: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """`given_step(x)` is the user's step, or zero. No difference is shorter."""
        self._function, self._given_step = function, given_step
        self._box = self._lower, self._upper = box
        self._free = np.flatnonzero(self._lower < self._upper).tolist()
        self._unit = np.minimum(1, self._upper - self._lower)
        self._typical = np.where(x0 == 0, self._unit, np.minimum(np.abs(x0), self._unit))
        self._last: Slopes | None = None
        self.noise = np.zeros(1)

    def forward(self, at: Sample) -> np.ndarray:
        """The Jacobian from one more call for each variable."""
        jacobian = np.zeros((len(at.values), len(at.x)))
        places = np.clip(at.x + self._inwards(at.x, self._first_steps(at.x)), *self._box)
        for i in self._free:
            rise = self._values(at.x, i, places[i]) - at.values
            with np.errstate(all="ignore"):
                jacobian[:, i] = rise / (places[i] - at.x[i])
        return jacobian

    def measure_noise(self, at: Sample, held: np.ndarray | bool = False) -> None:
        """Set `noise`, on which central differences rest, to what it is around this point.

        Variables that are `held` on a bound stay there, where a singular slope looks like noise.
        """
        shares = 1 / np.sqrt(1 + np.arange(len(at.x)) % _PERIOD)  # so that slopes do not cancel
        line = self._inwards(at.x, _LINE * shares * self._first_steps(at.x))
        if (rest := np.where(held, 0, line)).any():
            line = rest
        longest = np.min(self._longest(at.x)[line != 0] / np.abs(line[line != 0]))
        scatter = noise.measure(
            lambda t: self._function(np.clip(at.x + t * line, *self._box)).values,
            at.values,
            longest,
        )
        self.noise = np.maximum(scatter, self._function.eps * np.abs(at.values))

    def central(self, at: Sample, remember: bool) -> Slopes:
        """The Jacobian from about two more calls for each variable.

        With `remember`, the steps that were found are the first to be tried next time.
        """
        level = np.abs(at.values)
        steps = _LINE * self._first_steps(at.x)
        if self._last is not None:  # each variable is rounded on its way into the function
            level = level + np.abs(self._last.jacobian) @ np.abs(at.x)
            steps = self._last.steps
        error = np.maximum(np.maximum(self.noise, self._function.eps * level), _TINY)
        least = np.maximum(
            self._given_step(at.x), _RESOLVED * np.spacing(np.abs(at.x) + _VANISHED * self._typical)
        )
        longest = np.maximum(self._longest(at.x), least)
        shape = len(at.values), len(at.x)
        found = Slopes(np.zeros(shape), np.zeros(shape), np.clip(steps, least, longest))
        for i in self._free:
            found.jacobian[:, i], found.curvature[:, i], found.steps[i] = self._search(
                at, i, error, found.steps[i], (least[i], longest[i])
            )
        if remember and np.all(np.isfinite(found.jacobian)):
            self._last = found
        return found

    def _search(
        self, at: Sample, i: int, error: np.ndarray, step: float, limits: tuple[float, float]
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The slopes and curvatures along axis i, from a step that is neither short nor long."""
        short, long = 0.0, np.inf
        for _ in range(_TRIES):
            places = self._places(i, at.x[i], step)
            rises = np.array([self._values(at.x, i, place) - at.values for place in places])
            with np.errstate(all="ignore"):
                rise, bend = _parabola((places - at.x[i]) / step, rises, error)
                excess = np.max([np.sqrt(bend / SIGNAL / error), abs(rise) / _STRAIGHT / error])
                found = rise / step, np.maximum(bend, error) / step**2, step
            if 1 / _SLACK <= excess <= _SLACK:
                break
            short, long = (step, long) if excess < 1 else (short, step)
            wanted = step / np.clip(
                np.nan_to_num(excess, nan=np.inf), 1 / _MOST_CHANGE, _MOST_CHANGE
            )
            wanted = np.clip(wanted if short < wanted < long else np.sqrt(short * long), *limits)
            if wanted == step or long < _SLACK * short:
                break
            step = wanted
        return found

    def _first_steps(self, x: np.ndarray) -> np.ndarray:
        """f may vary on the scale of x, or on that of one: the geometric mean hedges the guess."""
        size = np.sqrt(np.maximum(np.abs(x), self._typical) * self._unit)
        given = self._given_step(x)
        steps = np.where(given > 0, given, self._function.eps**0.5 * size)
        return np.maximum(steps, _RESOLVED * self._function.eps * np.abs(x))

    def _longest(self, x: np.ndarray) -> np.ndarray:
        return _LONGEST * np.minimum(np.maximum(np.abs(x), 1), self._upper - self._lower)

    def _inwards(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The steps, turned and shortened where they would leave the box."""
        below, above = x - self._lower, self._upper - x
        ahead = (steps <= above) | (above >= below)
        return np.where(ahead, np.minimum(steps, above), -np.minimum(steps, below))

    def _places(self, i: int, here: float, step: float) -> np.ndarray:
        """Two other values for variable i, or one in a box that holds no more."""
        below, above = here - self._lower[i], self._upper[i] - here
        if step <= min(below, above):
            shifts = np.array([-step, step])
        else:
            shifts = np.array([0.5, 1]) * min(2 * step, max(below, above))
            shifts *= 1 if above >= below else -1
        places = np.unique(np.clip(here + shifts, self._lower[i], self._upper[i]))
        return places[places != here]

    def _values(self, x: np.ndarray, i: int, entry: float) -> np.ndarray:
        moved = x.copy()
        moved[i] = entry
        return self._function(moved).values


def _parabola(
    shifts: np.ndarray, rises: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slope at zero, and the size of the curvature, through the origin and these points.

    A value that is not finite is left out, and makes the curvature infinite.
    """
    finite = np.all(np.isfinite(rises), axis=1)
    bend = np.full_like(error, 0 if finite.all() else np.inf)
    if not finite.any():
        return np.full_like(error, np.nan), bend
    shifts, rises = shifts[finite], rises[finite]
    weights = 1 / shifts
    if len(shifts) == 2:
        bend = np.abs(2 * (rises[1] / shifts[1] - rises[0] / shifts[0]) / (shifts[1] - shifts[0]))
        weights *= shifts[::-1] / (shifts[::-1] - shifts)
    slope = weights @ rises
    return np.where(np.abs(slope) > error * np.abs(weights).sum(), slope, 0), bend
