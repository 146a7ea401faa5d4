"""Decides where an objective runs, from what its first call shows."""

import numpy as np
from scipy.optimize import OptimizeResult

from boxopt_jax._core.run import Method
from boxopt_jax._core.status import Status
from boxopt_jax._methods import METHODS
from boxopt_jax._scipy import in_jax
from boxopt_jax._scipy.compiled import agrees, compile_function
from boxopt_jax._scipy.constrained import ConstrainedSolve
from boxopt_jax._scipy.constraints import Constraint
from boxopt_jax._scipy.functions import Function, Sample
from boxopt_jax._scipy.on_host import HostSolve
from boxopt_jax._scipy.outcome import to_optimize_result
from boxopt_jax._scipy.progress import CAPPED, UNFINISHED, Ending, Progress
from boxopt_jax._scipy.stalls import is_level

_SECOND_OPINION = 100  # the largest n at which differences check a stall that SciPy would accept


def solve(
    function: Function, constraints: list[Constraint], method: Method | None, progress: Progress
) -> OptimizeResult:
    """Solve from the point of `progress`. `method` is None if the choice is ours."""
    if constraints:
        chosen = method if method is not None and method.takes_constraints else METHODS["auglag"]()
        return ConstrainedSolve(function, constraints, chosen, progress).solve()
    sample = function.first(progress.x)
    if not (np.isfinite(sample.values[0]) and np.all(np.isfinite(progress.x))):
        progress.fun = sample.values[0]
        progress.status = Status.UNBOUNDED if progress.fun == -np.inf else Status.NONFINITE
        return to_optimize_result(Ending.FAILED, progress, nfev=1, njev=int(function.has_jacobian))
    fixed = progress.box.lower == progress.box.upper
    if fixed.all():
        progress.fun = sample.values[0]
        progress.jac = progress.jac if sample.jacobian is None else sample.jacobian[0]
        message = "All independent variables were fixed by bounds."
        return to_optimize_result(Ending.STATIONARY, progress, nfev=1, njev=0, message=message)

    counts = {"nfev": 0, "njev": 0, "nhev": 0}
    if compiled := compile_function(function, sample):
        ending, counts = in_jax.solve(compiled, method or METHODS["auto"](), progress)
        # This call also leaves arrays in whatever attributes the trace has set.
        start, sample = sample, function(progress.x)
        traced = Sample(progress.x, np.array([progress.fun]), progress.jac[None])
        faithful = agrees(traced, sample, function.eps, abs(start.values[0]))
        if ending == Ending.STOPPED or (faithful and not _is_doubtful(ending, function, progress)):
            return to_optimize_result(_settle(ending, function, progress), progress, **counts)
        progress.passed = False

    host = HostSolve(function, sample, method or METHODS["lbfgsb"](), progress)
    reason = host.solve()
    ending, capped = _settle(reason, function, progress), reason in CAPPED
    if ending == Ending.LEVEL and function.has_jacobian and progress.is_on_slope and not capped:
        ending = host.follow_slopes()
    if not function.has_jacobian:
        progress.jac = np.where(fixed, np.nan, progress.jac)
    counts["nfev"] += function.calls
    counts["njev"] += function.calls if function.has_jacobian else host.gradients
    return to_optimize_result(ending, progress, **counts)


def _settle(ending: Ending, function: Function, progress: Progress) -> Ending:
    """A run that was cut short, or could go no further, succeeds if SciPy's would have."""
    stalled = ending == Ending.FAILED and progress.status == Status.STALLED
    if progress.passed and (stalled or ending in CAPPED):
        return Ending.LEVEL
    if stalled and is_level(function, progress):
        return Ending.LEVEL
    if ending in UNFINISHED:
        progress.go_back()
    return ending


def _is_doubtful(ending: Ending, function: Function, progress: Progress) -> bool:
    """Whether JAX's own gradient may be to blame, as where the chain rule gives NaN."""
    if ending == Ending.STATIONARY or function.has_jacobian or progress.is_as_asked:
        return False
    if ending != Ending.FAILED and not progress.passed:  # at a cap
        return False
    if progress.status == Status.UNBOUNDED or is_level(function, progress):
        return False
    return not progress.passed or len(progress.x) <= _SECOND_OPINION
