"""GENCAN: Birgin and Martínez, Comput. Optim. Appl. 23 (2002). This file is Algorithm 3.1."""

import dataclasses
import math
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.options import require, require_between
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import LearningStage, Method, Run, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot
from boxopt_jax._linalg.norms import norm
from boxopt_jax._methods.gencan import newton
from boxopt_jax._numerics.searches.backtracking import backtrack
from boxopt_jax._numerics.searches.extrapolation import extrapolate, step_to_boundary
from boxopt_jax._numerics.steps import spectral

# The authors' rules for the trust radius.
_FIRST_RADIUS = 0.1  # times max(1, ‖x₀‖)
_RADIUS_GROWTH = 10.0  # times the length of the last step


@dataclasses.dataclass(frozen=True)
class GENCAN(Method):
    """Truncated Newton inside a face of the box, spectral projected gradient to leave it.

    Attributes:
        products: `"exact"` Hessian-vector products, or incremental `"quotients"` of gradients.
        face_threshold: A face is left once it holds less than this share of the projected
            gradient (η).
        armijo: The share of the predicted decrease that a trial must achieve (γ).
        slope_threshold: A unit step is extended if more than this share of the slope is left (β).
        extrapolation: The factor by which a step is extended (N).
        angle: The least cosine between a direction and the negative gradient (θ).
        first_cg_tol: The relative residual that ends conjugate gradients at the start (ε_i).
        last_cg_tol: The same at the solution (ε_f).
        min_radius: The least trust radius (Δ_min).
    """

    products: Literal["exact", "quotients"] = "exact"
    face_threshold: float = 0.1
    armijo: float = 1e-4
    slope_threshold: float = 0.5
    extrapolation: float = 2.0
    angle: float = 1e-6
    first_cg_tol: float = 0.1
    last_cg_tol: float = 1e-5
    min_radius: float = 1e-3

    def __post_init__(self) -> None:
        require(self, "products", self.products in ("exact", "quotients"), '"exact" or "quotients"')
        require_between(self, 0, 1, "face_threshold", "armijo", "slope_threshold", "angle")
        require_between(self, 0, 1, "first_cg_tol", "last_cg_tol")
        require_between(self, 1, math.inf, "extrapolation")
        require_between(self, 0, math.inf, "min_radius")

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        return (_Iteration(self),)


class _Memory(NamedTuple):
    curvature: Array  # the spectral λ from the last step, or zero if there is none
    radius: Array  # Δ
    first_norm: Array  # ‖g_P(x₀)‖
    face_failed: Array  # whether the search within the face has just failed
    met_infinite_slope: Array  # at a finite value; a step to a bound then takes its gradient


@dataclasses.dataclass(frozen=True)
class _Iteration(LearningStage):
    options: GENCAN
    lane_share: ClassVar[float] = 0.25  # lanes wait for the longest inner loop among them

    def init(self, problem: Problem, run: Run) -> _Memory:
        x, gradient = run.point.x, run.point.gradient
        radius = jnp.maximum(self.options.min_radius, _FIRST_RADIUS * jnp.maximum(1, norm(x)))
        first_norm = norm(problem.box.projected_gradient(x, gradient))
        no = jnp.asarray(False)
        return _Memory(jnp.zeros_like(radius), radius, first_norm, no, no)

    def step(self, problem: Problem, run: Run, memory: _Memory) -> tuple[Run, _Memory]:
        options, box, here = self.options, problem.box, run.point
        free = box.is_interior(here.x)
        projected = box.projected_gradient(here.x, here.gradient)  # g_P
        stay = norm(jnp.where(free, projected, 0)) >= options.face_threshold * norm(projected)
        stay &= ~memory.face_failed & problem.affords(run.counts, 2)  # test (13)

        # Algorithm 4.1 inside the face, or Algorithm 3.2 to leave it.
        progress = newton.progress(problem, norm(projected), memory.first_norm)
        rules = newton.Rules(
            radius=memory.radius,
            tolerance=options.first_cg_tol ** (1 - progress) * options.last_cg_tol**progress,
            most_products=newton.product_limit(jnp.sum(free), progress),
            angle=options.angle,
            exact=options.products == "exact",
        )
        inner, blocked, counts = newton.direction(problem.paused(stay), here, run.counts, rules)
        direction = jnp.where(stay, inner, spectral.direction(box, here, memory.curvature))

        # Algorithm 2.1. A spectral step shares only its backtracking.
        first = jnp.where(blocked, step_to_boundary(problem, here.x, direction), 1)  # α_max
        search = backtrack(
            problem,
            here,
            counts,
            direction,
            armijo=options.armijo,
            length=first,
            lenient=blocked,
            defer=blocked & ~memory.met_infinite_slope,
        )
        slope, slope_left = dot(here.gradient, direction), dot(search.point.gradient, direction)
        steep = slope_left < options.slope_threshold * slope  # condition (4) fails
        extend = stay & search.accepted & (search.trials == 1) & (blocked | steep)
        there, counts = extrapolate(
            problem.paused(extend), here, direction, search, options.extrapolation
        )

        accepted = search.accepted & there.usable
        run = run._replace(counts=counts).advance(there, accepted)
        memory = memory._replace(
            curvature=jnp.where(accepted, spectral.coefficient(here, there), memory.curvature),
            radius=jnp.maximum(options.min_radius, _RADIUS_GROWTH * norm(run.point.x - here.x)),
            face_failed=~accepted,
            met_infinite_slope=memory.met_infinite_slope | ~there.usable,
        )
        return run.end(Status.STALLED, ~accepted & ~stay), memory
