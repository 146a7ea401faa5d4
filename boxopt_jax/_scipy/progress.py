"""SciPy's view of a run: its tests, its caps, its callback and the pairs for `hess_inv`."""

import collections
import enum
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from boxopt_jax._core.box import Box
from boxopt_jax._core.result import Result
from boxopt_jax._core.status import Status
from boxopt_jax._scipy.differences import Differences
from boxopt_jax._scipy.functions import Function
from boxopt_jax._scipy.options import FTOL, Options

# Not every method has a Wolfe search, so one short step says less than it does in SciPy.
_SMALL_FALLS = 2
_SHORTEST_PAIR = 1e-7  # relative to x; over a shorter step the change of gradient is mostly noise
_SLOW_STEPS = 10  # iterations in a row that gain next to nothing, as along a kink
_EPS = np.finfo(float).eps


class Ending(enum.Enum):
    """Why a run ended."""

    STATIONARY = enum.auto()
    LEVEL = enum.auto()  # f has stopped falling
    MAXITER = enum.auto()
    MAXFUN = enum.auto()
    STOPPED = enum.auto()  # by the callback
    FAILED = enum.auto()  # for the reason in `Progress.status`


CAPPED = (Ending.MAXITER, Ending.MAXFUN)
UNFINISHED = (*CAPPED, Ending.FAILED)
_ENDINGS = {Status.CONVERGED: Ending.STATIONARY, Status.MAX_EVALS: Ending.MAXFUN}


class Progress:
    """Where a solve stands. It may pass through several runs of the solver."""

    def __init__(
        self, x0: np.ndarray, box: Box, options: Options, report: Callable[..., Any] | None
    ) -> None:
        self.box, self.options, self._report = box, options, report
        self.x0 = self.x = x0
        self.fun, self.jac = np.nan, np.full_like(x0, np.nan)
        self.nit = 0
        self.status = Status.RUNNING
        self.pairs: collections.deque[tuple[np.ndarray, np.ndarray]]
        self.pairs = collections.deque(maxlen=options.memory)
        self.is_constrained = False  # then neither the slope nor the fall of f says anything
        self.passed = False  # whether SciPy's own tests have held on the way here
        self.gained = 0.0  # the fall of f by its slopes, which no offset hides
        self._lowest = (np.inf, self.x, self.jac)
        self._unit = 0.0  # the largest |x_i| so far, up to 1: the scale of a solution near zero
        self._small_falls = self._small_gains = self._rises = self.slow_steps = 0  # in a row
        self.idle = 0  # iterations since the lowest value

    def follow(self, results: Iterator[Result], verdict: Callable[[], Ending | None]) -> Ending:
        """Follow one run of the solver until it, an option, the callback or `verdict` ends it."""
        self._small_falls = self._small_gains = self._rises = self.slow_steps = self.idle = nit = 0
        for result in results:
            x = np.clip(np.asarray(result.x, float), self.box.lower, self.box.upper)
            fun, jac = float(result.fun), np.array(result.jac, float)
            moved, nit = int(result.nit) > nit, int(result.nit)
            if moved:
                self._note(x, fun, jac)
            self.x, self.fun, self.jac, self.status = x, fun, jac, Status(int(result.status))
            self.passed |= self._is_flat(self.options.scipy_gtol)
            self.idle = 0 if fun < self._lowest[0] else self.idle + moved
            if fun <= self._lowest[0]:
                self._lowest = (fun, x, jac)
            if moved and self._report is not None:
                try:
                    self._report(self)
                except StopIteration:
                    return Ending.STOPPED
            proposed = verdict()
            if ending := self._ending() or proposed:
                return ending
        raise AssertionError("the last result of a run has its status")

    def differences(self, function: Function) -> Differences:
        """Those of a function inside this box, for a run from the present point."""
        box = self.box.lower, self.box.upper
        return Differences(function, box, self.x, self.options.given_step)

    def go_back(self) -> None:
        """Return to the lowest iterate, since a step that its slopes approve may raise f."""
        if self._lowest[0] < self.fun:
            self.fun, self.x, self.jac = self._lowest

    @property
    def size(self) -> float:
        """What SciPy's `ftol` is a share of."""
        return max(abs(self.fun), 1)

    @property
    def held(self) -> np.ndarray:
        """The variables that a bound holds."""
        lower, upper = self.box.lower, self.box.upper
        pushed = ((self.x <= lower) & (self.jac > 0)) | ((self.x >= upper) & (self.jac < 0))
        return pushed | (lower == upper)

    @property
    def slope(self) -> np.ndarray:
        """The gradient, with zero where a bound holds the variable."""
        return np.where(self.held, 0, self.jac)

    @property
    def is_polished(self) -> bool:
        """Whether SciPy would be content, and so is a test that knows no scale and no offset."""
        return self.passed and (self._small_gains >= _SMALL_FALLS or self.slow_steps >= _SLOW_STEPS)

    @property
    def is_on_slope(self) -> bool:
        """Whether a slope is left that meets neither SciPy's `gtol` nor the user's tolerances."""
        usable = np.isfinite(self.fun) and np.all(np.isfinite(self.slope))
        return bool(usable) and not (self.is_as_asked or self._is_flat(self.options.scipy_gtol))

    @property
    def keeps_rising(self) -> bool:
        """Whether slopes that are wrong keep approving tiny steps, each of which raises f."""
        return self._rises >= _SLOW_STEPS

    @property
    def negligible_gain(self) -> float:
        """A fall that SciPy's default `ftol` would dismiss, were it free of scale and offset."""
        return FTOL * min(self.gained, abs(self.fun))

    @property
    def is_as_asked(self) -> bool:
        """Whether a tolerance that the user gave is met."""
        gtol = self.options.gtol
        return self._has_levelled or (gtol is not None and self._is_flat(gtol))

    @property
    def _has_levelled(self) -> bool:
        return bool(self.options.ftol) and self.passed and self._small_falls >= _SMALL_FALLS

    def _ending(self) -> Ending | None:
        options = self.options
        if options.gtol is not None and self._is_flat(options.gtol) and not self.is_constrained:
            return Ending.STATIONARY
        if self.status != Status.RUNNING:
            return _ENDINGS.get(self.status, Ending.FAILED)
        if self._has_levelled and not self.is_constrained:
            return Ending.LEVEL
        return Ending.MAXITER if self.nit >= options.iterations else None

    def _is_flat(self, gtol: float) -> bool:
        projected = np.clip(self.slope, self.x - self.box.upper, self.x - self.box.lower)
        return bool(np.isfinite(self.fun) and np.all(np.abs(projected) <= gtol))

    @np.errstate(all="ignore")
    def _note(self, x: np.ndarray, fun: float, jac: np.ndarray) -> None:
        self.nit += 1
        step, change = x - self.x, np.nan_to_num(jac - self.jac, posinf=0, neginf=0)
        self._unit = np.clip(np.abs(self.x).max(), self._unit, 1)
        shortest = _SHORTEST_PAIR * max(np.abs(x).max(), self._unit)
        if step @ change > 0 and np.abs(step).max() > shortest:
            self.pairs.append((step, change))
        size = max(self.size, abs(fun))
        small = np.isfinite(fun) and abs(self.fun - fun) <= self.options.scipy_ftol * size
        self.passed |= bool(small and fun < self.fun)  # a wrong gradient leads uphill
        self._small_falls = self._small_falls + 1 if small else 0
        self._rises = self._rises + 1 if fun > self.fun else 0
        gain = abs(np.nan_to_num(jac + self.jac, posinf=0, neginf=0) @ step) / 2
        self.gained += gain
        self._small_gains = self._small_gains + 1 if gain <= _EPS * self.gained else 0
        self.slow_steps = self.slow_steps + 1 if gain <= self.negligible_gain else 0
