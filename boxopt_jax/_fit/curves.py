"""The work on each curve of a global fit, in which some parameters s are common to all.

With its own parameters θ at their best for a given s, a curve's cost is a function of s alone. In
the blocks A = H_θθ, B = H_θs and C = H_ss of its curvature, θ follows s as T = −A⁻¹B, and that
function has the Schur complement C + BᵀT as its curvature. These add up over the curves.

All is in the method's units, which the curves have in common.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._compat import meshes
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.problem import FlatBox, Point
from boxopt_jax._core.run import Run
from boxopt_jax._core.trees import dot
from boxopt_jax._engine.job import Job, Posed
from boxopt_jax._engine.loop import Plan, settings
from boxopt_jax._engine.start import unevaluated
from boxopt_jax._fit import uncertainty
from boxopt_jax._fit.fitting import Fitted, Fitting
from boxopt_jax._fit.quality import Moments
from boxopt_jax._linalg import dense
from boxopt_jax._linalg.inverse_gram import Inverse
from boxopt_jax._methods.auto import curvature
from boxopt_jax._numerics.steps import box_quadratic
from boxopt_jax._tracing import blocks
from boxopt_jax._tracing.leaves import PyTree

Shared = tuple[int, ...]  # the places of s in the flat vector


def mask(shared: Shared, size: int) -> np.ndarray:
    """Which variables are shared."""
    return np.isin(np.arange(size), shared)


def solve_free(matrix: Array, free: Array, columns: Array, eps: float) -> Array:
    """matrix⁻¹ columns on the free variables; zero elsewhere, and where it is not convex."""
    diagonal = lax.stop_gradient(jnp.diagonal(matrix))
    scale = jnp.where(free & (diagonal > 0), lax.rsqrt(diagonal), 0)
    scaled = dense.restrict(matrix, free, scale, box_quadratic.first_shift(eps))
    rows = jnp.where(free, scale * columns.T, 0)
    solutions, definite = jax.vmap(dense.solve_definite, (None, 0))(scaled, rows)
    return jnp.where(definite[:, None], scale * solutions, 0).T


class Reduced(NamedTuple):
    """A curve's cost as a function of s."""

    x: Array
    sensitivity: Array  # T, with zero rows for s
    status: Array
    value: Array
    gradient: Array
    curvature: Array


@dataclasses.dataclass(frozen=True)
class _OnCurve(Job):
    """Its inputs are a fit's `Arrays`, their `Units`, what is the curve's own, what is common."""

    fitting: Fitting
    shared: Shared

    @property
    def placement(self) -> meshes.Placement:
        return self.fitting.placement


@dataclasses.dataclass(frozen=True)
class Refit(_OnCurve):
    """Fits θ from a start that holds s. What is common is whether the Hessian is wanted."""

    @property
    def plan(self) -> Plan:  # type: ignore[override]
        return dataclasses.replace(self.fitting.plan, history=0)

    def pose(self, inputs: tuple[Any, ...], choices: PyTree = None) -> Posed:
        arrays, units, start, exact = inputs
        return _Refitted(self.fitting.pose(arrays, units), self.shared, start, exact)


class _Refitted(Posed):
    def __init__(self, cost: Fitted, shared: Shared, start: Array, exact: Array) -> None:
        box = FlatBox(
            *(jnp.where(mask(shared, len(start)), start, end) for end in cost.problem.box)
        )
        self.problem, self.x0 = dataclasses.replace(cost.problem, box=box), start
        self._shared, self._exact = np.array(shared), exact

    def report(self, run: Run, factor: Array | None = None) -> Any:
        return blocks.call(lambda: self._reduced(run))

    def _reduced(self, run: Run) -> Reduced:
        problem, point, shared = self.problem, run.point, self._shared
        unit = curvature.units(point.x)

        def exactly() -> Array:
            return problem.scaled_hessian(point, unit)

        matrix = exactly()
        if problem.objective.residual_count:
            roughly = lambda: curvature.gauss_newton(problem, point).curvature  # noqa: E731
            matrix = lax.cond(self._exact, exactly, roughly)
        matrix = matrix / unit[:, None] / unit
        free = ~problem.box.is_held(point.x, point.gradient)
        slope = jnp.where(free, point.gradient, 0)
        moves = -solve_free(matrix, free, jnp.column_stack([matrix[:, shared], slope]), problem.eps)
        sensitivity, step = moves[:, :-1], moves[:, -1]
        # With the Newton step that the fit has left, the errors are of the second order.
        gain = jnp.clip(-0.5 * dot(slope, step), 0, problem.eps**0.5 * point.value)
        return Reduced(
            x=point.x,
            sensitivity=sensitivity,
            status=run.status,
            value=point.value - gain,
            gradient=point.true_gradient[shared] + slope @ sensitivity,
            curvature=matrix[shared][:, shared] + matrix[shared] @ sensitivity,
        )


@dataclasses.dataclass(frozen=True)
class Reading(_OnCurve):
    """Solves nothing, and gives `function(cost, shared, own, common)`."""

    function: Callable[..., PyTree]
    solves = False

    def __call__(self, inputs: tuple[Any, ...]) -> Any:
        arrays, units, own, common = inputs
        with settings():
            return self.function(self.fitting.pose(arrays, units), self.shared, own, common)


def start(cost: Fitted, *_: Any) -> tuple[Array, FlatBox, Any]:
    """The start and the box in the user's units, and the units that would suit this curve."""
    units = cost.units and cost.units._replace(ratio=None)
    return cost.layout.flatten(cost.arrays.floats, cost.x0.dtype), cost.given.box, units


def slope(cost: Fitted, _: Shared, x: Array, solved: Array) -> Array:
    """The gradient."""
    problem = cost.problem
    return blocks.call(lambda: problem.objective.gradient(x, problem.parameters), solved)


class Factors(NamedTuple):
    """Of the exact Hessian, on the variables that no bound holds."""

    gradient: Array
    inverse: Array  # A⁻¹
    sensitivity: Array  # T, with the identity in the rows of s
    complement: Array


def factors(cost: Fitted, shared: Shared, x: Array, _: Any) -> Factors:
    """What the derivative of the solution needs."""
    problem, places = cost.problem, np.array(shared)

    def find() -> Factors:
        point, identity = problem.uncounted(x), jnp.eye(len(x), dtype=x.dtype)
        matrix = problem.scaled_hessian(point, jnp.ones_like(x))
        free = ~problem.box.is_held(x, point.gradient) & ~mask(shared, len(x))
        inverse = solve_free(matrix, free, identity, problem.eps)
        sensitivity = identity[:, places] - inverse @ matrix[:, places]
        return Factors(point.gradient, inverse, sensitivity, matrix[places] @ sensitivity)

    return blocks.call(find)


class Assessment(NamedTuple):
    """A curve at the end. Its information is that of its errors, which no bound changes."""

    point: Point
    moments: Moments
    shared_priors: Array  # their number, which the moments leave out
    inverse: Inverse  # A⁻¹
    sensitivity: Array  # T, with the identity in the rows of s
    complement: Array
    norms: Array  # of the Jacobian's columns


def assess(cost: Fitted, shared: Shared, x: Array, solved: Array) -> Assessment:
    """The Schur complement is that of the projected columns, which keeps its digits."""
    problem, places, is_shared = cost.problem, np.array(shared), mask(shared, len(x))
    own = dataclasses.replace(
        problem, box=FlatBox(*(jnp.where(is_shared, x, e) for e in problem.box))
    )

    def evaluate() -> Point:
        point = problem.screen(problem.uncounted(x))
        return point._replace(value=jnp.where(point.usable, point.value, jnp.nan))

    def find() -> tuple[Any, ...]:
        identity, free = jnp.eye(len(x), dtype=x.dtype), own.box.lower < own.box.upper
        column, _ = uncertainty.weighted_columns(problem, x, cost.information)
        movable = (problem.box.lower < problem.box.upper)[:, None]
        columns = jnp.where(movable, jax.vmap(column)(identity), 0)
        gram, sensitivity = columns @ columns.T, identity[:, places]
        for _ in range(2):  # the second removes the error that the normal equations make
            overlap = columns @ (sensitivity.T @ columns).T
            sensitivity -= solve_free(gram, free, overlap, problem.eps)
        projected = sensitivity.T @ columns
        run = unevaluated(own, x, 0)
        factor = (curvature.units(lax.stop_gradient(x))[:, None] * columns).T
        priors = cost.arrays.priors
        count = jnp.sum(priors.weights[places] != 0, dtype=jnp.int32) if priors else jnp.int32(0)
        terms = cost.terms(cost.residuals(cost.layout.unflatten(x)))
        return (
            Moments.of(terms, cost.points - count),
            count,
            uncertainty.inverse_information(own, run, cost.information, factor),
            sensitivity,
            projected @ projected.T,
            lax.stop_gradient(jnp.sqrt(jnp.diagonal(gram))),
        )

    # Apart, so that the derivative of one does not pay for the other.
    return Assessment(blocks.call(evaluate, solved)._replace(x=x), *blocks.call(find, solved))


class Whole(NamedTuple):
    """What the curves of a global fit have in common at its end."""

    run: Run  # of s
    moments: Moments
    dof: Array
    inverse: Inverse  # of the sum of the Schur complements


def report(cost: Fitted, shared: Shared, own: tuple[Assessment, Array], whole: Whole) -> Fit:
    """The covariance of a curve's parameters is A⁻¹ + T S⁻¹ Tᵀ."""
    (found, status), places, outer = own, np.array(shared), whole.run
    problem, x = cost.problem, found.point.x
    point = found.point._replace(gradient=found.point.gradient.at[places].set(outer.point.gradient))
    run = unevaluated(problem, x, 0)._replace(
        point=point, status=outer.status, nit=outer.nit, counts=outer.counts, history=outer.history
    )
    lost = whole.inverse.undetermined
    moves = found.sensitivity * jnp.where(lost, 0, whole.inverse.scale)
    own_part = found.inverse.scale[:, None] * found.inverse.matrix * found.inverse.scale
    # A parameter follows one that is undetermined if its column makes up a part of that one's.
    follows = (
        jnp.abs(found.sensitivity) * found.norms[:, None] > problem.eps**0.5 * found.norms[places]
    )
    follows |= (found.sensitivity == 1) & mask(shared, len(x))[:, None]
    inverse = Inverse(
        matrix=own_part + moves @ whole.inverse.matrix @ moves.T,
        scale=(problem.box.lower < problem.box.upper).astype(x.dtype),
        undetermined=found.inverse.undetermined | jnp.any(follows & lost, 1),
        freedom=found.inverse.freedom,
    )
    total, moments = outer.point.value, whole.moments
    deviation = cost.deviation(total, whole.dof, moments)
    errors = uncertainty.errors(inverse, deviation, cost.variables, outer.status)
    figures = cost.figures(total, moments.points, whole.dof, moments)
    return cost.assemble(run, errors, interval=None, _own_status=status, **figures)
