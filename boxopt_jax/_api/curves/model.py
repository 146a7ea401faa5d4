"""The model of `curve_fit`, traced for one fit, and the blocks of fits that share its code."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._api.arrays import as_start, unmasked
from boxopt_jax._api.batches.axes import Batch
from boxopt_jax._api.curves import curve_data, x_errors
from boxopt_jax._api.curves.x_errors import Shifted
from boxopt_jax._api.fit_request import FitRequest, advice_on_tracing
from boxopt_jax._fit.fitting import Fitting
from boxopt_jax._fit.inputs import Arrays, Options, Programs
from boxopt_jax._fit.observations import Observations
from boxopt_jax._tracing import compiling, pointwise
from boxopt_jax._tracing.leaves import PyTree, Shape, is_numeric, split

# Numbers of points at which a model is examined: primes, which its other axes hardly have.
_SIZES = (53, 59)


class Block(NamedTuple):
    """Fits of one shape, for `map_batch`."""

    prepare: Callable[[list[Any]], tuple[Fitting, Arrays]]
    columns: list[Any]
    dtypes: list[Any]
    shape: Shape  # of the batch
    programs: Programs  # of an example
    is_eager: bool  # whether nothing that the example reads is traced


class Given(NamedTuple):
    """The arguments that may differ between fits, besides the observations."""

    x: Batch
    p0: Batch
    bounds: Batch


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """`fit.request.fun`, with the options of its fits."""

    fit: FitRequest
    options: Options
    shifted: tuple[Shifted, ...] = ()

    def translate(self, x: PyTree, p0: Any, bounds: Any, y: Any) -> tuple[Programs, Arrays]:
        """For one fit. Of `y`, only the type counts."""
        if p0 is None:
            raise TypeError(
                "p0 must be the start, or a function p0(x, y) that returns it, not None."
            )
        call, own = _call, jax.tree.map(lambda leaf: unmasked(leaf)[0], x)
        if self.shifted:
            rows = sum(place.coordinates or 1 for place in self.shifted)
            dtype = np.result_type(
                np.float32, *(jnp.result_type(a) for a in _moved(own, self.shifted))
            )
            call = functools.partial(_call_shifted, self.shifted)  # type: ignore[assignment]
            own = own, np.zeros((rows, y.shape[-1]), dtype)
        fit = dataclasses.replace(self.fit, bounds=bounds)
        return fit.translate(call, as_start(p0, "p0"), own, (), y)

    def examine(self, given: Given, y: Any, ndim: int) -> tuple[Programs, Arrays]:
        """`translate`, for an example of the fits of `y`, which has `ndim` axes for each."""
        x, p0 = given.x.example(), given.p0.example()
        if makes_starts(p0):
            p0 = _example_start(p0, x, y.shape[y.ndim - ndim :], jnp.iscomplexobj(y))
        return self.translate(x, p0, None if given.bounds.columns else given.bounds.example(), y)

    def is_pointwise(self, at_size: Callable[[int], tuple[Given, Any]]) -> bool:
        """Whether points may be added and taken away. `at_size` gives a batch of so many."""
        found = []
        for size in _SIZES:
            given, y = at_size(size)
            try:
                programs, arrays = self.examine(given, y, y.ndim - 1)
            except (TypeError, ValueError, IndexError, AssertionError):  # it needs its own size
                return False
            main = programs.main
            if pointwise.mixing(main.jaxpr, size) or main.shapes[0].shape not in ((), y.shape[1:]):
                return False
            found.append(pointwise.numbers(main.jaxpr, size, arrays.parameters[0]))
        return found[0] is not None and found[0] == found[1]

    def block(
        self, given: Given, data: Observations, shape: Shape, found: Any, gaps: bool
    ) -> Block:
        """The fits whose y has this `shape`. `found` is what `examine` gave.

        With `gaps`, NaN in a fit's own x leaves a point out.
        """
        if self.shifted:
            _check_shifts(found, shape)
        observed, casts = curve_data.by_fit(data, len(shape), found[0].main.shapes[0].dtype)
        parts = (observed, *given)
        columns = [column for part in parts for column in part.columns]
        varies = len(columns) > len(casts) or makes_starts(given.p0.example())

        def prepare(row: list[Any]) -> tuple[Fitting, Arrays]:
            rest = iter(row)
            own, x, p0, bounds = (part.fill([next(rest) for _ in part.columns]) for part in parts)
            if gaps:
                x, masks = curve_data.close_gaps(x, shape, omit_nan=True)
                own = own._replace(masks=(*own.masks, *masks))
            if makes_starts(p0):
                p0 = _own_start(p0, x, own.filled(self.options.omit_nan))
            programs, arrays = self.translate(x, p0, bounds, own.y) if varies else found
            return Fitting(self.options, programs), arrays._replace(observations=own)

        dtypes = [*casts, *[None] * (len(columns) - len(casts))]
        batch = data.y.shape[: data.y.ndim - len(shape)]
        return Block(
            prepare, columns, dtypes, batch, found[0], compiling.is_eager((found[1], data, given))
        )


def check_model(model: Any) -> None:
    """Raise unless `model` can be called as `model(x, params)`."""
    if not callable(model):
        raise TypeError(f"model must be a function of (x, params), not a {type(model).__name__}.")
    if inspect.isfunction(model) and model.__code__.co_argcount == 2:  # the usual case, at once
        return
    try:
        parameters = list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):  # some built-in functions have no signature
        return
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    starred = len(positional) == 1 and any(p.kind == p.VAR_POSITIONAL for p in parameters)
    if starred or sum(p.default is p.empty for p in positional) > 2:
        name = getattr(model, "__name__", "f")
        name = name if name.isidentifier() else "f"
        raise TypeError(
            "model must be model(x, params), with all parameters in one argument, but it takes "
            f"({', '.join(p.name for p in parameters)}), in SciPy's style. Wrap it: "
            f"lambda x, p: {name}(x, *p), or with a dict p0, lambda x, p: {name}(x, **p)."
        )


def _call(model: Callable[..., Any], params: PyTree, x: PyTree) -> tuple[jax.Array, None]:
    try:
        prediction = model(x, params)
    except (TypeError, ValueError, IndexError) as error:
        own, start = (jax.tree.map(np.shape, tree) for tree in (x, params))
        error.add_note(
            f"The call was model(x, params), for one fit, with x of shape {own} and all parameters "
            f"in one argument of shape {start}. For a start for each fit, give a function "
            'p0(x, y), or per_fit="p0".'
        )
        raise
    parts = prediction if isinstance(prediction, list | tuple) else [prediction]
    if not all(map(is_numeric, parts)):
        raise TypeError(
            f"model must return an array shaped like y, not a {type(prediction).__name__}. For "
            "several arrays, use bx.least_squares."
        )
    return jnp.asarray(prediction), None


def _moved(x: PyTree, places: tuple[Shifted, ...]) -> list[Any]:
    leaves = jax.tree.leaves(x)
    return [leaves[place.leaf] for place in places]


def _call_shifted(places: Any, model: Callable[..., Any], params: PyTree, own: Any) -> Any:
    return _call(model, params, x_errors.shift(own[0], places, own[1]))


def _check_shifts(found: tuple[Programs, Arrays], shape: Shape) -> None:
    main = found[0].main
    if len(shape) != 1 or main.shapes[0].dtype.kind == "c":
        raise ValueError(
            f"sigma_x needs one real y for each point, but the model returns "
            f"{main.shapes[0].dtype} of shape {shape}."
        )
    if operation := shape[0] > 1 and pointwise.mixing(main.jaxpr, shape[0], [main.last_argument]):
        raise ValueError(
            "sigma_x needs a pointwise model, whose value at a point depends on that point's x "
            f"alone, but this one mixes the points, by {operation}. Work out what is common to "
            "them, such as x[0] or a mean, outside the model."
        )


def makes_starts(p0: Any) -> bool:
    """False for parameters that can be called, such as an Equinox module."""
    is_function = jax.tree_util.all_leaves([p0]) or isinstance(p0, jax.tree_util.Partial)
    return callable(p0) and is_function


def _own_start(p0: Callable[..., PyTree], x: PyTree, y: jax.Array) -> PyTree:
    """JAX arrays in `x` may be indexed by what is found in `y`."""
    leaves, skeleton = split(jax.tree.map(lambda leaf: unmasked(leaf)[0], x))
    with advice_on_tracing():
        start = p0(skeleton.fill(list(map(jnp.asarray, leaves))), jnp.asarray(y))
    is_vector = isinstance(start, list) and all(is_numeric(n) and not np.ndim(n) for n in start)
    return jnp.asarray(start) if is_vector else start


def _example_start(p0: Callable[..., PyTree], x: PyTree, shape: Shape, is_complex: bool) -> PyTree:
    """Ones, in the form of what `p0` makes."""
    found = []

    def arrays(y: jax.Array) -> list[Any]:
        leaves, skeleton = split(_own_start(p0, x, y))
        found.append(skeleton)
        return leaves

    like = jax.ShapeDtypeStruct(shape, jnp.result_type(complex if is_complex else float))
    types = jax.eval_shape(arrays, like)
    return found[0].fill([np.ones(own.shape, own.dtype) for own in types])
