"""What a method sees: one flat vector, two flat bounds and an objective that counts its calls."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.objective import Objective, Parameters
from boxopt_jax._core.trees import largest, when
from boxopt_jax._tracing.literals import as_data

# The largest array that building a dense Hessian should make. Elementwise work on a CPU is up to
# 2.6 times as fast if it stays in cache, and XLA cannot compute the model again for each product.
_HESSIAN_ELEMENTS, _IN_CACHE = 2**22, 2**15
# Rounding errors of f, in double and single precision. A long sum makes hundreds, but single
# precision has too few digits to set so many aside.
_NOISE = (500, 16)
_DOUBLE = 1e-10  # an eps below this is that of float64: it lies about midway between the two
_LANDING = 4  # rounding errors of a step, by which one that was aimed at a bound may fall short
_SPECK_POWER = 0.25  # of the least normal number: a distance d from zero at which d⁻⁴ is finite
_LEAST_SIZE_POWER = 0.25  # of eps: the least size of x in a quotient, lest its step vanish


class Point(NamedTuple):
    """A point of the box with all that was computed there, accepted or rejected as one.

    Methods never meet NaN in one. Where the objective is unusable, `value` is +∞ and the gradient
    is finite but meaningless. An infinite slope that holds a variable at its bound is stored as a
    tiny one of the same sign.
    """

    x: Array
    value: Array
    gradient: Array
    aux: Any

    @property
    def usable(self) -> Array:
        """Whether a method may move here. A value of −∞ is usable, and ends the run."""
        return self.value < jnp.inf

    @property
    def true_gradient(self) -> Array:
        """The gradient with its infinite slopes restored."""
        steep = jnp.abs(self.gradient) == _infinite_slope(self.gradient)
        return jnp.where(steep, jnp.sign(self.gradient) * jnp.inf, self.gradient)


def _infinite_slope(gradient: Array) -> float:
    """The stand-in for an infinite slope: too small to matter in any sum."""
    return 3 * float(jnp.finfo(gradient.dtype).tiny)


class Counts(NamedTuple):
    """Work done so far. Every evaluation with a gradient counts in both `nfev` and `njev`."""

    nfev: Array
    njev: Array
    nhev: Array

    def add(self, *, values: Any = 0, gradients: Any = 0, products: Any = 0) -> "Counts":
        """The counts after evaluations without and with the gradient, and Hessian products."""
        return Counts(self.nfev + values + gradients, self.njev + gradients, self.nhev + products)


class FlatBox(NamedTuple):
    """The box of a flat vector. A missing bound is infinite."""

    lower: Array
    upper: Array

    def project(self, x: Array) -> Array:
        """The nearest point of the box."""
        return jnp.minimum(jnp.maximum(x, self.lower), self.upper)

    def projected_gradient(self, x: Array, gradient: Array) -> Array:
        """x − clip(x − g), in a form that does not round to zero when x is huge."""
        return jnp.clip(gradient, x - self.upper, x - self.lower)

    def is_interior(self, x: Array) -> Array:
        """The variables that are on neither bound."""
        return (self.lower < x) & (x < self.upper)

    def is_held(self, x: Array, gradient: Array) -> Array:
        """The variables on a bound whose slope does not lead inside. Fixed ones always are."""
        return ((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0))

    def unit(self, x: Array) -> Array:
        """A size for each variable: |x|, but at least one, or the width of a narrower box."""
        return jnp.maximum(jnp.abs(x), jnp.minimum(1, self.upper - self.lower))

    def breakpoints(self, x: Array, direction: Array) -> Array:
        """For each variable, the step along `direction` at which it meets a bound, or ∞."""
        room = jnp.where(direction > 0, self.upper, self.lower) - x
        return jnp.where(direction == 0, jnp.inf, room / jnp.where(direction == 0, 1, direction))

    def max_step(self, x: Array, direction: Array) -> Array:
        """The longest step along `direction` that stays inside."""
        return jnp.min(self.breakpoints(x, direction), initial=jnp.inf)

    def move(self, x: Array, direction: Array, step: Any = 1.0) -> Array:
        """clip(x + step·direction), where a bound reached to within rounding is met exactly."""
        shift = step * direction
        reach = shift * (1 + _LANDING * jnp.finfo(x.dtype).eps)
        moved = jnp.where(reach <= self.lower - x, self.lower, x + shift)
        return self.project(jnp.where(reach >= self.upper - x, self.upper, moved))

    def nudge(self, x: Array, distance: Array) -> Array:
        """`x` with each variable on a bound moved inside, by at most half the width."""
        distance = jnp.minimum(distance, (self.upper - self.lower) / 2)
        shift = jnp.where(x <= self.lower, distance, jnp.where(x >= self.upper, -distance, 0))
        return x + lax.stop_gradient(shift)

    def just_inside(self, x: Array, eps: float) -> Array:
        """`x` a rounding error off its bounds, where second derivatives may be infinite."""
        speck = jnp.finfo(x.dtype).tiny ** _SPECK_POWER
        speck = jnp.minimum(speck, eps * (self.upper - self.lower))
        return self.nudge(x, jnp.maximum(eps * jnp.abs(x), speck))


class Limits(NamedTuple):
    """When to stop. `tol` is None for the default test."""

    tol: Array | None
    max_iter: Array
    max_evals: Array


class Setting:
    """All of a problem but its functions. Code that takes one is compiled once for all models."""

    box: FlatBox
    limits: Limits
    first_value: Array | None
    known_hessian: Array | None

    @property
    def size(self) -> int:
        """The number of variables, n."""
        return self.box.lower.shape[-1]

    @property
    def dtype(self) -> Any:
        """The dtype of x, of the value and of the gradient."""
        return self.box.lower.dtype

    @property
    def eps(self) -> float:
        """The relative rounding error of the objective, which may exceed that of `dtype`."""
        raise NotImplementedError

    def by_precision(self, double: float, single: float) -> float:
        """The constant that suits the problem's precision."""
        return double if self.eps < _DOUBLE else single

    def noise(self, value: Array) -> Array:
        """The change in f that rounding alone may cause."""
        return self.by_precision(*_NOISE) * self.eps * jnp.abs(value)

    def affords(self, counts: Counts, cost: Any = 1) -> Array:
        """Whether `max_evals` allows `cost` more evaluations or products.

        Every inner loop must test this. It is also false for a lane whose problem has ended, so
        that such a lane keeps no other waiting.
        """
        return cost <= self.limits.max_evals - (counts.nfev + counts.nhev)

    def screen(self, raw: Point) -> Point:
        """A point as the objective gave it, made free of NaN and infinite slopes."""
        x, value, gradient, aux = raw
        finite = jnp.isfinite(gradient)
        harmless = finite | self.box.is_held(x, gradient) | (self.box.lower == self.box.upper)
        usable = (value == -jnp.inf) | (jnp.all(harmless) & ~jnp.isnan(value))
        stand_in = jnp.where(jnp.isnan(gradient), 0, jnp.sign(gradient) * _infinite_slope(gradient))
        return Point(
            x, jnp.where(usable, value, jnp.inf), jnp.where(finite, gradient, stand_in), aux
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outline(Setting):
    """A setting by itself."""

    box: FlatBox
    limits: Limits
    first_value: Array | None
    known_hessian: Array | None
    points: Array  # the number of residuals, if f is a sum over some
    rounding: float = dataclasses.field(metadata={"static": True})

    @property
    def eps(self) -> float:
        return self.rounding


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem(Setting):
    """One problem. Every evaluation goes through it, which keeps it inside the box and counted."""

    objective: Objective = dataclasses.field(metadata={"static": True})
    parameters: Parameters
    box: FlatBox
    limits: Limits
    first_value: Array | None = dataclasses.field(default=None, kw_only=True)
    """f at the start, during a step. No estimate from slopes may take a run above it."""
    known_hessian: Array | None = dataclasses.field(default=None, kw_only=True)
    """That of a quadratic, if it was formed before the solve."""

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.objective.coarsest_dtype).eps)

    @property
    def outline(self) -> Outline:
        """The problem without its functions."""
        points = as_data(self.objective.residual_count)
        return Outline(
            self.box, self.limits, self.first_value, self.known_hessian, points, self.eps
        )

    def paused(self, unless: Array) -> "Problem":
        """The same problem, but affording nothing where `unless` is false."""
        limits = self.limits._replace(max_evals=jnp.where(unless, self.limits.max_evals, 0))
        return dataclasses.replace(self, limits=limits)

    def feasible(self, x: Array) -> Array:
        """The nearest finite point of the box that the user's dtypes can hold."""
        huge = float(jnp.finfo(self.objective.coarsest_dtype).max)
        finite = jnp.clip(jnp.where(jnp.isnan(x), 0, x), -huge, huge)
        return self.objective.layout.round(self.box.project(finite))

    def evaluate(self, x: Array, counts: Counts) -> tuple[Point, Counts]:
        """The value and gradient at the projection of `x`."""
        raw, counts = self.evaluate_raw(x, counts)
        return self.screen(raw), counts

    def evaluate_raw(self, x: Array, counts: Counts) -> tuple[Point, Counts]:
        """The same, as the objective gives them."""
        return self.uncounted(self.feasible(x)), counts.add(gradients=1)

    def uncounted(self, x: Array) -> Point:
        """The same at a point of the box, for work after the solve."""
        return Point(x, *self.objective.value_and_gradient(x, self.parameters))

    def evaluate_if(
        self, x: Array, counts: Counts, wanted: Callable[[Array, Array], Array]
    ) -> tuple[Point, Array, Counts]:
        """One evaluation, whose gradient is completed only if `wanted(x, value)` holds.

        Also says whether the point has its gradient. If not, it holds zeros.
        """
        x = self.feasible(x)
        value, aux, complete = self.objective.value_before_gradient(x, self.parameters)
        taken = (value < jnp.inf) & wanted(x, value) | self.objective.gives_gradient
        gradient = when(taken, lambda _: complete(), jnp.zeros_like(x))
        counts = counts.add(values=~taken, gradients=taken)
        return self.screen(Point(x, value, gradient, aux)), taken, counts

    def value(self, x: Array, counts: Counts) -> tuple[Array, Counts]:
        """The value alone at the projection of `x`, with +∞ for NaN."""
        value, _ = self.objective.value(self.feasible(x), self.parameters)
        return jnp.where(jnp.isnan(value), jnp.inf, value), counts.add(values=1)

    def curvature(self, point: Point) -> Callable[[Array], Array]:
        """v ↦ Hv at `point`, with zero for entries that are not finite.

        Call this outside the loop that uses it, and count each product: `counts.add(products=1)`.
        """
        if self.objective.is_quadratic:
            return self.objective.curvature(point.x, self.parameters)  # type: ignore[return-value]
        x = self.box.just_inside(point.x, self.eps)
        product = self.objective.curvature(x, self.parameters) or self.quotient(point)
        return lambda v: jnp.nan_to_num(product(v), nan=0, posinf=0, neginf=0)

    def quotient(self, point: Point, gradient: Any = None) -> Callable[[Array], Array]:
        """v ↦ Hv by a difference of gradients inside the box. Each call evaluates once.

        `gradient(x, parameters)` is the objective's unless it is given.
        """
        gradient = gradient or self.objective.gradient

        def product(v: Array) -> Array:
            v = jnp.where(self.box.lower == self.box.upper, 0, v)
            size = largest(jnp.where(v == 0, 0, point.x))
            length = jnp.where(largest(v) > 0, largest(v), 1)
            size = jnp.where(size > 0, jnp.maximum(size, self.eps**_LEAST_SIZE_POWER), 1)
            ahead, behind = self.box.max_step(point.x, v), self.box.max_step(point.x, -v)
            step = jnp.minimum(self.eps**0.5 * size / length, jnp.maximum(ahead, behind))
            step = jnp.where(ahead >= step, step, -step)
            moved = gradient(self.feasible(point.x + step * v), self.parameters)
            return jnp.nan_to_num((moved - point.gradient) / step, nan=0, posinf=0, neginf=0)

        return product

    def hessian(self, point: Point, counts: Counts) -> tuple[Array, Counts]:
        """The dense Hessian, which counts as n products."""
        matrix = self.known_hessian
        matrix = self._formed(self.curvature(point)) if matrix is None else matrix
        return matrix, counts.add(products=self.size)

    def scaled_hessian(self, point: Point, units: Array) -> Array:
        """The Hessian by x / units, whose entries may be in range where the plain ones are not."""
        if self.known_hessian is not None:
            return units[:, None] * self.known_hessian * units
        product = self.curvature(point)
        return self._formed(lambda v: units * product(units * v))

    def constant_hessian(self) -> Array:
        """The Hessian of a quadratic."""
        origin = jnp.zeros(self.size, self.dtype)
        return self._formed(self.objective.curvature(origin, self.parameters))

    def _formed(self, product: Any) -> Array:
        n, objective = self.size, self.objective
        is_cached = jax.default_backend() == "cpu" and objective.is_elementwise
        rounds = -(
            -n // max(1, (_IN_CACHE if is_cached else _HESSIAN_ELEMENTS) // objective.footprint)
        )
        basis = jnp.eye(rounds * -(-n // rounds), n, dtype=self.dtype).reshape(rounds, -1, n)
        each = jax.vmap(product)
        rows = each(basis[0]) if rounds == 1 else lax.map(each, basis).reshape(-1, n)[:n]
        return (rows + rows.T) / 2
