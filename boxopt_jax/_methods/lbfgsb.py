"""L-BFGS-B: Byrd, Lu, Nocedal and Zhu (1995), with the projection of Morales and Nocedal (2011)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import FlatBox, Point, Problem
from boxopt_jax._core.run import Method, Run, Stage, require
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot
from boxopt_jax._numerics import wolfe
from boxopt_jax._numerics.cauchy import cauchy_point
from boxopt_jax._numerics.compact import Compact, first_scale, is_storable
from boxopt_jax._numerics.limited_memory import Pairs

_WALK = 50  # the largest n at which the Cauchy search visits every breakpoint on its way
_NARROW = 0.1  # the relative width of interval at which SciPy's line search settles for its best


@dataclasses.dataclass(frozen=True)
class LBFGSB(Method):
    """Limited-memory BFGS, with the active bounds chosen by the generalised Cauchy point.

    Attributes:
        memory: The number of pairs (s, y) that are kept, m.
        max_search: The most trial steps in one line search.
        sufficient_decrease: c₁ of the strong Wolfe conditions.
        flatness: c₂ of the strong Wolfe conditions.
    """

    memory: int = 10
    max_search: int = 20
    sufficient_decrease: float = 1e-3
    flatness: float = 0.9

    def __post_init__(self) -> None:
        for name in ("memory", "max_search"):
            value = getattr(self, name)
            require(self, name, hasattr(value, "__index__") and value >= 1, "a positive integer")
        require(self, "flatness", 0 < self.flatness < 1, "between 0 and 1")
        ordered = 0 < self.sufficient_decrease < self.flatness
        require(self, "sufficient_decrease", ordered, "between 0 and `flatness`")

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        return (_Iteration(self),)


class Memory(NamedTuple):
    """What one iteration leaves for the next."""

    curvature: Pairs
    scale: Array  # θ for as long as there is no pair


@dataclasses.dataclass(frozen=True)
class _Iteration(Stage):
    options: LBFGSB

    def init(self, problem: Problem, run: Run) -> Memory:
        pairs = Pairs.empty(self.options.memory, problem.size, problem.dtype)
        return Memory(pairs, first_scale(problem, run.point))

    def step(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        options, here, box = self.options, run.point, problem.box
        matrix = Compact.of(memory.curvature, memory.scale)
        direction, sound = search_direction(box, here, matrix)
        conditions = wolfe.Conditions(
            options.sufficient_decrease, options.flatness, options.max_search, _NARROW
        )
        point, counts, length, exhausted = wolfe.search(
            problem, here, run.counts, direction, conditions
        )
        moved = length > 0
        run = run._replace(counts=counts).advance(point, moved)

        # After a failure the pairs are dropped. A failure without pairs is the end.
        run = run.end(Status.STALLED, ~moved & (matrix.pairs.count == 0))
        failed = (~sound | ~moved | exhausted) & problem.affords(counts)
        step = point.x - here.x
        change = jnp.where(box.lower == box.upper, 0, point.gradient - here.gradient)
        curved = dot(step, change) > -problem.eps * dot(here.gradient, step)
        pairs = matrix.pairs.forget(failed).push(step, change, curved & is_storable(step, change))
        scale = jnp.where(moved, matrix.scale / length, first_scale(problem, point))
        return run, Memory(pairs, scale)


def search_direction(box: FlatBox, point: Point, matrix: Compact) -> tuple[Array, Array]:
    """x̄ − x, and whether the pairs gave it. If rounding spoiled them, it is that for B = θI."""
    room = FlatBox(box.lower - point.x, box.upper - point.x)
    gradient, model = point.gradient / matrix.scale, matrix.direct()
    leap = (len(gradient) > _WALK) | (matrix.pairs.count == 0)
    cauchy, free, _ = cauchy_point(gradient, model.form, room, leap)  # section 4

    # The direct primal method of section 5.1.
    reduced = jnp.where(free, gradient + model.apply(cauchy), 0)  # (5.4)
    solve, sound = matrix.inverse(jnp.where(free, 0, jnp.full_like(gradient, jnp.inf)))
    newton = -solve(reduced)  # (5.11)

    # Morales and Nocedal project the result. Only if that leads uphill is the step cut short.
    projected = room.project(cauchy + newton)
    truncated = room.move(cauchy, newton, jnp.minimum(1, room.max_step(cauchy, newton)))  # (5.8)
    direction = jnp.where(dot(gradient, projected) < 0, projected, truncated)
    slope = dot(point.gradient, direction)
    sound &= model.correction.sound & (slope < 0) & (slope > -jnp.inf)
    return jnp.where(sound, direction, room.project(-gradient)), sound
