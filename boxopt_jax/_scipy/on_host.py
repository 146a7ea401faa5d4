"""Solves with an objective that runs as plain Python, in rounds.

Without a gradient, the first round takes forward differences as far as SciPy would. Only the later
rounds, with central differences of known error, can end in success. A new round begins where the
noise has changed, or where the variables turn out to need other units.

With a gradient, noise in the values may stop a search where the slopes still show the way. A last
round then goes by the slopes.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array

from boxopt_jax._api.solver import State
from boxopt_jax._core.box import Box
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._core.status import Status
from boxopt_jax._scipy.differences import SIGNAL, Differences, Slopes
from boxopt_jax._scipy.driver import Stepper, Task
from boxopt_jax._scipy.functions import Function, Sample
from boxopt_jax._scipy.host import Host, ask
from boxopt_jax._scipy.progress import Ending, Progress

_ROUNDS = 8  # each gains about as many digits as f has
_PATIENCE = 5  # trials in a row without a new lowest value, after which forward slopes are suspect
_SPREAD = 1e3  # between the variables' scales, beyond which they get other units
_NOISE_SPREAD = 10  # a factor by which two measurements of the same noise hardly ever differ
_NEGLIGIBLE_GAINS = 100  # that a round must gain for another to follow
_FAR = 1e3  # a variable of this size may be a time or a wavelength, whose size is not its scale
_SCATTER = 6  # standard deviations of noise by which a value may differ from what the slopes say
_IDLE = 15  # iterations by the slopes without a new lowest value, after which they are noise too
_LIMITS = (Ending.MAXITER, Ending.MAXFUN, Ending.STOPPED)
_EPS = np.finfo(float).eps


class _Misled(Exception):
    """Forward differences have stopped leading downhill."""


def _objective(x: Array, ticket: Array) -> tuple[Array, Array]:
    row = ask(1, x, ticket)[0]
    return row[0], row[1:]


@functools.lru_cache(maxsize=32)
def _stepper(method: Method) -> Stepper:
    return Stepper(_objective, method)


class HostSolve:
    """One solve, from the point of `progress`, where the objective gave `first`."""

    def __init__(
        self, function: Function, first: Sample, method: Method, progress: Progress
    ) -> None:
        self._function, self._known, self._progress = function, first, progress
        self._stepper = _stepper(method)
        self._units = np.ones_like(first.x)  # powers of two, so that scaling by them is exact
        self._state: State | None = None  # of the last iteration, whose curvature is kept
        self._lowest, self._failures = np.inf, 0
        self._hit_wall = False  # whether the last value was not finite
        self._noise = 0.0  # of the values, while the slopes overrule it
        self._values: dict[bytes, Any] = {}  # the true ones, at the trials of this iteration
        self._iterate = first  # as the solver knows it
        self.gradients = 1  # the points at which one was taken

    def solve(self) -> Ending:
        """Run to the end."""
        if self._function.has_jacobian:
            return self._with_gradient()
        return self._with_differences()

    def _with_gradient(self) -> Ending:
        progress = self._progress
        ending = self._round(lambda at: at.jacobian)
        if ending in (Ending.LEVEL, Ending.FAILED) and np.isfinite(progress.fun):
            width = progress.box.upper - progress.box.lower
            sizes = np.maximum(np.abs(progress.x), np.abs(progress.x0))
            if self._rescale(np.where(width < np.inf, width, np.where(sizes > 0, sizes, 1))):
                ending = self._round(lambda at: at.jacobian)
        return ending

    def follow_slopes(self) -> Ending:
        """Go on from where f seems level, if the values are noisier than rounding."""
        progress, differences = self._progress, self._progress.differences(self._function)
        differences.measure_noise(self._here(), progress.held)
        if not differences.noise[0] > progress.negligible_gain:
            return Ending.LEVEL
        self._noise, self._state = float(differences.noise[0]), None
        self._iterate = self._here()._replace(jacobian=progress.jac)
        ending = self._round(lambda at: at.jacobian)
        if ending in (Ending.STATIONARY, Ending.STOPPED):
            return ending
        progress.go_back()
        return Ending.FAILED if progress.status == Status.UNBOUNDED else Ending.LEVEL

    def _with_differences(self) -> Ending:
        progress, differences = self._progress, self._progress.differences(self._function)
        if self._function.jac != "3-point":
            try:
                ending = self._round(functools.partial(self._forward, differences), rough=True)
                if ending in _LIMITS or progress.status == Status.UNBOUNDED:
                    progress.passed = False
                    return ending
            except _Misled:
                pass

        ending, assumed, before = Ending.FAILED, 0.0, np.inf
        for _ in range(_ROUNDS):
            at = self._here()
            differences.measure_noise(at, progress.held)
            noise = float(differences.noise[0])
            slopes = differences.central(at, remember=True)
            self._known, progress.jac = at._replace(jacobian=slopes.jacobian), slopes.jacobian[0]
            fall = self._fall_along_axes(slopes)
            if noise > _NOISE_SPREAD * assumed:  # what passed so far may rest on error
                progress.passed &= fall <= progress.options.scipy_ftol * progress.size
            elif progress.is_as_asked:
                break
            else:
                sharper = _NOISE_SPREAD * noise < assumed and assumed > _EPS * progress.gained
                worthwhile = fall > max(SIGNAL * noise, _EPS * progress.gained)
                moving = before - progress.fun > max(
                    SIGNAL * noise, _NEGLIGIBLE_GAINS * progress.negligible_gain
                )
                if not sharper and not (worthwhile and moving):
                    progress.passed |= not worthwhile or not self._hit_wall
                    break
            self._rescale(slopes.steps)
            assumed, before = noise, progress.fun
            ending = self._round(functools.partial(self._central, differences))
            if ending in _LIMITS or progress.status in (Status.UNBOUNDED, Status.NONFINITE):
                break
        return ending

    def _here(self) -> Sample:
        if np.isnan(self._progress.fun):  # no round has begun
            self._progress.fun = float(self._known.values[0])
        return Sample(self._progress.x, np.array([self._progress.fun]), None)

    def _forward(self, differences: Differences, at: Sample) -> np.ndarray:
        if self._failures > _PATIENCE:
            raise _Misled
        return differences.forward(at)

    def _central(self, differences: Differences, at: Sample) -> np.ndarray:
        return differences.central(at, remember=self._failures == 0).jacobian

    @np.errstate(all="ignore")
    def _fall_along_axes(self, slopes: Slopes) -> float:
        """What f would gain if each variable alone went to its parabola's minimum in the box."""
        progress = self._progress
        slope, x = progress.slope, progress.x
        room = np.where(slope > 0, x - progress.box.lower, progress.box.upper - x)
        reach = np.minimum(room, np.abs(slope) / slopes.curvature[0])
        return float(np.sum(np.where(slope == 0, 0, np.abs(slope) * reach / 2)))

    def _rescale(self, scales: np.ndarray) -> bool:
        """Take these as the units, if the present ones are far off."""
        box = self._progress.box
        free = box.lower < box.upper
        powers = np.log2(scales[free] / self._units[free])
        if np.ptp(powers) <= np.log2(_SPREAD):
            return False
        self._units, self._state = self._units.copy(), None
        self._units[free] *= 2 ** np.round(powers - powers.mean())
        return True

    def _round(self, slopes: Callable[[Sample], Any], rough: bool = False) -> Ending:
        """One run of the solver. A `rough` one ends where SciPy's would."""
        progress, options = self._progress, self._progress.options

        def verdict() -> Ending | None:
            if progress.passed if rough else progress.is_polished:
                return Ending.LEVEL
            if progress.keeps_rising or (self._noise and progress.idle >= _IDLE):
                progress.status = Status.STALLED
                return Ending.FAILED
            spent = options.maxfun is not None and self._spent >= options.maxfun
            return Ending.MAXFUN if spent else None

        self._lowest, self._failures = np.inf, 0
        return progress.follow(self._results(slopes), verdict)

    @property
    def _spent(self) -> int:
        return self.gradients if self._progress.options.is_tnc else self._function.calls

    def _results(self, slopes: Callable[[Sample], Any]) -> Iterator[Result]:
        units, box, start = self._units, self._progress.box, self._progress.x
        origin = np.where(np.abs(start) > _FAR * units, start, 0)
        lower, upper, z0 = ((x - origin) / units for x in (box.lower, box.upper, start))

        def unscaled(z: np.ndarray) -> np.ndarray:
            x = np.clip(origin + z * units, box.lower, box.upper)
            return np.where(z <= lower, box.lower, np.where(z >= upper, box.upper, x))

        host = Host(lambda z: self._table(slopes, unscaled(z)) * np.append(1, units))
        task = Task(z0, Box(lower, upper), 0.0, host.ticket, warm_start=self._state)
        for state, result in self._stepper.iterate(task, host.complete):
            if int(result.status) == Status.RUNNING:
                self._state = state
            x, jac = unscaled(np.asarray(result.x)), np.asarray(result.jac) / units
            self._iterate = Sample(x, np.array([result.fun]), jac)
            fun = self._values.get(x.tobytes(), result.fun)
            self._values = {x.tobytes(): fun} if self._noise else {}
            yield dataclasses.replace(result, x=x, fun=fun, jac=jac)

    def _table(self, slopes: Callable[[Sample], Any], x: np.ndarray) -> np.ndarray:
        at = self._known
        if not np.array_equal(x, at.x):
            at = self._function(x)
            self.gradients += 1
        value = at.values[0]
        self._failures = 0 if value < self._lowest else self._failures + 1
        self._lowest, self._hit_wall = np.fmin(self._lowest, value), not np.isfinite(value)
        gradient = at.jacobian
        if gradient is None:
            gradient = np.zeros_like(x) if self._hit_wall else slopes(at)
        self._known = at._replace(jacobian=gradient)
        value = self._smoothed(x, value, gradient) if self._noise else value
        return np.append(value, gradient)[None]

    @np.errstate(all="ignore")
    def _smoothed(self, x: np.ndarray, value: float, gradient: np.ndarray) -> float:
        """The value by the trapezoid rule from the iterate, where only noise tells them apart."""
        self._values[x.tobytes()], origin = value, self._iterate
        by_slopes = origin.values[0] + np.sum((origin.jacobian + gradient) * (x - origin.x)) / 2
        return float(by_slopes) if abs(by_slopes - value) <= _SCATTER * self._noise else value
