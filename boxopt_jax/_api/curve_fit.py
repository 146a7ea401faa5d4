"""`curve_fit`: a model fitted to data, or to each of a batch of them."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from boxopt_jax._api import advice, curve_data
from boxopt_jax._api.arrays import as_array, as_start, unmasked, with_floats
from boxopt_jax._api.driver import map_batch
from boxopt_jax._api.fitting import (
    Arrays,
    FitRequest,
    Fitting,
    Functions,
    Options,
    advice_on_tracing,
    check_loss,
)
from boxopt_jax._api.inputs import Request, checked_count, make_plan
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._engine import eager
from boxopt_jax._numerics.losses import LOSSES
from boxopt_jax._tracing.leaves import PyTree, is_float, is_numeric, split


def curve_fit(
    model: Callable[[Any, PyTree], Any],
    x: Any,
    y: Any,
    p0: PyTree,
    *,
    bounds: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: Any = 1.0,
    nan_policy: str = "propagate",
    confidence: float | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    constraints: Callable[[PyTree], Any] | None = None,
    equalities: Callable[[PyTree], Any] | None = None,
    starts: int = 1,
    method: str | Method = "auto",
    tol: Any = None,
    max_iter: Any = None,
    max_evals: Any = None,
    ad_mode: str = "reverse",
    history: int = 0,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    lanes: int | None = None,
) -> Fit:
    """Fit `model(x, params)` to `y` inside a box, with error bars.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. The arguments that are not listed here are
    those of `least_squares` and `minimize`.

    Args:
        model: `model(x, params)` returns the prediction of one fit's `y`. It must be a pure JAX
            function.
        x: Whatever the model needs besides the parameters, such as times. All fits share it.
        y: Anything that NumPy takes. Axes in front of the model's output are a batch, with one fit
            each. Masked points are left out. A complex value counts as two real ones.
        p0: The start, as `x0` of `minimize`, but its whole numbers are fitted too, unless the model
            needs them whole. Or a JAX function `p0(x, y)` that makes it from one fit's own data, in
            which the mean of the other points stands in for those left out.
        sigma: The standard deviations of `y`, which broadcast to it and must be positive. Or the
            covariance matrix of a vector `y`.
        absolute_sigma: True if `sigma` is in the units of `y`. Otherwise only its ratios count,
            and the covariance is multiplied by `reduced_chi2`.
        loss: A loss of `least_squares`, or `"poisson"`: maximum likelihood for counts. `fun` is
            then half the deviance, and the covariance is the inverse of Fisher's information.
        nan_policy: With `"propagate"`, a fit with NaN in its data ends `NONFINITE`. `"omit"`
            leaves out the points where `y`, `sigma` or `x` is NaN.
        chunk_size: For a batch, as in `minimize_batch`.
        mesh: For a batch, as in `minimize_batch`.
        constraints: `constraints(params)` returns values that must be ≥ 0.
        equalities: `equalities(params)` returns values that must be 0.
        progress: Show a tqdm bar, of the fits of a batch or else of the iterations.

    Returns:
        A `Fit`, whose arrays have the batch's axes in front. A failure is reported in its
        `status`, not raised.

    Raises:
        TypeError: For an argument of the wrong kind, or a model in SciPy's style.
        ValueError: For a mistake in shapes, values, bounds or options that is visible in Python.
    """
    check_model(model)
    f_scale = check_loss(loss, f_scale, list(LOSSES))
    if nan_policy not in ("propagate", "omit"):
        raise ValueError(f'nan_policy must be "propagate" or "omit", not {nan_policy!r}.')
    if chunk_size is not None:
        checked_count("chunk_size", chunk_size, 1)
    omit_nan, counts = nan_policy == "omit", loss == "poisson"
    limits = {"tol": tol, "max_iter": max_iter, "max_evals": max_evals}
    request = Request(
        model, constraints, False, False, ad_mode, equalities=equalities, method=method, **limits
    )
    fit = FitRequest(request, bounds, f_scale, confidence)
    data = curve_data.observe(y, sigma)
    if counts and (sigma is not None or jnp.iscomplexobj(data.y)):
        raise ValueError(
            'loss="poisson" takes real counts and no sigma: they are their own errors.'
        )

    def translate(x: PyTree, start: PyTree) -> tuple[Functions, Arrays]:
        return fit.translate(_call, _as_start(start), x, (), (data.y, sigma))

    def examine(x: PyTree) -> tuple[PyTree, tuple[int, ...], tuple[Functions, Arrays] | None]:
        plain = jax.tree.map(lambda leaf: unmasked(leaf)[0], x)
        if _makes_starts(p0):
            return x, _shape_by_trial(translate, p0, plain, data.y), None
        found = translate(plain, p0)
        return x, curve_data.points_shape(found[0].main.shapes[0].shape, x, data.y.shape), found

    if type(x) is list and any(item is None for item in x):  # a gap, as NaN is
        x = as_array(x, "x") if all(n is None or np.isscalar(n) for n in x) else x
    x, shape, translated = with_floats(examine, x, "x")
    x, masks = curve_data.close_gaps(x, shape, omit_nan)
    if masks and translated:
        translated = translate(x, p0)
    data = data._replace(masks=(*data.masks, *masks))
    curve_data.check_values(data, shape, counts, omit_nan)
    predicted = translated[0].main.shapes[0].dtype if translated else None
    curve_data.warn_of_likely_mistakes(data, shape, predicted)
    advice.check_rounding(list(filter(is_float, jax.tree.leaves(x))), "x")
    advice.check_rounding(data.y, "y")
    divided = curve_data.Divided.of(data, len(shape), predicted)
    batch_ndim = data.y.ndim - len(shape)
    shown = progress and not batch_ndim
    plan = make_plan(method, request.constrained, history, callback, shown, lanes, starts)
    options = Options(plan, loss, bool(absolute_sigma), ad_mode, omit_nan)

    def prepare(row: list[Any]) -> tuple[Fitting, Arrays]:
        own = divided.one(row)
        functions, arrays = translated or translate(x, _own_start(p0, x, own.filled(omit_nan)))
        return Fitting(options, functions), arrays._replace(observations=own)

    if not batch_ndim:
        return advice.checked_conditioning(eager.solve(*prepare([])))
    return map_batch(
        prepare,
        divided.columns,
        batch_ndim=batch_ndim,
        dtypes=divided.dtypes,
        chunk_size=chunk_size,
        mesh=mesh,
        progress=progress,
        name="curve_fit",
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
            f"in one argument of shape {start}. For a start for each fit, give a function p0(x, y)."
        )
        raise
    parts = prediction if isinstance(prediction, list | tuple) else [prediction]
    if not all(map(is_numeric, parts)):
        raise TypeError(
            f"model must return an array shaped like y, not a {type(prediction).__name__}. For "
            "several arrays, use bx.least_squares."
        )
    return jnp.asarray(prediction), None


def _makes_starts(p0: Any) -> bool:
    """False for parameters that can be called, such as an Equinox module."""
    is_function = jax.tree_util.all_leaves([p0]) or isinstance(p0, jax.tree_util.Partial)
    return callable(p0) and is_function


def _as_start(p0: PyTree) -> PyTree:
    if p0 is None:
        raise TypeError("p0 must be the start, or a function p0(x, y) that returns it, not None.")
    return as_start(p0, "p0")


def _own_start(p0: Callable[..., PyTree], x: PyTree, y: jax.Array) -> PyTree:
    """JAX arrays in `x` may be indexed by what is found in `y`."""
    leaves, skeleton = split(x)
    with advice_on_tracing():
        start = p0(skeleton.fill(list(map(jnp.asarray, leaves))), jnp.asarray(y))
    is_vector = isinstance(start, list) and all(is_numeric(n) and not np.ndim(n) for n in start)
    return jnp.asarray(start) if is_vector else start


def _shape_by_trial(
    translate: Callable[..., tuple[Functions, Arrays]], p0: Any, x: PyTree, y: Any
) -> tuple[int, ...]:
    """The shape of one fit's y, which the start needs, but which only the model's output shows."""
    shapes, errors = [], []

    def attempt(own: jax.Array) -> None:
        functions, _ = translate(x, _own_start(p0, x, own))
        shapes.append(curve_data.points_shape(functions.main.shapes[0].shape, x, y.shape))

    dtype = jnp.result_type(complex if jnp.iscomplexobj(y) else float)
    for ndim in range(min(1, y.ndim), y.ndim + 1):
        try:
            jax.eval_shape(attempt, jax.ShapeDtypeStruct(y.shape[y.ndim - ndim :], dtype))
        except (TypeError, ValueError, IndexError) as error:
            errors.append(error)
        else:
            return shapes[0]
    raise errors[0]
