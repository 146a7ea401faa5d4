"""L-BFGS-B: Byrd, Lu, Nocedal and Zhu (1995), with the projection of Morales and Nocedal (2011)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.options import require_between, require_count
from boxopt_jax._core.problem import FlatBox, Point, Problem
from boxopt_jax._core.run import LearningStage, Method, Run, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot
from boxopt_jax._numerics.limited_memory.cauchy import cauchy_point
from boxopt_jax._numerics.limited_memory.compact import Compact, first_scale, is_storable
from boxopt_jax._numerics.limited_memory.face_products import FaceProducts
from boxopt_jax._numerics.limited_memory.pairs import Pairs
from boxopt_jax._numerics.searches import wolfe

_WALK = 50  # the largest n at which the Cauchy search visits every breakpoint on its way
_REBUILD = 2000  # the largest n at which the products over the face are formed afresh each time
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
        require_count(self, 1, "memory", "max_search")
        require_between(self, 0, 1, "flatness")
        require_between(self, 0, self.flatness, "sufficient_decrease")

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        return (_Iteration(self),)


class Memory(NamedTuple):
    """What one iteration leaves for the next."""

    curvature: Pairs
    scale: Array  # θ for as long as there is no pair
    face: FaceProducts | None


@dataclasses.dataclass(frozen=True)
class _Iteration(LearningStage):
    options: LBFGSB

    def init(self, problem: Problem, run: Run) -> Memory:
        pairs = Pairs.empty(self.options.memory, problem.size, problem.dtype)
        face = FaceProducts.empty(pairs) if problem.size > _REBUILD else None
        return Memory(pairs, first_scale(problem, run.point), face)

    def resume(self, problem: Problem, run: Run, memory: Memory, earlier: Memory) -> Memory:
        return earlier._replace(scale=memory.scale)

    def step(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        options, here, box = self.options, run.point, problem.box
        matrix = Compact.of(memory.curvature, memory.scale)
        direction, sound, face = search_direction(box, here, matrix, memory.face)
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
        return run, Memory(pairs, scale, face and face.with_newest(pairs))


def search_direction(
    box: FlatBox, point: Point, matrix: Compact, face: FaceProducts | None = None
) -> tuple[Array, Array, FaceProducts | None]:
    """x̄ − x, whether it came from the pairs rather than from B = θI, and the new face."""
    room = FlatBox(box.lower - point.x, box.upper - point.x)
    gradient, model = point.gradient / matrix.scale, matrix.direct()
    leap = (len(gradient) > _WALK) | (matrix.pairs.count == 0)
    cauchy, free, _ = cauchy_point(gradient, model.form, room, leap)  # section 4

    # The direct primal method of section 5.1.
    reduced = jnp.where(free, gradient + model.apply(cauchy), 0)  # (5.4)
    face = face and face.on(free, matrix.pairs)
    stiffness = jnp.where(free, 0, jnp.full_like(gradient, jnp.inf))
    solve, sound = matrix.inverse(stiffness, None if face is None else face.gram)
    newton = -solve(reduced)  # (5.11)

    # Morales and Nocedal project the result. Only if that leads uphill is the step cut short.
    projected = room.project(cauchy + newton)
    truncated = room.move(cauchy, newton, jnp.minimum(1, room.max_step(cauchy, newton)))  # (5.8)
    direction = jnp.where(dot(gradient, projected) < 0, projected, truncated)
    slope = dot(point.gradient, direction)
    sound &= model.correction.sound & (slope < 0) & (slope > -jnp.inf)
    return jnp.where(sound, direction, room.project(-gradient)), sound, face
