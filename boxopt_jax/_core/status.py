"""How a run ended, and what to tell the user about it."""

import enum

import numpy as np


class Status(enum.IntEnum):
    """Why a run ended. `CONVERGED` is the only success."""

    CONVERGED = 0
    RUNNING = 1
    MAX_ITER = 2
    MAX_EVALS = 3
    STALLED = 4
    NONFINITE = 5
    UNBOUNDED = 6
    INVALID_BOUNDS = 7
    INFEASIBLE = 8
    STOPPED = 9


_EXPLANATIONS = {
    Status.CONVERGED: "x meets the first-order conditions for a local minimum.",
    Status.RUNNING: "the run has not ended. Call `solver.step` or `solver.run` to go on.",
    Status.MAX_ITER: (
        "the limit on iterations came before a solution. Raise `max_iter`, or start again from "
        "`result.x`."
    ),
    Status.MAX_EVALS: (
        "the limit on evaluations came before a solution. Raise `max_evals`, or start again from "
        "`result.x`."
    ),
    Status.STALLED: (
        "no step improves on x, yet it does not pass the stopping test. If you set `tol`, rounding "
        "may hide it: loosen it, leave it at None, or use float64. Otherwise check that the "
        "objective is smooth and finite near x, and that its gradient is right."
    ),
    Status.NONFINITE: (
        "the objective or its gradient is NaN or infinite at the start. Check the data and `x0` "
        "for NaN, or start where the objective is finite."
    ),
    Status.UNBOUNDED: (
        "the objective falls without limit inside the box. Check its sign, or add bounds that "
        "keep x finite and away from poles."
    ),
    Status.INVALID_BOUNDS: (
        "the box is empty: a lower bound is above its upper bound, or a bound is NaN. Check the "
        "values in `bounds`."
    ),
    Status.INFEASIBLE: (
        "no point was found that meets all constraints inside the box. Check that they can hold "
        "together, `constraints` as values >= 0 and `equalities` as zeros, or try another start."
    ),
    Status.STOPPED: "the callback stopped the run. Start again from `result.x` to go on.",
}
_FAILURES_NAMED = 5


def explain(status: np.ndarray) -> str:
    """What happened and what to try, for one problem or for a batch."""
    if status.ndim == 0:
        code = Status(int(status))
        return f"{code.name}: {_EXPLANATIONS[code]}"
    lines = [f"{np.sum(status == Status.CONVERGED)} of {status.size} problems CONVERGED."]
    for code in map(Status, np.unique(status[status != Status.CONVERGED])):
        places = np.argwhere(status == code)
        names = [str(p[0] if len(p) == 1 else tuple(p)) for p in places[:_FAILURES_NAMED].tolist()]
        more = ", ..." if len(places) > _FAILURES_NAMED else ""
        lines.append(
            f"{len(places)} {code.name} (at index {', '.join(names)}{more}): {_EXPLANATIONS[code]}"
        )
    return "\n".join(lines)
