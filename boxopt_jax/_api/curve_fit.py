"""`curve_fit`: a model fitted to data, or to each of a batch of them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax.sharding import Mesh

from boxopt_jax._api.arrays import as_array, with_names
from boxopt_jax._api.curves import labelled
from boxopt_jax._api.curves.blocks import fit_apart, fit_shared, in_order
from boxopt_jax._api.curves.forms import Curves
from boxopt_jax._api.curves.model import Model, check_model
from boxopt_jax._api.fit_request import FitRequest, check_loss, checked
from boxopt_jax._api.request import Request, checked_count
from boxopt_jax._core import names
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._engine import eager
from boxopt_jax._fit.inputs import Options
from boxopt_jax._fit.losses import LOSSES
from boxopt_jax._tracing.leaves import PyTree

_PER_FIT = ("x", "p0", "bounds")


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
    per_fit: str | tuple[str, ...] = (),
    groups: Any = None,
    shared: Any = (),
    sigma_x: Any = None,
    priors: Mapping[Any, tuple[Any, Any]] | None = None,
) -> Fit:
    """Fit `model(x, params)` to `y` inside a box, with error bars.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. The arguments that are not listed here are
    those of `least_squares` and `minimize`.

    Args:
        model: `model(x, params)` returns the prediction of one fit's `y`. It must be a pure JAX
            function.
        x: Whatever the model needs besides the parameters, such as times. All fits share it,
            unless `per_fit` or `groups` says otherwise. For a `DataArray` as `y`, one of its
            coordinates, or the name of one.
        y: Anything that NumPy takes. Axes in front of the model's output are a batch, with one fit
            each. Masked points are left out. A complex value counts as two real ones. A list of
            curves of different lengths, with such a list as `x`, is one fit for each.
        p0: The start, as `x0` of `minimize`, but its whole numbers are fitted too, unless the model
            needs them whole. Or a JAX function `p0(x, y)` that makes it from one fit's own data, in
            which the mean of the other points stands in for those left out. A pandas `Series`
            with names as its index is a dict.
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
        per_fit: `"x"`, `"p0"`, `"bounds"` or a tuple of them. Each of their leaves, scalars aside,
            then has the batch's axes in front. With `"x"`, the last axis of `y` holds the points.
        groups: A label for each row of `x`, `y` and `sigma`, as in a long table. There is one fit
            for each label, in sorted order. A group that is too short or holds NaN fails alone.
            A data frame gives one fit for each combination of its columns' labels.
        shared: The parameters that all fits have in common: a name, several names, positions, or
            a pytree of booleans. This makes one global fit. The result is shaped as any batch,
            with the shared values repeated. `fun` is each curve's own; `dof`, `reduced_chi2`,
            `aic`, `bic`, the counts and the status are those of the whole.
        sigma_x: The standard deviations of `x`, for a pointwise model. Each point gets a shift δ,
            and the cost gains ½ Σ (δ / `sigma_x`)². A zero makes that x exact.

    Returns:
        A `Fit`, whose arrays have the batch's axes in front. A failure is reported in its
        `status`, not raised.

    Raises:
        TypeError: For an argument of the wrong kind, or a model in SciPy's style.
        ValueError: For a mistake in shapes, values, bounds or options that is visible in Python.
    """
    request = Request.of(model, locals())
    check_model(model)
    f_scale, own = check_loss(loss, f_scale, list(LOSSES)), _checked_per_fit(per_fit)
    if nan_policy not in ("propagate", "omit"):
        raise ValueError(f'nan_policy must be "propagate" or "omit", not {nan_policy!r}.')
    if chunk_size is not None:
        checked_count("chunk_size", chunk_size, 1)
    is_global = names.picks_any(shared)
    inner = _for_each_curve(request, confidence) if is_global else request
    options = Options(inner.plan(), loss, bool(absolute_sigma), ad_mode, nan_policy == "omit")
    if type(x) is list and any(item is None for item in x):  # a gap, as NaN is
        x = as_array(x, "x") if all(n is None or np.isscalar(n) for n in x) else x
    x, cube = labelled.Cube.of(x, y, "x" in own) if groups is None else (x, None)
    if cube is not None:
        y, sigma, sigma_x = cube.y, cube.aligned(sigma, "sigma"), cube.aligned(sigma_x, "sigma_x")
        p0 = cube.aligned(p0, "p0", cube.batch_ndim) if "p0" in own else p0
        bounds = cube.aligned(bounds, "bounds", cube.batch_ndim) if "bounds" in own else bounds
    traced = Model(FitRequest(inner, bounds, f_scale, confidence, priors), options)
    curves = Curves(traced, x, y, sigma, sigma_x, own, groups, is_global)
    blocks, members, labels = with_names(curves.arranged, p0)

    how = {"chunk_size": chunk_size, "mesh": mesh, "progress": progress, "name": "curve_fit"}
    places = names.chosen(shared, blocks[0].programs.layout, "shared") if is_global else ()
    if not blocks[0].shape:  # one fit
        job, arrays = blocks[0].prepare([])
        if is_global or progress:  # it takes the caps and the bar, which the fits of a batch lack
            job = dataclasses.replace(job, options=options._replace(plan=request.plan(progress)))
            arrays = arrays._replace(limits=request.limits(job.programs.layout.size))
        return checked(eager.solve(job, arrays))
    if places and all(blocks[0].shape):
        fits = fit_shared(blocks, places, request, how)
    else:
        fits = fit_apart(blocks, how)
    if members is not None or places:
        fits = in_order(fits, members, on_host=chunk_size is not None)
    labels = labels if cube is None else cube.labels(len(blocks[0].shape))
    return checked(fits if labels is None else dataclasses.replace(fits, _labels=labels))


def _checked_per_fit(per_fit: Any) -> set[str]:
    given = per_fit if isinstance(per_fit, list | tuple | set | frozenset) else [per_fit]
    if per_fit is not None and not all(isinstance(own, str) and own in _PER_FIT for own in given):
        raise ValueError(
            f'per_fit must be "x", "p0", "bounds" or a tuple of them, not {per_fit!r}. `sigma` and '
            "`sigma_x` need no mention: they broadcast to y."
        )
    return set(given) - {None}


def _for_each_curve(request: Request, confidence: Any) -> Request:
    """The options of a curve's refits in a global fit. The caps belong to the whole."""
    reasons = {
        "confidence": "each limit of each curve would refit all curves. Use `stderr`",
        "constraints": "they would tie the curves together. Use bounds, or change the parameters",
        "equalities": "they would tie the curves together. Compute a tied parameter in the model",
        "callback": "it has no one x to be shown. Use `history` or `progress`",
    }
    for name, reason in reasons.items():
        if (confidence if name == "confidence" else getattr(request, name)) is not None:
            raise ValueError(f"shared cannot be combined with {name}: {reason}.")
    return dataclasses.replace(request, max_iter=None, max_evals=None)
