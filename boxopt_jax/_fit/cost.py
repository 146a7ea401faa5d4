"""The cost of a fit, from the output of its function to the problem that a method solves."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._core.functions import Functions, Inputs
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.squares import Squares
from boxopt_jax._core.trees import largest
from boxopt_jax._engine.job import Posed
from boxopt_jax._fit import orthogonal
from boxopt_jax._fit.inputs import Arrays, Options, Programs
from boxopt_jax._fit.losses import LOSSES, Terms, linear
from boxopt_jax._fit.observations import Comparison
from boxopt_jax._fit.orthogonal import Regression
from boxopt_jax._fit.units import Units, find_units
from boxopt_jax._tracing.leaves import PyTree, is_float
from boxopt_jax._tracing.literals import as_data

_WIDEST = 2.0**40  # a robust loss whose scale is this many units of the residuals is quadratic


def _as_vector(residuals: PyTree) -> Array:
    """A complex residual counts as two real ones."""
    parts = [
        jnp.ravel(part)
        for leaf in jax.tree.leaves(residuals)
        for part in ([leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf])
    ]
    return jnp.concatenate(parts, dtype=jnp.result_type(jnp.float32, *parts))


class Cost(Posed):
    """The cost of one fit, while it is traced. What does not depend on x is worked out once."""

    def __init__(
        self, options: Options, programs: Programs, arrays: Arrays, units: Units | None
    ) -> None:
        self.options, self.programs, self.arrays = options, programs, arrays
        self.layout, self.counts = programs.layout, options.loss == "poisson"
        self.data = None
        if arrays.observations is not None:
            predicted = programs.main.shapes[0].dtype
            self.data = Comparison.of(arrays.observations, options.omit_nan, self.counts, predicted)
        shape = jax.eval_shape(self._residuals, arrays.floats)
        self.length, dtype = shape.size, shape.dtype
        self._own = self.length - (arrays.priors is not None) * self.layout.size  # not of priors
        self.points = as_data(self._own) if self.data is None else self.data.points
        if arrays.priors is not None:
            self.points += arrays.priors.count
        if options.needs_points and self.data is not None:
            free = self.layout.flatten([lower < upper for lower, upper in arrays.bounds], jnp.int32)
            y = jnp.where(self.points < jnp.sum(free), jnp.nan, self.data.y)
            self.data = self.data._replace(y=y)
        f_scale = jnp.asarray(arrays.f_scale, dtype)
        self.level = jnp.where(f_scale > 0, f_scale, jnp.nan)  # the second argument of the loss
        if self.counts and self.data is not None:
            self.level = self.data.y.ravel()

        self.units, self.residuals = units, self._residuals
        # `tol`, the history and the observers speak of the user's own units.
        shown = arrays.limits.tol is not None or options.plan.history or options.plan.observer
        if np.result_type(dtype, *self.layout.dtypes) == np.float32 and not shown:
            self._rescale()
        self.given, x0 = self._problem()
        self.choices, given = self.units, self.given
        self.problem, self.x0 = (given, x0) if self.units is None else self.units.shrink(given, x0)

    def _residuals(self, floats: list[Array]) -> Array:
        """In the user's units. For Poisson's likelihood they are the expected counts."""
        model, parameters, data = self.programs.main, self.arrays.parameters[0], self.data
        if data is None:
            output, _ = model(floats, parameters)
        elif data.sigma_x is not None:
            output = orthogonal.distances(model, Regression(floats, parameters[:-1], data))
        else:
            output = (data.predicted if self.counts else data.residuals)(
                model(floats, parameters)[0]
            )
        vector, priors = _as_vector(output), self.arrays.priors
        if priors is None:
            return vector
        return jnp.concatenate(
            [vector, priors.residuals(self.layout.flatten(floats, vector.dtype))]
        )

    def _rescale(self) -> None:
        flat = functools.partial(self.layout.flatten, dtype=np.float32)
        pairs = zip(self.arrays.floats, self.arrays.bounds, strict=True)

        def residuals(x: Array) -> Array:
            return self._residuals(self.layout.unflatten(x))

        self.units = self.units or find_units(
            residuals,
            flat([jnp.clip(leaf, *sides) for leaf, sides in pairs]),
            None if self.counts else self._typical_size,
            self.options.ad_mode == "forward",
        )
        scaled = self.units.convert(residuals)
        self.residuals = lambda floats: scaled(flat(floats))
        if not self.counts:
            self.level = jnp.minimum(self.level / self.units.residual, _WIDEST)

    def _typical_size(self, first: Array) -> Array:
        """From the residuals at the start, which may be far larger than the data."""
        size = largest(first)
        if self.data is not None:
            own = self.data.size
            size = jnp.where(own > 0, jnp.sqrt(own) * jnp.sqrt(jnp.maximum(size, own)), size)
        return size if self.options.loss == "linear" else jnp.minimum(size, self.level)

    def terms(self, residuals: Array) -> Terms:
        """No loss softens a prior."""
        loss = LOSSES[self.options.loss]
        if self.arrays.priors is None or loss is linear:
            return loss(residuals, self.level)
        parts = loss(residuals[: self._own], self.level), linear(residuals[self._own :], self.level)
        return Terms(*map(jnp.concatenate, zip(*parts, strict=True)))

    def _evaluate(self, index: int, floats: list[Array]) -> PyTree:
        """One of the user's functions, at a point in the method's units."""
        if self.units is not None:
            floats = list(map(jnp.multiply, floats, self.layout.cut(self.units.variables)))
        program: Any = self.programs[1 + index]
        return program(floats, self.arrays.parameters[index])

    def _problem(self) -> tuple[Problem, Array]:
        """With the box and the start in the user's units."""

        def floats(x: PyTree) -> list[Array]:
            return list(filter(is_float, jax.tree.leaves(x)))

        def cost(x: PyTree) -> tuple[Any, Squares]:
            residuals = self.residuals(floats(x))
            terms = self.terms(residuals)
            has_aux = self.programs.main.shapes[1] is not None
            aux = self._evaluate(0, floats(x))[1] if has_aux else None
            return (jnp.sum(terms.cost), aux), Squares(residuals, *terms[1:])

        def general(index: int) -> Callable[[PyTree], PyTree] | None:
            given = self.programs[1 + index] is not None
            return (lambda x: self._evaluate(index, floats(x))) if given else None

        functions = Functions(
            fun=cost,
            constraints=general(1),
            equalities=general(2),
            has_aux=True,
            has_squares=True,
            ad_mode=self.options.ad_mode,
        )
        arrays = self.arrays
        objective, parameters = functions.trace(self.layout, arrays.others, ())
        return Inputs(arrays.floats, arrays.bounds, parameters, arrays.limits).flatten(objective)
