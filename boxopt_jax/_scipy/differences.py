"""Gradients from values alone, at points that never leave the box."""

import dataclasses
from collections.abc import Callable

import numpy as np

_NOISE = 2  # rounding errors that a value of the objective is taken to carry
_SIGNAL = 1000  # a step is long enough once it changes the value by this many times the noise
_GROWTH = 30  # of a step that is too short
_LONGEST = 0.25  # of a variable's scale


@dataclasses.dataclass(frozen=True)
class Differences:
    """Three-point differences: central where there is room, one-sided beside a bound.

    Without a given step, one that is lost in the rounding of the objective is lengthened, so a
    large offset in f does not look like a flat objective.
    """

    lower: np.ndarray
    upper: np.ndarray
    absolute_step: np.ndarray | None
    relative_step: np.ndarray | None

    @property
    def has_given_step(self) -> bool:
        """Whether the user chose the step."""
        return self.absolute_step is not None or self.relative_step is not None

    def gradient(
        self, fun: Callable[[np.ndarray], float], x: np.ndarray, value: float, eps: float
    ) -> np.ndarray:
        """The gradient of `fun`, whose values have the relative rounding error `eps`.

        A slope that is below its own rounding error is zero, and so is that of a fixed variable.
        """
        scale = np.maximum(np.abs(x), np.minimum(1, self.upper - self.lower))
        steps, longest = eps ** (1 / 3) * scale, _LONGEST * scale
        if self.relative_step is not None:
            steps = longest = self.relative_step * np.maximum(1, np.abs(x))
        if self.absolute_step is not None:
            steps = longest = np.maximum(self.absolute_step, 4 * np.spacing(np.abs(x)))
        noise = _NOISE * eps * abs(value)

        def slope(i: int) -> float:
            step = steps[i]
            while True:
                places = self._places(i, x[i], step)
                rises = np.array([fun(_with_entry(x, i, place)) - value for place in places])
                if step >= longest[i] or not np.all(np.abs(rises) < _SIGNAL * noise):
                    return _slope(places - x[i], rises, noise)
                step = min(_GROWTH * step, longest[i])

        return np.array([slope(i) if self.lower[i] < self.upper[i] else 0.0 for i in range(len(x))])

    def _places(self, i: int, here: float, step: float) -> np.ndarray:
        """Two other values for variable i, or one in a box that holds no more."""
        below, above = here - self.lower[i], self.upper[i] - here
        if step <= min(below, above):
            shifts = np.array([-step, step])
        else:
            shifts = np.array([0.5, 1]) * min(2 * step, max(below, above))
            shifts *= 1 if above >= below else -1
        places = np.unique(np.clip(here + shifts, self.lower[i], self.upper[i]))
        return places[places != here]


def _with_entry(x: np.ndarray, i: int, entry: float) -> np.ndarray:
    moved = x.copy()
    moved[i] = entry
    return moved


def _slope(shifts: np.ndarray, rises: np.ndarray, noise: float) -> float:
    """The slope at zero of the polynomial through the origin and the finite points."""
    finite = np.isfinite(rises)
    if not finite.any():
        return np.nan if len(shifts) else 0.0
    shifts, rises = shifts[finite], rises[finite]
    weights = 1 / shifts
    if len(shifts) == 2:
        weights *= shifts[::-1] / (shifts[::-1] - shifts)
    slope = float(weights @ rises)
    return slope if abs(slope) > noise * np.abs(weights).sum() else 0.0
