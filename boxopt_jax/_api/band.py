"""What a picture of a fit shows: the points, a smooth curve, and its confidence band."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._api import confidence as levels
from boxopt_jax._api.arrays import as_array, with_floats
from boxopt_jax._api.curve_data import observe
from boxopt_jax._api.curve_fit import check_model
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.layout import Layout
from boxopt_jax._engine.uncertainty import linearize

_GRID = 400  # points of a curve, besides those of the data
_SAME = 1e-4  # of the largest prediction: the difference that rounding may explain


class Curve(NamedTuple):
    """Real vectors. Gaps in the data are NaN."""

    name: str  # of the part of complex data, and else empty
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None
    bars: np.ndarray | None  # sigma, on the scale of the noise
    residuals: np.ndarray
    grid: np.ndarray
    curve: np.ndarray
    margin: np.ndarray  # half the width of the band


def curves(
    model: Callable[..., Any], x: Any, y: Any, fit: Fit, sigma: Any, confidence: float
) -> tuple[list[Curve], bool]:
    """One curve, or two for complex data; and whether `x` is their abscissa."""
    check_model(model)
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be what bx.curve_fit returned, not a {type(fit).__name__}.")
    if np.ndim(fit.status):
        raise ValueError(
            f"fit holds a batch of shape {np.shape(fit.status)}. Draw one of them: y[index] with "
            "jax.tree.map(lambda a: a[index], fit)."
        )
    quantile = float(levels.quantile(levels.quantiles(confidence), fit.dof))
    data = observe(y, sigma)
    y = np.asarray(data.y) * 1.0
    for mask in data.masks:
        y = np.where(mask, np.nan, y)
    sigma = data.sigma if data.noise is None else np.sqrt(np.diagonal(data.noise))
    sigma = None if sigma is None else np.broadcast_to(sigma, y.shape).ravel()

    def predict(x: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        x = jax.tree.map(lambda a: a.filled(np.nan) if np.ma.isMaskedArray(a) else a, x)
        return x, *_predict(model, x, fit)

    x, at_points, errors = with_floats(predict, x, "x")
    if at_points.shape[1:] not in (y.shape, ()):
        raise ValueError(f"y has shape {y.shape}, but the model returns {at_points.shape[1:]}.")
    has_abscissa = y.ndim == 1 and getattr(x, "shape", None) == y.shape
    places = np.asarray(as_array(x, "x"), float) if has_abscissa else np.arange(y.size)
    at_points, errors = (_rows(part, y.size) for part in (at_points, errors))
    bars = sigma
    if sigma is not None and data.noise is None:
        # The variances of the curve over those of the data add up to the number of parameters.
        # So they show the scale of a sigma of which only the ratios have counted.
        used = np.isfinite(y.ravel()) & np.isfinite(sigma)
        squares, count = np.sum((errors / sigma)[:, used] ** 2), len(errors) * used.sum() - fit.dof
        bars = sigma * np.sqrt(squares / count) if squares > 0 and count > 0 else sigma
    known = np.flatnonzero(np.isfinite(places))
    order = known[np.argsort(places[known])]
    grid, curve, errors = places[order], at_points[:, order], errors[:, order]
    if has_abscissa and len(grid):
        # A model may hold only at the points that it was fitted to, as a recursion does.
        with contextlib.suppress(TypeError, ValueError, IndexError):
            fine = _refined(grid)
            values, spread = (_rows(part, len(fine)) for part in _predict(model, fine, fit))
            gap = np.abs(values[:, np.searchsorted(fine, grid)] - curve)
            if np.all(gap <= _SAME * np.abs(curve).max()):
                grid, curve, errors = fine, values, spread

    parts = {"": y} if len(curve) == 1 else {", real part": y.real, ", imaginary part": y.imag}
    return [
        Curve(
            name, places, own.ravel(), sigma, bars, own.ravel() - at, grid, line, quantile * error
        )
        for (name, own), at, line, error in zip(
            parts.items(), at_points, curve, errors, strict=True
        )
    ], has_abscissa


def _rows(parts: np.ndarray, size: int) -> np.ndarray:
    return np.broadcast_to(parts.reshape(len(parts), -1), (len(parts), size))


def _refined(places: np.ndarray) -> np.ndarray:
    """Sorted places with more between them, on a linear and on a logarithmic axis."""
    first, last = places[0], places[-1]
    spacings: list[Any] = [np.linspace, np.geomspace] if first > 0 else [np.linspace]
    return np.unique(np.concatenate([places, *(space(first, last, _GRID) for space in spacings)]))


def _predict(model: Callable[..., Any], x: Any, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The prediction and its standard error, behind an axis for the parts of a complex number."""
    layout, floats, others = Layout.of(fit.x)

    def predict(flat: jax.Array) -> jax.Array:
        own = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, x)
        values = jnp.asarray(model(own, layout.tree(layout.unflatten(flat), others)))
        return jnp.stack([values.real, values.imag] if jnp.iscomplexobj(values) else [values])

    @jax.jit
    def with_columns(flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, push = linearize(predict, flat)
        return values, jax.vmap(push, out_axes=-1)(jnp.eye(len(flat), dtype=flat.dtype))

    flat = layout.flatten(floats, np.result_type(np.float32, *layout.dtypes))
    if fit.covariance is None:
        values = np.asarray(predict(flat), float)
        return values, np.full(values.shape, np.nan)
    values, columns = (np.asarray(part, float) for part in with_columns(flat))
    covariance = np.asarray(fit.covariance, float)
    unknown = np.isinf(np.diagonal(covariance))
    variance = np.sum((columns @ np.where(unknown, 0, covariance)) * columns, axis=-1)
    return values, np.where(columns[..., unknown].any(-1), np.nan, np.sqrt(np.maximum(variance, 0)))
