"""What a picture of a fit shows: the points, a smooth curve, and its confidence band."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._api.arrays import as_array, with_floats
from boxopt_jax._api.curves.curve_data import observe
from boxopt_jax._api.curves.model import check_model
from boxopt_jax._core.fit import Fit
from boxopt_jax._fit import confidence as levels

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
            f"fit holds a batch of shape {np.shape(fit.status)}. Draw one of them, y[index] with "
            "fit[index], as jax.tree.map(lambda a: a[index], fit) gives it. Or use bx.plot.groups."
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
    is_scaled = sigma is not None and fit._deviation is not None and np.isfinite(fit._deviation)
    bars = sigma * np.asarray(fit._deviation) if is_scaled else sigma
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
    x = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, x)

    def predict(params: Any) -> jax.Array:
        values = jnp.asarray(model(x, params))
        return jnp.stack([values.real, values.imag] if jnp.iscomplexobj(values) else [values])

    found = (predict(fit.x), np.nan) if fit.covariance is None else fit.propagate(predict)
    values, errors = np.broadcast_arrays(*(np.asarray(part, float) for part in found))
    return values, np.where(errors < np.inf, errors, np.nan)
