"""From the end of a solve to SciPy's `OptimizeResult`."""

from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult

from boxopt_jax._core.box import Box
from boxopt_jax._core.status import explain
from boxopt_jax._scipy.progress import Ending, Progress

# SciPy's words, since programs match on them.
_MESSAGES = {
    Ending.STATIONARY: "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL",
    Ending.LEVEL: "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH",
    Ending.MAXITER: "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT",
    Ending.MAXFUN: "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT",
    Ending.STOPPED: "`callback` raised `StopIteration`.",
}
# The status at a cap, and after any other failure, as each of SciPy's methods numbers them.
_CODES = {"tnc": (3, 4), "slsqp": (9, 8), "trust-constr": (0, 4)}
_STOPPED = 99  # SciPy's status after a callback's StopIteration


class _InverseHessian(LbfgsInvHessProduct):
    """Also serves as the array that SciPy's BFGS returns."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)

    def __getitem__(self, index: Any) -> Any:
        return self.todense()[index]

    def diagonal(self) -> np.ndarray:
        return self.todense().diagonal()


def to_optimize_result(ending: Ending, progress: Progress, **more: Any) -> OptimizeResult:
    """`more` holds the counts, and whatever else the result is to have."""
    method = progress.options.method
    success = ending in (Ending.STATIONARY, Ending.LEVEL)
    capped, failed = _CODES.get(method, (1, 2))
    codes = {Ending.MAXITER: capped, Ending.MAXFUN: capped, Ending.STOPPED: _STOPPED}
    pairs = np.reshape(progress.pairs, (len(progress.pairs), 2, len(progress.x)))
    inverse = _InverseHessian if method == "bfgs" else LbfgsInvHessProduct
    fields = {
        "x": progress.x.copy(),
        "fun": np.float64(progress.fun),
        "jac": progress.jac,
        "success": success,
        "status": int(method == "trust-constr") if success else codes.get(ending, failed),
        "message": _MESSAGES.get(ending, f"ABNORMAL: {explain(np.array(progress.status))}"),
        "nit": progress.nit,
        "nhev": 0,
        "hess_inv": inverse(pairs[:, 0], pairs[:, 1]),
    }
    return OptimizeResult(fields | more)


def as_from_trust_constr(result: OptimizeResult, box: Box | None) -> OptimizeResult:
    """With the further fields of that method, for which bounds are the last constraint."""
    fields = {"constr": [], "v": [], "constr_violation": 0.0, "lagrangian_grad": result.jac}
    result = OptimizeResult(fields | result, grad=result.jac, niter=result.nit)
    if box is not None:
        x, slope = result.x, np.nan_to_num(result.lagrangian_grad)
        held = np.where(slope > 0, x <= box.lower, x >= box.upper)
        result.constr.append(x.copy())
        result.v.append(np.where(held, -slope, 0))
        result.lagrangian_grad = np.where(held, 0, result.lagrangian_grad)
    result.optimality = np.abs(result.lagrangian_grad).max(initial=0)
    return result
