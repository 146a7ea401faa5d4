"""What the two fits share: their options, and the compiled way from residuals to a `Fit`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._api import confidence as levels
from boxopt_jax._api.arrays import with_parameters
from boxopt_jax._api.inputs import Inputs, Request, whole_leaves
from boxopt_jax._api.observations import Comparison, Observations
from boxopt_jax._api.units import Units, find_units
from boxopt_jax._core.box import Box, Sides, as_box, leaf_bounds
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.layout import Layout
from boxopt_jax._core.problem import Limits, Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.squares import Squares
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import largest
from boxopt_jax._engine import uncertainty
from boxopt_jax._engine.job import Job, Posed
from boxopt_jax._engine.loop import Plan
from boxopt_jax._engine.outcome import to_result
from boxopt_jax._engine.profile import profile_limits
from boxopt_jax._engine.scheduler import scheduled
from boxopt_jax._numerics.losses import LOSSES, Terms
from boxopt_jax._tracing import blocks, meshes
from boxopt_jax._tracing.leaves import PyTree, is_float, is_numeric, is_traced
from boxopt_jax._tracing.literals import as_data
from boxopt_jax._tracing.program import Program, trace, trace_all

_WIDEST = 2.0**40  # a robust loss whose scale is this many units of the residuals is quadratic


class Options(NamedTuple):
    """All that is fixed about a fit, besides its functions. Hashable."""

    plan: Plan
    loss: str
    absolute_sigma: bool
    ad_mode: str
    omit_nan: bool = False


class Functions(NamedTuple):
    """The user's functions, of the float leaves. Hashable."""

    layout: Layout
    main: Program  # gives (the residuals or the prediction, aux)
    constraints: Program | None
    equalities: Program | None


class Arrays(NamedTuple):
    """The arrays of one fit."""

    floats: list[Any]
    others: list[Any]
    bounds: list[Sides]
    limits: Limits
    parameters: list[list[Any]]  # of each function
    f_scale: Any
    quantiles: np.ndarray | None  # for the level of `confidence`
    observations: Observations | None = None  # None if the function gives residuals


def check_loss(loss: Any, f_scale: Any, names: list[str]) -> Any:
    """Raise for a mistake in either. Returns `f_scale` as a float."""
    if not isinstance(loss, str) or loss not in names:
        hint = ' "poisson" needs the counts, so it belongs to curve_fit.' * (loss == "poisson")
        raise ValueError(f"loss: {loss!r} is unknown. Use one of {', '.join(names)}.{hint}")
    if not is_numeric(f_scale) or np.ndim(f_scale) != 0 or jnp.iscomplexobj(f_scale):
        raise TypeError(f"f_scale must be one real number, not {f_scale!r}.")
    if not is_traced(f_scale) and not 0 < f_scale < np.inf:
        raise ValueError(f"f_scale must be positive and finite, not {f_scale}.")
    return f_scale if is_traced(f_scale) else float(f_scale)


@dataclasses.dataclass(frozen=True, eq=False)
class FitRequest:
    """The user's functions and options, checked. `request.fun` is the model or the residuals."""

    request: Request
    bounds: Any
    f_scale: Any
    confidence: Any

    def translate(
        self,
        call: Callable[..., PyTree],
        x0: PyTree,
        own: PyTree,
        args: tuple[Any, ...],
        data: PyTree = None,
    ) -> tuple[Functions, Arrays]:
        """The main function is `call(fun, x, own)`, and the constraints take `args`."""

        def use(x0: PyTree) -> tuple[tuple[Functions, Arrays], list[bool]]:
            found = self._translate(call, x0, own, args, data)
            reads = (program.reads for program in found[0][1:] if program)
            return found, list(map(any, zip(*reads, strict=True)))

        functions, arrays = with_parameters(use, x0)
        if not functions.layout.size and (names := whole_leaves(x0)):
            raise ValueError(
                f"There is nothing to fit: the function needs {names} as whole numbers, and the "
                "start holds no floats. Compare fits for each value of such a number."
            )
        return functions, arrays

    def _translate(
        self, call: Callable[..., PyTree], x0: PyTree, own: PyTree, args: Any, data: PyTree
    ) -> tuple[Functions, Arrays]:
        request = self.request
        layout, floats, others = Layout.of(x0)
        if self.confidence is not None and layout.size > uncertainty.MOST_PARAMETERS:
            raise ValueError(
                f"confidence: intervals are found for up to {uncertainty.MOST_PARAMETERS} "
                f"parameters, and this fit has {layout.size}. Leave it at None."
            )
        sides = [side for side in leaf_bounds(as_box(self.bounds, x0), x0) if side is not None]

        def traces(shapes: list[Any]) -> Iterator[Any]:
            yield trace(_call, request.fun, shapes, (others, own), (layout, call))
            for fun in (request.constraints, request.equalities):
                options = (layout, _with_arguments)
                yield trace(_call, fun, shapes, (others, args), options) if fun else (None, [])

        place = meshes.Placement.of(floats, sides, data, self.f_scale)
        programs, parameters = trace_all(traces, layout.shapes, layout.dtypes, place)
        if found := programs[0].overrun:
            raise IndexError(
                f"The function reads index {found[0]} of parameters of shape {found[1]}. Give the "
                "start one entry for each parameter."
            )
        return Functions(layout, *programs), Arrays(
            floats=floats,
            others=others,
            bounds=sides,
            limits=request.limits(layout.size),
            parameters=list(parameters),
            f_scale=self.f_scale,
            quantiles=levels.quantiles(self.confidence),
        )


def _call(fun: Callable[..., Any], floats: Any, arguments: Any, options: Any) -> PyTree:
    (others, own), (layout, call) = arguments, options
    with advice_on_tracing():
        return call(fun, layout.tree(floats, others), own)


@contextlib.contextmanager
def advice_on_tracing() -> Iterator[None]:
    """Adds the remedy to JAX's errors about code that it cannot trace."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            "A fit traces its functions. Write them with jax.numpy, not NumPy, pandas or math, and "
            "with jnp.where in place of an `if` on a parameter."
        )
        raise


def _with_arguments(fun: Callable[..., Any], x: PyTree, args: tuple[Any, ...]) -> PyTree:
    return fun(x, *args)


@dataclasses.dataclass(frozen=True)
class Fitting(Job):
    """Its inputs are `Arrays`."""

    options: Options
    functions: Functions

    @property
    def plan(self) -> Plan:  # type: ignore[override]
        return self.options.plan

    @property
    def placement(self) -> meshes.Placement:
        return self.functions.main.placement

    def pose(self, inputs: Arrays, choices: Units | None = None) -> Posed:
        own = self.placement.vary(inputs._replace(parameters=[]))  # the programs see to their own
        arrays = meshes.plain(own._replace(parameters=inputs.parameters))
        return _Cost(self.options, self.functions, arrays, choices)


def _as_vector(residuals: PyTree) -> Array:
    """A complex residual counts as two real ones."""
    parts = [
        jnp.ravel(part)
        for leaf in jax.tree.leaves(residuals)
        for part in ([leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf])
    ]
    return jnp.concatenate(parts, dtype=jnp.result_type(jnp.float32, *parts))


class _Cost(Posed):
    """The cost of one fit, while it is traced. What does not depend on x is worked out once."""

    def __init__(
        self, options: Options, functions: Functions, arrays: Arrays, units: Units | None
    ) -> None:
        self.options, self.functions, self.arrays = options, functions, arrays
        self.layout, self.counts = functions.layout, options.loss == "poisson"
        self.data = None
        if arrays.observations is not None:
            predicted = functions.main.shapes[0].dtype
            self.data = Comparison.of(arrays.observations, options.omit_nan, self.counts, predicted)
        shape = jax.eval_shape(self._residuals, arrays.floats)
        self.length, dtype = shape.size, shape.dtype
        self.points = as_data(self.length) if self.data is None else self.data.points
        f_scale = jnp.asarray(arrays.f_scale, dtype)
        self.level = jnp.where(f_scale > 0, f_scale, jnp.nan)  # the second argument of the loss
        if self.counts and self.data is not None:
            self.level = self.data.y.ravel()

        self.units, self.residuals = units, self._residuals
        # `tol`, the history and the observers speak of the user's own units.
        shown = arrays.limits.tol is not None or options.plan.history or options.plan.observer
        if np.result_type(dtype, *self.layout.dtypes) == np.float32 and not shown:
            self._rescale()
        self._given, x0 = self._problem()
        self.choices, given = self.units, self._given
        self.problem, self.x0 = (given, x0) if self.units is None else self.units.shrink(given, x0)

    @property
    def takes_jacobian(self) -> bool:  # type: ignore[override]
        objective = self.problem.objective
        is_small = uncertainty.is_small(self.layout.size, self.length) and not self._is_robust
        return is_small and not objective.is_constrained and objective.residual_count > 0

    def _residuals(self, floats: list[Array]) -> Array:
        """In the user's units. For Poisson's likelihood they are the expected counts."""
        output, _ = self.functions.main(floats, self.arrays.parameters[0])
        if self.data is not None:
            output = self.data.predicted(output) if self.counts else self.data.residuals(output)
        return _as_vector(output)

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
        return LOSSES[self.options.loss](residuals, self.level)

    def _evaluate(self, index: int, floats: list[Array]) -> PyTree:
        """One of the user's functions, at a point in the method's units."""
        if self.units is not None:
            floats = list(map(jnp.multiply, floats, self.layout.cut(self.units.variables)))
        program: Any = self.functions[1 + index]
        return program(floats, self.arrays.parameters[index])

    def _problem(self) -> tuple[Problem, Array]:
        """With the box and the start in the user's units."""

        def floats(x: PyTree) -> list[Array]:
            return list(filter(is_float, jax.tree.leaves(x)))

        def cost(x: PyTree) -> tuple[Any, Squares]:
            residuals = self.residuals(floats(x))
            terms = self.terms(residuals)
            has_aux = self.functions.main.shapes[1] is not None
            aux = self._evaluate(0, floats(x))[1] if has_aux else None
            return (jnp.sum(terms.cost), aux), Squares(residuals, *terms[1:])

        def general(index: int) -> Callable[[PyTree], PyTree] | None:
            given = self.functions[1 + index] is not None
            return (lambda x: self._evaluate(index, floats(x))) if given else None

        request = Request(
            fun=cost,
            constraints=general(1),
            equalities=general(2),
            has_aux=True,
            has_squares=True,
            value_and_grad=False,
            ad_mode=self.options.ad_mode,
            tol=None,
            max_iter=None,
            max_evals=None,
        )
        arrays = self.arrays
        objective, parameters = request.trace(self.layout, arrays.others, ())
        return Inputs(arrays.floats, arrays.bounds, parameters, arrays.limits).flatten(objective)

    def report(self, run: Run, factor: Array | None = None) -> Fit:
        given, problem, units = self._given, self.problem, self.units
        result = to_result(given, run if units is None else units.restore(run), self.arrays.others)

        errors = interval = None
        dof = self.points - jnp.sum(given.box.lower < given.box.upper, dtype=jnp.int32)
        if self.layout.size <= uncertainty.MOST_PARAMETERS:
            find = functools.partial(self._errors, problem, run, factor)
            errors, dof = blocks.call(find, result.success) if factor is None else find()
        elif run.dual is not None:
            dof += jnp.sum(run.dual.active, dtype=jnp.int32)
        if errors is not None and self.arrays.quantiles is not None:
            interval = self._interval(problem, run, errors.stderr, dof)
        return Fit(
            **vars(result),
            covariance=errors and errors.covariance,
            stderr=errors and self._shaped(errors.stderr),
            dof=dof,
            reduced_chi2=jnp.where(dof > 0, 2 * result.fun / jnp.maximum(dof, 1), jnp.nan),
            interval=interval,
        )

    def _shaped(self, vector: Array) -> PyTree:
        return self.layout.float_tree(self.layout.unflatten(vector))

    @property
    def _known_deviation(self) -> Any:
        """The standard deviation of a residual, or None if the fit must estimate it."""
        if not (self.options.absolute_sigma or self.counts):
            return None
        return 1.0 if self.units is None else 1 / self.units.residual

    @property
    def _is_robust(self) -> bool:
        return self.options.loss != "linear" and not self.counts

    def _dispersion(self, run: Run, dof: Array) -> Array:
        """The factor by which twice the rise in cost is χ²: E φ′² / E φ″.

        It has Huber's correction for few points. For plain squares it is the reduced χ².
        """
        terms = self.terms(self.residuals(self.layout.unflatten(run.point.x)))
        unused = self.length - self.points  # each has the curvature 1
        curvature, square = (
            (jnp.sum(terms.information**power) - unused) / self.points for power in (1, 2)
        )
        correction = 1 + (1 - dof / self.points) * (square / curvature**2 - 1)
        defined = (dof > 0) & (curvature > 0)
        estimate = jnp.sum(terms.slope**2) / jnp.where(defined, dof * curvature, 1)
        return jnp.where(defined, correction * estimate, jnp.inf)

    @property
    def _variables(self) -> Any:
        return 1.0 if self.units is None else self.units.variables

    def _errors(
        self, problem: Problem, run: Run, factor: Array | None
    ) -> tuple[uncertainty.Errors, Array]:
        """The errors in the user's units, and the degrees of freedom."""
        inverse = uncertainty.inverse_information(
            problem, run, lambda r: self.terms(r).information, factor
        )
        dof, deviation = self.points - inverse.freedom, self._known_deviation
        if deviation is None and self._is_robust:
            deviation = jnp.sqrt(self._dispersion(run, dof))
        elif deviation is None:
            estimate = jnp.sqrt(2 * run.point.value / jnp.maximum(dof, 1))
            deviation = jnp.where(dof > 0, estimate, jnp.inf)
        return uncertainty.errors(inverse, deviation, self._variables, run.status), dof

    def _interval(self, problem: Problem, run: Run, stderr: Array, dof: Array) -> Box:
        known, solved = self._known_deviation, run.status == Status.CONVERGED
        quantile = levels.quantile(self.arrays.quantiles, None if known is not None else dof)
        quantile = quantile.astype(problem.dtype)
        dispersion = functools.partial(self._dispersion, run, dof)
        rise = 0.5 * quantile**2 * (blocks.call(dispersion, solved) if known is None else known**2)
        refit = scheduled(Plan(self.options.plan.method, lanes=self.options.plan.lanes))
        ends = profile_limits(refit, problem, run, rise, quantile * stderr / self._variables)
        return Box(*(self._shaped(self.layout.round(end * self._variables)) for end in ends))
