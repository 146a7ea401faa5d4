"""How a run ended, and what to tell the user about it."""

import enum
import itertools
from collections.abc import Callable, Iterable, Sequence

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
        "the objective is NaN or infinite at the start. Check the data and `x0` for NaN, "
        "or start where the objective is finite."
    ),
    Status.UNBOUNDED: (
        "the objective falls without limit inside the box, or parameters run away together while "
        "it nears a level that no x attains. Check its sign, add bounds that keep x finite and "
        "away from poles, or start elsewhere. In float32, strongly correlated variables can look "
        "the same: centre the data, or use float64."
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
_GRADIENT_FAULT = (
    "the objective is finite, but its gradient by {} is not. The usual causes are a power, root, "
    "norm or logarithm at zero, as of a dose or time of 0; an infinite number in the data; or a "
    "singular term that indexing drops. Replace such data before the term with jnp.where, keep x "
    'away from the zero with a bound, or try ad_mode="forward".'
)
NAMED = 5  # of many things in a message: enough to show a pattern, and to fit a line


def explain(
    status: np.ndarray,
    gradient_faults: np.ndarray | np.bool_ = np.False_,
    parameters: Sequence[str] = (),
    name: Callable[[tuple[int, ...]], str] = str,
) -> str:
    """What happened and what to try, for one problem or for a batch.

    `gradient_faults` marks the problems where only the gradient by `parameters` is not finite.
    `name` is that of the problem at an index.
    """
    groups = [(gradient_faults, Status.NONFINITE, _GRADIENT_FAULT.format(some(parameters)))]
    groups += [((status == code) & ~gradient_faults, code, _EXPLANATIONS[code]) for code in Status]
    groups = [group for group in groups if group[0].any()]
    if status.ndim == 0:
        ((_, code, text),) = groups
        return f"{code.name}: {text}"
    lines = [f"{np.sum(status == Status.CONVERGED)} of {status.size} problems CONVERGED."]
    for members, code, text in groups:
        places = np.argwhere(members)[: NAMED + 1].tolist()
        names = [name(tuple(place)) for place in places]
        if code != Status.CONVERGED:
            lines.append(f"{members.sum()} {code.name} (at index {some(names)}): {text}")
    return "\n".join(lines)


def some(names: Iterable[str]) -> str:
    """The first few."""
    first = list(itertools.islice(names, NAMED + 1))
    return ", ".join([*first[:NAMED], *["..."] * (len(first) > NAMED)])
