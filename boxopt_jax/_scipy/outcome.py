"""From a `Result` to SciPy's `OptimizeResult`."""

import jax
import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult

from boxopt_jax._core.result import Result
from boxopt_jax._core.status import Status
from boxopt_jax._numerics.limited_memory import Pairs
from boxopt_jax._scipy.driver import Progress
from boxopt_jax._scipy.options import Options

_FTOL = 1e7 * np.finfo(float).eps  # SciPy's default

# SciPy's codes and, since programs match on them, its words.
_STOPPED = (99, "`callback` raised `StopIteration`.")
_LEVELLED = (0, "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH")
_ENDINGS = {
    Status.CONVERGED: (0, "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL"),
    Status.MAX_ITER: (1, "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT"),
    Status.MAX_EVALS: (1, "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT"),
}


def to_optimize_result(
    result: Result, progress: Progress, options: Options, exact: bool, stopped: bool
) -> OptimizeResult:
    """`exact` says that the gradient is no difference, and `stopped` that the callback ended it."""
    result, progress = jax.device_get((result, progress))
    steps, changes = _in_order(progress.pairs)
    status = Status(int(result.status))
    code, message = _ENDINGS.get(status, (2, f"ABNORMAL: {result.message}"))
    if stopped:
        code, message = _STOPPED
    elif (code and progress.has_levelled) or (
        status == Status.STALLED and _is_level(result, steps, changes, _ftol(options, exact))
    ):
        code, message = _LEVELLED
    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        jac=np.array(result.jac),
        success=code == 0,
        status=code,
        message=message,
        nit=int(result.nit),
        nfev=int(result.nfev),
        njev=int(result.njev),
        nhev=int(result.nhev),
        hess_inv=LbfgsInvHessProduct(steps, changes),
    )


def _in_order(pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """The steps and the changes of gradient, the oldest first."""
    count, rows = int(pairs.count), np.asarray(pairs.rows)
    slots = np.arange(max(0, count - pairs.memory), count) % pairs.memory
    return rows[slots], rows[slots + pairs.memory]


def _ftol(options: Options, exact: bool) -> float:
    """The fall of f that a stalled run may leave: none where the default test could decide."""
    if options.ftol is not None:
        return options.ftol
    if exact and options.gtol is None and options.tol is None:
        return 0
    return _FTOL


def _is_level(result: Result, steps: np.ndarray, changes: np.ndarray, ftol: float) -> bool:
    """SciPy's test of `ftol`, on the fall that the curvature seen so far predicts.

    It lets a run succeed whose `gtol` is below the noise of its gradient, as it would in SciPy.
    """
    held = (result.active_mask != 0) & (result.active_mask * np.sign(result.jac) <= 0)
    slope = np.where(held, 0, result.jac)
    stiffness = np.sum(changes**2, axis=1) / np.sum(steps * changes, axis=1)
    fall = 0.5 * (slope @ slope) / (stiffness.min() if len(steps) else 1)
    return bool(fall < ftol * max(abs(float(result.fun)), 1))
