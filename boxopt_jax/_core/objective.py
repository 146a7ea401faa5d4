"""The user's objective and constraints as functions of one flat vector, with their derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from boxopt_jax._core.layout import Layout
from boxopt_jax._core.squares import Squares
from boxopt_jax._tracing import jacobians, kernel, structure, sums_of_squares
from boxopt_jax._tracing.leaves import PyTree, Skeleton, is_numeric, split
from boxopt_jax._tracing.program import Program


class Parameters(NamedTuple):
    """Every array that the functions read besides x: their arguments and closures."""

    objective: list[Array]
    constraints: list[Array]
    equalities: list[Array]


Gradient = Callable[[Array, Parameters], Array]


@dataclasses.dataclass(frozen=True)
class Objective:
    """Traced functions of `(x, parameters)`. Hashable, and holds no arrays."""

    program: Program  # gives (value, aux, gradient leaves or None, `Squares` or None)
    constraint_programs: tuple[Program | None, Program | None]  # inequalities, equalities
    layout: Layout
    dtype: Any  # of the flat vector: the finest among the leaves and the value
    forward: bool  # whether only forward mode may be used
    parameter_types: tuple[tuple[Any, ...], ...]

    def value(self, x: Array, parameters: Parameters) -> tuple[Array, list[Array]]:
        """The value, and the arrays of `aux`."""
        return self._outputs(x, parameters)[:2]

    def _outputs(self, x: Array, parameters: Parameters) -> tuple[Array, list[Array], Any, Any]:
        value, aux, gradient, squares = self.program(self.layout.unflatten(x), parameters.objective)
        arrays = list(map(jnp.asarray, split(aux, is_numeric)[0]))
        return jnp.asarray(value, self.dtype), arrays, gradient, squares

    def value_and_gradient(self, x: Array, parameters: Parameters) -> tuple[Array, Array, Any]:
        """The value, the gradient and the arrays of `aux`."""
        return self._value_and_gradient(x, parameters)

    def value_before_gradient(
        self, x: Array, parameters: Parameters
    ) -> tuple[Array, list[Array], Callable[[], Array]]:
        """The value, the arrays of `aux`, and a function that does the rest of the gradient."""
        if self.gives_gradient:
            value, gradient, aux = self._value_and_gradient(x, parameters)
            return value, aux, lambda: gradient
        evaluate = functools.partial(self.value, parameters=parameters)
        if self.forward:
            value, tangent, aux = jax.linearize(evaluate, x, has_aux=True)
            return value, aux, lambda: jax.vmap(tangent)(jnp.eye(len(x), dtype=x.dtype))
        value, pullback, aux = jax.vjp(evaluate, x, has_aux=True)
        return value, aux, lambda: pullback(jnp.ones_like(value))[0]

    @property
    def gives_gradient(self) -> bool:
        """Whether the user's function returns its gradient with every value."""
        return self.program.shapes[2] is not None

    def gradient(self, x: Array, parameters: Parameters) -> Array:
        """The gradient alone."""
        return self._value_and_gradient(x, parameters)[1]

    def squares(self, x: Array, parameters: Parameters) -> tuple[Array, list[Array], Squares]:
        """The value, the arrays of `aux` and the residuals, unless `residual_count` is zero."""
        if self.shows_squares:
            value, aux, _, parts = self._outputs(x, parameters)
        else:
            assert self._recognised is not None
            value, aux, parts = self._recognised.evaluate(x, *jax.tree.leaves(parameters))
        squares = Squares(*(part.astype(self.dtype) for part in parts if part is not None))
        return jnp.asarray(value, self.dtype), list(map(jnp.asarray, aux)), squares

    @property
    def shows_squares(self) -> bool:
        """Whether the objective was made from residuals, as that of a fit is."""
        return self.program.shapes[3] is not None

    @functools.cached_property
    def residual_count(self) -> int:
        """Zero unless f is a sum over residuals which forward mode can differentiate."""
        if not self.shows_squares and self._recognised is None:
            return 0

        def residuals(x: Array, parameters: Parameters) -> Array:
            return jax.linearize(lambda x: self.squares(x, parameters)[2].residuals, x)[1](x)

        try:
            traced = self._trace(residuals)
        except (TypeError, ValueError, NotImplementedError):
            return 0
        return traced.out_avals[0].size if structure.can_run(traced) else 0

    @property
    def is_likelihood(self) -> bool:
        """Whether the residuals belong to a likelihood, and so f does not hold their squares."""
        recognised = None if self.shows_squares else self._recognised
        return recognised is not None and recognised.is_likelihood

    @functools.cached_property
    def _recognised(self) -> sums_of_squares.Sum | None:
        if self.gives_gradient:  # the user's own gradient must be the one in use
            return None
        return sums_of_squares.recognise(self._trace(self.value))

    def constraints(self, x: Array, parameters: Parameters) -> Array:
        """One vector: the values that must be ≥ 0, then those that must be 0."""
        pairs = zip(self.constraint_programs, parameters[1:], strict=True)
        values = [program(self.layout.unflatten(x), own) for program, own in pairs if program]
        parts = [jnp.ravel(jnp.asarray(leaf, self.dtype)) for leaf in jax.tree.leaves(values)]
        return jnp.concatenate([jnp.zeros(0, self.dtype), *parts])

    @property
    def is_constrained(self) -> bool:
        """Whether there are constraints besides the box."""
        return any(self.constraint_programs)

    @property
    def is_equality(self) -> np.ndarray:
        """Which entries of `constraints` must be 0."""
        shapes = [
            jax.tree.leaves(program and program.shapes) for program in self.constraint_programs
        ]
        return np.repeat([False, True], [sum(leaf.size for leaf in part) for part in shapes])

    def constraint_pull(self, x: Array, parameters: Parameters, weights: Array) -> Array:
        """∇cᵀ weights, the gradient of the weighted sum of the constraints."""
        differentiate = jax.jacfwd if self.forward else jax.grad
        return differentiate(lambda x: jnp.sum(weights * self.constraints(x, parameters)))(x)

    def curvature(self, x: Array, parameters: Parameters) -> Callable[[Array], Array] | None:
        """The product with the Hessian at x, or None if JAX cannot differentiate the gradient."""
        if self.is_quadratic:
            # The Hessian is the same everywhere, so no evaluation at this point survives.
            origin = jnp.zeros(x.shape, x.dtype)
            return jax.linearize(lambda x: self._linear_gradient(x, parameters), origin)[1]
        return linearised(self.gradient, self.second_order_mode, x, parameters)

    @functools.cached_property
    def second_order_mode(self) -> str | None:
        """The mode in which the gradient can be differentiated. A `custom_vjp` needs "reverse"."""
        return self._mode_of(self.gradient)

    @functools.cached_property
    def constraint_mode(self) -> str | None:
        """The same for the constraints' gradients."""
        return self._mode_of(lambda x, p: self.constraint_pull(x, p, self.constraints(x, p)))

    @functools.cached_property
    def has_linear_constraints(self) -> bool:
        """Whether the programs show that every constraint is affine in x."""
        return structure.is_affine(jax.make_jaxpr(self.constraints)(*self._examples))

    @functools.cached_property
    def is_quadratic(self) -> bool:
        """Whether the program shows that the gradient is affine in x."""
        return structure.is_affine(self._gradient_jaxpr)

    @functools.cached_property
    def footprint(self) -> int:
        """The number of elements in the largest array that one gradient computes."""
        return structure.footprint(self._gradient_jaxpr)

    @functools.cached_property
    def work(self) -> float:
        """About how many elements one gradient computes."""
        return structure.work(self._gradient_jaxpr, structure.LONG_LOOP)

    @functools.cached_property
    def operations(self) -> float:
        """How many it takes for them."""
        return structure.work(self._gradient_jaxpr, structure.LONG_LOOP, lambda _: 1)

    @functools.cached_property
    def is_elementwise(self) -> bool:
        """Whether less than a quarter of that work is in products of matrices."""
        return (
            4 * structure.work(self._gradient_jaxpr, structure.LONG_LOOP, structure.multiplications)
            < self.work
        )

    @functools.cached_property
    def jacobian_work(self) -> float:
        """As `work`, for the residuals with their Jacobian."""

        def columns(x: Array, parameters: Parameters) -> jacobians.Columns:
            _, push = jax.linearize(lambda x: self.squares(x, parameters)[2].residuals, x)
            return jacobians.columns(push, x)

        return structure.work(self._trace(columns), structure.LONG_LOOP)

    @functools.cached_property
    def fits_kernel(self) -> bool:
        """False if the gradient alone rules out that a solve is one kernel."""
        return kernel.fits(self._gradient_jaxpr.jaxpr)

    @property
    def may_have_band(self) -> bool:
        """Whether it is worth compiling the code that looks for a band in the Hessian, and uses it.

        The factorisation is a scalar loop, and a band from differences of gradients is too rough.
        """
        possible = jax.default_backend() == "cpu" and self.second_order_mode is not None
        return possible and not self._couples_densely

    @functools.cached_property
    def arrangements(self) -> list[tuple[int, ...]]:
        """The shapes in which the variables appear as one array, or as a stack of equal ones."""
        shapes = self.layout.shapes
        stacked = [(len(shapes), *shapes[0])] if len(shapes) > 1 and len(set(shapes)) == 1 else []
        return stacked + structure.arrangements(self._gradient_jaxpr, self.layout.size)

    @functools.cached_property
    def _couples_densely(self) -> bool:
        return structure.has_dense_product(self._gradient_jaxpr)

    @functools.cached_property
    def aux_skeleton(self) -> Skeleton:
        """Rebuilds `aux` from its arrays."""
        return split(self.program.shapes[1], lambda n: isinstance(n, jax.ShapeDtypeStruct))[1]

    @functools.cached_property
    def coarsest_dtype(self) -> Any:
        """The dtype whose rounding limits what a solve can reach."""
        dtypes = [*self.layout.dtypes, self.program.shapes[0].dtype, self.dtype]
        floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
        return min(floats, key=lambda dtype: jnp.finfo(dtype).bits)

    @property
    def _examples(self) -> tuple[Any, Parameters]:
        x = jax.ShapeDtypeStruct((self.layout.size,), self.dtype)
        return x, Parameters(*map(list, self.parameter_types))

    def _trace(self, function: Callable[[Array, Parameters], Any]) -> Any:
        # It is kept for later solves, which may run on another mesh.
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            return jax.make_jaxpr(function)(*self._examples)

    @functools.cached_property
    def _gradient_jaxpr(self) -> Any:
        return self._trace(self.gradient)

    @functools.cached_property
    def _linear_gradient(self) -> Callable[[Array, Parameters], Array]:
        gradient = jaxpr_as_fun(self._gradient_jaxpr)
        return lambda x, parameters: gradient(x, *jax.tree.leaves(parameters))[0]

    @functools.cached_property
    def _value_and_gradient(self) -> Callable[[Array, Parameters], tuple[Array, Array, Any]]:
        def with_value(x: Array, parameters: Parameters) -> tuple[Array, PyTree]:
            value, aux = self.value(x, parameters)
            return value, (value, aux)

        @jax.jit  # so that it is differentiated once, however often a method calls it
        def evaluate(x: Array, parameters: Parameters) -> tuple[Array, Array, Any]:
            if self.gives_gradient:
                value, aux, gradient, _ = self._outputs(x, parameters)
                return value, self.layout.flatten(gradient, self.dtype), aux
            differentiate = jax.jacfwd if self.forward else jax.grad
            try:
                gradient, (value, aux) = differentiate(with_value, has_aux=True)(x, parameters)
            except ValueError as error:
                if "Reverse-mode differentiation does not work" not in str(error):
                    raise
                raise ValueError(
                    "fun has a loop of unknown length, such as a lax.while_loop, which JAX cannot "
                    'differentiate in reverse mode. Pass ad_mode="forward", or use lax.scan.'
                ) from error
            return value, gradient, aux

        return evaluate

    def _mode_of(self, gradient: Gradient) -> str | None:
        for mode in ("forward", "reverse"):
            try:
                product = jax.make_jaxpr(lambda x, p, m=mode: linearised(gradient, m, x, p)(x))
                traced = product(*self._examples)
            except (TypeError, ValueError, NotImplementedError):
                continue
            if structure.can_run(traced):
                return mode
        return None


def linearised(gradient: Gradient, mode: str | None, x: Array, parameters: Parameters) -> Any:
    """The product with the derivative of a gradient at x, or None if there is no mode for it."""
    if mode == "reverse":
        pullback = jax.vjp(lambda x: gradient(x, parameters), x)[1]
        return lambda v: pullback(v)[0]
    return jax.linearize(lambda x: gradient(x, parameters), x)[1] if mode else None
