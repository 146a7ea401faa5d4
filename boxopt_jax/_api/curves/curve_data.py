"""The data of `curve_fit`: checked, and divided into what each fit has and what all share."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._api.arrays import as_array, unmasked
from boxopt_jax._api.batches.axes import Batch, array_module
from boxopt_jax._core.advice import warn
from boxopt_jax._fit.observations import Observations, compared_dtype
from boxopt_jax._tracing import compiling
from boxopt_jax._tracing.leaves import (
    PyTree,
    Shape,
    broadcasts,
    held_dtype,
    is_array,
    is_float,
    is_traced,
    is_visible,
    native,
)

_PIECE = 2**22  # values that a check reads at a time, so that a memory map stays on its disk
_ASYMMETRY = 1e-3  # between two correlations, beyond what rounding in float32 explains


def observe(y: Any, sigma: Any) -> Observations:
    """The observations of all fits, with the batch's axes."""
    y, mask = unmasked(as_array(y, "y"))
    if sigma is None:
        return Observations(y, masks=() if mask is None else (mask,))
    sigma, own_mask = unmasked(as_array(sigma, "sigma"))
    if jnp.iscomplexobj(sigma):
        raise TypeError("sigma must be real. For complex data it holds for both parts.")
    if broadcasts(sigma.shape, y.shape):
        return Observations(y, sigma, masks=tuple(m for m in (mask, own_mask) if m is not None))
    if y.ndim and sigma.shape == y.shape[-1:] * 2:
        return Observations(y, noise=sigma, masks=() if mask is None else (mask,))
    raise ValueError(
        f"sigma has shape {sigma.shape}, which does not broadcast to the shape {y.shape} of y. "
        "Give one standard deviation for all points or for each, or their covariance matrix."
    )


def points_shape(predicted: Shape, x: PyTree, y: Shape) -> Shape:
    """The shape of one fit's data, from that of the model's output."""
    if not predicted and hasattr(x, "shape") and y[max(0, len(y) - x.ndim) :] == x.shape:
        predicted = x.shape  # a constant holds at every x
    if len(predicted) > len(y) or y[len(y) - len(predicted) :] != predicted:
        advice = "any axes in front of it are a batch, with one fit each."
        if [k for k in y if k != 1] == [k for k in predicted if k != 1]:
            advice = "flatten the column among x and y, with `.ravel()`."
        raise ValueError(
            f"y has shape {y}, but the model returns shape {predicted}. y must end with that "
            f"shape; {advice}"
        )
    if 0 in predicted:
        raise ValueError(f"y has shape {y}, so there are no usable points to fit.")
    return predicted


def close_gaps(x: PyTree, shape: Shape, omit_nan: bool) -> tuple[PyTree, tuple[Any, ...]]:
    """x with harmless values where it is masked or omitted, and masks for the points there."""
    masks = []

    def close(leaf: Any) -> Any:
        leaf, gaps = unmasked(leaf)
        if not shape or not is_array(leaf):
            return leaf
        xp = jnp if is_traced(leaf) else np
        if omit_nan and is_float(leaf):
            gaps = xp.isnan(leaf) if gaps is None else gaps | np.isnan(leaf)
        if gaps is None or not (is_traced(gaps) or gaps.any()):
            return leaf
        # The points lie along the last axes, as in SciPy, or the first, as in a design matrix.
        extra = leaf.ndim - len(shape)
        if extra >= 0 and leaf.shape[extra:] == shape:
            axes = tuple(range(extra, leaf.ndim))
        elif leaf.shape[: len(shape)] == shape:
            axes = tuple(range(len(shape)))
        else:
            return leaf
        masks.append(xp.any(gaps, tuple(a for a in range(leaf.ndim) if a not in axes)))
        stand_in = xp.max(xp.where(gaps, -np.inf, leaf), axes, keepdims=True)
        return xp.where(gaps, stand_in, leaf).astype(leaf.dtype)

    return jax.tree.map(close, x), tuple(masks)


def check_values(data: Observations, shape: Shape, counts: bool, omit_nan: bool) -> None:
    """Raise for a mistake in the values, as far as Python can see them."""
    if data.noise is not None:
        _check_noise(data.noise, shape)
    masks = data.masks if all(map(is_visible, data.masks)) else None
    if masks is None or not data.y.size:
        return
    gaps = [*masks, *[data.y] * (omit_nan and is_visible(data.y))]
    if data.sigma is not None and is_visible(data.sigma) and not _least(data.sigma) > 0:
        if not omit_nan or is_visible(data.y):
            where = _first(lambda sigma: sigma <= 0, data.sigma, gaps)
        else:  # a point's y may yet prove to be NaN
            where = None
        if where is not None:
            raise ValueError(
                f"sigma must be positive, but is {where}. Mask the points that should not count, "
                'or for counts with empty bins use loss="poisson".'
            )
    if not is_visible(data.y):
        return
    if counts and not _least(data.y) >= 0 and (where := _first(lambda y: y < 0, data.y, masks)):
        raise ValueError(
            f'With loss="poisson", y must be counts, which are never negative, but is {where}. '
            "Put a background into the model instead of subtracting it."
        )
    if gaps and _first(lambda y: np.ones(y.shape, bool), data.y, gaps) is None:
        raise ValueError("There are no usable points to fit: all of them are masked or NaN.")


def warn_of_likely_mistakes(data: Observations, shape: Shape, predicted: Any) -> None:
    """For data that have a meaning, but hardly the one that was meant."""
    if predicted.kind == "c" and not jnp.iscomplexobj(data.y):
        warn(
            "The model is complex and y is not, so its imaginary part is fitted to zero. Return "
            "its real part or its modulus, or give a complex y."
        )
    sigma = data.sigma
    if sigma is not None and sigma.shape == data.y.shape == 2 * shape and len(shape) == 1:
        is_symmetric = is_visible(sigma) and np.array_equal(sigma, np.asarray(sigma).T)
        if is_symmetric and np.ptp(np.asarray(sigma)) > 0:
            warn(
                f"sigma has the shape {sigma.shape} of y, so it is taken as standard deviations, "
                "but it is symmetric like a covariance matrix. If it is one, map curve_fit over "
                "the curves with jax.vmap."
            )


def _least(array: Any) -> Any:
    return np.fmin.reduce(np.asarray(array), axis=None)


def _first(holds: Any, array: Any, gaps: Any) -> str | None:
    """The first value that `holds`, and its place. A gap is where a mask is true, or y is NaN."""
    array, *gaps = np.broadcast_arrays(*map(np.asarray, (array, *gaps)))
    for prefix, rows in _pieces(array.shape):
        found = np.asarray(holds(array[*prefix, rows]))
        for gap in (gap[*prefix, rows] for gap in gaps):
            found = found & ~(gap if gap.dtype == bool else np.isnan(gap))
        if found.any():
            index = [int(k) for k in np.unravel_index(np.argmax(found), found.shape)]
            index = [*prefix, index[0] + rows.start, *index[1:]] if index else []
            return f"{array[*index, ...]}" + f" at index {index}" * bool(index)
    return None


def _pieces(shape: Shape) -> Iterator[tuple[Shape, Any]]:
    """Leading indices and a slice, which together select a bounded part of an array."""
    if not shape:
        yield (), ...
        return
    axis = next(a for a in range(len(shape)) if np.prod(shape[a + 1 :]) <= _PIECE)
    step = _PIECE // int(np.prod(shape[axis + 1 :]))
    for prefix in np.ndindex(shape[:axis]):
        yield from ((prefix, slice(first, first + step)) for first in range(0, shape[axis], step))


def _check_noise(noise: Any, shape: Shape) -> None:
    if len(shape) != 1:
        raise ValueError(
            f"sigma of shape {noise.shape} is a covariance matrix, which needs a model that "
            f"returns a vector, not shape {shape}."
        )
    if not is_visible(noise):
        return
    noise = np.asarray(noise, float)
    sizes = np.sqrt(np.abs(np.diagonal(noise)))
    if np.any(np.abs(noise - noise.T) > _ASYMMETRY * np.outer(sizes, sizes)):
        raise ValueError("sigma is a covariance matrix, so it must be symmetric.")
    try:
        np.linalg.cholesky(noise)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "sigma is a covariance matrix, so it must be positive definite."
        ) from error


def by_fit(data: Observations, ndim: int, predicted: Any) -> tuple[Batch, list[Any]]:
    """The observations as a batch, and the dtype to which each column is yet to be cast, or None.

    `ndim` is the number of axes of one fit's y, and `predicted` the model's dtype. y gets the
    dtype in which it is compared, so that all its kinds share their compiled code.
    """
    own_dtype = held_dtype(data.y.dtype)
    is_double = own_dtype == predicted == np.float64
    dtype = own_dtype if is_double else compared_dtype(own_dtype, predicted)
    batch = data.y.shape[: data.y.ndim - ndim]
    leaves, treedef = jax.tree.flatten(data)
    shared: list[Any] = []
    columns, dtypes = [], []
    for index, leaf in enumerate(leaves):
        cast = dtype if index == 0 and own_dtype != dtype else None
        own = max(0, leaf.ndim - ndim) if leaf is not data.noise else 0
        if batch and (leaf is data.y or set(leaf.shape[:own]) - {1}):
            whole, xp = (*batch, *leaf.shape[own:]), array_module(leaf)
            columns.append(leaf if leaf.shape == whole else xp.broadcast_to(leaf, whole))
            shared.append(None)
            dtypes.append(cast)
        else:
            one = native(leaf.reshape(leaf.shape[own:]))
            if cast is not None:
                one = np.asarray(one, cast) if compiling.is_eager(one) else one.astype(cast)
            shared.append(one)
    return Batch(treedef, shared, columns, len(batch)), dtypes
