"""Several starts for one problem: a batch for the scheduler, of which the best run is kept."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._core.problem import FlatBox, Problem, Setting
from boxopt_jax._core.run import Run, violations
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import largest

_DECADES = 100  # a box spans decades if one bound is this many times the other
_REMOTE = 1e10  # a bound this many times further away than x0 is large stands in for infinity
_TIE = 16  # values that differ by fewer rounding errors are one minimum, found twice

Solve = Callable[[Problem, Array], Run]


def from_several(count: int, solve: Solve) -> Solve:
    """`solve` from x0 and `count − 1` more points: the best run, with the work of all."""
    if count == 1:
        return solve

    def solve_all(problem: Problem, x0: Array) -> Run:
        runs = jax.vmap(solve, in_axes=(None, 0))(problem, points(problem.box, x0, count))
        return best(problem, runs)

    return solve_all


def points(box: FlatBox, x0: Array, count: int) -> Array:
    """x0, and `count − 1` more."""
    if count == 1:
        return x0[None]
    shares = jnp.asarray(_sobol(count - 1, len(x0)), x0.dtype)
    return jnp.concatenate([x0[None], spread(box, x0, shares)])


def best(problem: Setting, runs: Run) -> Run:
    """The best run, with the work of all."""
    index = _best(problem, runs)
    counts, nit = jax.tree.map(lambda n: jnp.sum(n, dtype=n.dtype), (runs.counts, runs.nit))
    return jax.tree.map(lambda leaf: leaf[index], runs)._replace(counts=counts, nit=nit)


def _sobol(count: int, size: int) -> np.ndarray:
    """Points strictly inside the unit cube. A longer sequence begins with the shorter one.

    Scrambling keeps them off the centre and the diagonals, where symmetric problems have saddles.
    """
    from scipy.stats import qmc  # slow to import

    blocks = [np.empty((count, 0))]
    for first in range(0, size, qmc.Sobol.MAXDIM):
        sequence = qmc.Sobol(min(qmc.Sobol.MAXDIM, size - first), rng=first)
        blocks.append(sequence.random_base2((count - 1).bit_length())[:count])
    margin = np.finfo(np.float32).eps
    return np.clip(np.hstack(blocks), margin, 1 - margin)


def spread(box: FlatBox, x0: Array, shares: Array) -> Array:
    """Points of the box, from points of the unit cube. Each rule is an inverse distribution."""
    x0 = box.project(jnp.where(jnp.isfinite(x0), x0, 0))
    # Mirrored, a box of negative numbers needs no rules of its own.
    sign = jnp.where(box.upper <= 0, -1, 1).astype(x0.dtype)
    x0, ends = sign * x0, (sign * box.lower, sign * box.upper)
    lower, upper = jnp.minimum(*ends), jnp.maximum(*ends)
    closed = upper - lower < _REMOTE * jnp.maximum(jnp.abs(x0), 1)
    decades = (lower > 0) & (upper >= _DECADES * lower) & (upper < jnp.inf)

    even = (1 - shares) * lower + shares * upper
    logarithmic = jnp.exp((1 - shares) * jnp.log(lower) + shares * jnp.log(upper))
    # Where the box is open, heavy tails let more starts reach further. A positive variable gets
    # a log-logistic distribution with its median at x0, and any other a Cauchy distribution that
    # is wide enough for a third of the points to have the other sign.
    size = jnp.where(x0 == 0, 1, jnp.abs(x0))
    positive = lower + jnp.where(x0 > lower, x0 - lower, size) * shares / (1 - shares)
    first, last = (jnp.arctan((end - x0) / (2 * size)) for end in (lower, upper))
    around = x0 + 2 * size * jnp.tan((1 - shares) * first + shares * last)

    points = jnp.where(closed, even, jnp.where(lower >= 0, positive, around))
    return box.project(sign * jnp.where(decades, logarithmic, points))


def _best(problem: Setting, runs: Run) -> Array:
    """The first of the lowest successes. With no success, the lowest or least infeasible run."""
    solved, merit = runs.status == Status.CONVERGED, runs.point.value
    if runs.dual is not None:
        assert isinstance(problem, Problem)
        violation = jax.vmap(largest)(violations(problem, runs.dual.values))
        merit = jnp.where(jnp.any(solved), merit, violation)
    eligible = (solved | ~jnp.any(solved)) & (runs.status != Status.NONFINITE) & ~jnp.isnan(merit)
    merit = jnp.where(eligible, merit, jnp.inf)
    least = jnp.min(merit)
    return jnp.argmax((merit == least) | (merit <= least + _TIE * problem.eps * jnp.abs(least)))
