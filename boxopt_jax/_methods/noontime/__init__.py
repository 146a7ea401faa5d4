"""NOONTIME: Newton's method with gradient projection, from Mitterreiter's thesis (2018)."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.options import require_between, require_count
from boxopt_jax._core.problem import Counts, FlatBox, Problem
from boxopt_jax._core.run import Method, Run, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, when
from boxopt_jax._linalg import dense
from boxopt_jax._methods.noontime import directions
from boxopt_jax._methods.noontime.shift import is_definite, least_curvature, spectral_shift
from boxopt_jax._numerics.searches import wolfe
from boxopt_jax._numerics.searches.backtracking import Search
from boxopt_jax._numerics.searches.extrapolation import extrapolate
from boxopt_jax._numerics.searches.progress import decrease

_FACTORED = 1000  # the largest n at which several Cholesky factors per iteration are affordable
_LEAST_PRODUCTS = 3  # one piece of the Cauchy search, and the reduced gradient
_EXTENSION = 2.0  # GENCAN's factor
_ITERATIONS = 5000  # k_max of section 3.1


@dataclasses.dataclass(frozen=True)
class NOONTIME(Method):
    """Newton's method on a dense Hessian whose spectrum is shifted until it is positive.

    Attributes:
        margin: δ, the least eigenvalue after a shift, as a share of |λ_min| before it.
        max_size: The largest n that is accepted. Memory grows as n², and time as n³.
        max_search: The most trial steps in one line search.
        sufficient_decrease: c₁ of the strong Wolfe conditions.
        flatness: c₂ of the strong Wolfe conditions.
    """

    margin: float = 0.1
    max_size: int = 10_000
    max_search: int = 30
    sufficient_decrease: float = 1e-4
    flatness: float = 0.9

    def __post_init__(self) -> None:
        require_count(self, 1, "max_size", "max_search")
        require_between(self, 0, math.inf, "margin")
        require_between(self, 0, 1, "flatness")
        require_between(self, 0, self.flatness, "sufficient_decrease")

    def _planned_work(self, size: int) -> int:
        """The Hessian products of the thesis's limit on iterations."""
        return _ITERATIONS * size

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        if problem.size > self.max_size:
            raise ValueError(
                f"method: NOONTIME factors a dense Hessian, and takes at most {self.max_size} "
                f'variables, but x0 has {problem.size}. Use method="gencan" or "auto", which form '
                "no matrix at this size, or raise `max_size` in bx.NOONTIME."
            )
        return (_Factored(self) if problem.size <= _FACTORED else _Iterative(self),)


@dataclasses.dataclass(frozen=True)
class _Iteration(Stage):
    """A step of algorithm 1. A subclass finds its direction."""

    options: NOONTIME
    lane_share: ClassVar[float] = 0.5  # each lane holds a matrix, and waits for the longest search

    def step(self, problem: Problem, run: Run, memory: Any) -> tuple[Run, Any]:
        options, here, box = self.options, run.point, problem.box
        room = FlatBox(box.lower - here.x, box.upper - here.x)
        direction, run, memory = self._direction(problem, run, room, memory)
        conditions = wolfe.Conditions(  # (2.5) and (2.6)
            options.sufficient_decrease, options.flatness, options.max_search
        )
        point, counts, length, _ = wolfe.search(problem, here, run.counts, direction, conditions)
        # A search that the box ends while (2.6) still fails goes on along the projected path.
        steep = dot(point.gradient, direction) < options.flatness * dot(here.gradient, direction)
        extend = steep & (length >= jnp.maximum(1, box.max_step(here.x, direction)))
        gain, yes = decrease(problem, here, point), jnp.asarray(True)
        found = Search(point, counts, length, gain, jnp.int32(1), accepted=yes, has_gradient=yes)
        point, counts = extrapolate(problem.paused(extend), here, direction, found, _EXTENSION)
        run = run._replace(counts=counts).advance(point, length > 0)
        return run.end(Status.STALLED, length == 0), memory

    def _direction(
        self, problem: Problem, run: Run, room: FlatBox, memory: Any
    ) -> tuple[Array, Run, Any]:
        raise NotImplementedError


class _Factored(_Iteration):
    """Its memory is the Hessian of a quadratic objective, and whether that has been formed."""

    def least_cost(self, problem: Problem) -> int:
        return 1 if problem.objective.is_quadratic else problem.size + 1

    def init(self, problem: Problem, run: Run) -> tuple[Array, Array] | None:
        if not problem.objective.is_quadratic:
            return None
        return jnp.zeros((problem.size, problem.size), problem.dtype), jnp.bool_(False)

    def _direction(
        self, problem: Problem, run: Run, room: FlatBox, memory: Any
    ) -> tuple[Array, Run, Any]:
        if memory is None:
            hessian, counts = problem.hessian(run.point, run.counts)
        else:
            wanted = ~memory[1] & problem.affords(run.counts, problem.size + 1)
            hessian, counts = when(
                wanted, lambda old: problem.hessian(run.point, old[1]), (memory[0], run.counts)
            )
            memory = hessian, memory[1] | wanted
            run = run.end(Status.MAX_EVALS, ~memory[1])

        def solve(hessian: Array, gradient: Array, room: FlatBox, flat: Array) -> Array:
            movable = ~room.is_held(jnp.zeros_like(gradient), gradient)
            shift = spectral_shift(hessian, movable, self.options.margin, flat)
            shifted = dense.restrict(hessian, movable, jnp.ones_like(gradient), shift)
            return directions.by_factors(shifted, gradient, room)

        gradient = jnp.where(run.running & problem.affords(counts), run.point.gradient, 0)
        flat = least_curvature(problem, run.point)
        looped = solve if dense.is_small(problem.size) else dense.one_by_one(solve)
        return looped(hessian, gradient, room, flat), run._replace(counts=counts), memory


class _Iterative(_Iteration):
    """The dense Hessian gives only the shift. The memory says that none will be needed again."""

    def least_cost(self, problem: Problem) -> int:
        return _LEAST_PRODUCTS + 1

    def init(self, problem: Problem, run: Run) -> Array:
        return jnp.bool_(False)

    def _direction(
        self, problem: Problem, run: Run, room: FlatBox, memory: Any
    ) -> tuple[Array, Run, Any]:
        here, box = run.point, problem.box
        movable, flat = ~box.is_held(here.x, here.gradient), least_curvature(problem, here)

        def examine(state: tuple[Array, Array, Counts]) -> tuple[Array, Array, Counts]:
            shift, convex, counts = state
            hessian, counts = problem.hessian(here, counts)
            if problem.objective.is_quadratic:
                convex = is_definite(hessian, box.lower < box.upper)
            margin = self.options.margin
            shift = when(~convex, lambda _: spectral_shift(hessian, movable, margin, flat), shift)
            return shift, convex, counts

        affordable = problem.affords(run.counts, problem.size + self.least_cost(problem))
        run = run.end(Status.MAX_EVALS, ~memory & ~affordable)
        unshifted = (jnp.zeros_like(flat), memory, run.counts)
        shift, convex, counts = when(~memory & affordable, examine, unshifted)
        product = problem.curvature(here)
        direction, counts = directions.by_products(
            problem.paused(run.running),
            lambda v: product(v) + shift * v,
            here.gradient,
            room,
            counts,
        )
        return direction, run._replace(counts=counts), convex
