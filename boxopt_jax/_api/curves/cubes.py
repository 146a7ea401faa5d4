"""Curves of one length, in an array whose first axes are the batch."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from boxopt_jax._api import precision
from boxopt_jax._api.arrays import as_start, with_floats
from boxopt_jax._api.batches.axes import Batch
from boxopt_jax._api.curves import curve_data, x_errors
from boxopt_jax._api.curves.model import Block, Given, Model, makes_starts
from boxopt_jax._core.box import Box
from boxopt_jax._fit.inputs import Arrays, Programs
from boxopt_jax._fit.observations import Observations
from boxopt_jax._tracing.leaves import PyTree, Shape, is_float


def own_starts(p0: Any, per_fit: set[str], batch: Shape) -> Batch:
    """With its leaves as columns, if `per_fit` names it."""
    if "p0" not in per_fit or p0 is None or makes_starts(p0):
        return Batch.common(p0)
    return Batch.by_fit(as_start(p0, "p0"), batch, "p0")


def own_bounds(bounds: Any, per_fit: set[str], batch: Shape) -> Batch:
    """The same for the bounds."""
    if "bounds" not in per_fit:
        return Batch.common(bounds)
    is_scipys = hasattr(bounds, "lb") and hasattr(bounds, "ub")
    return Batch.by_fit(Box(bounds.lb, bounds.ub) if is_scipys else bounds, batch, "bounds")


def from_cube(
    model: Model, x: PyTree, data: Observations, sigma_x: Any, p0: Any, per_fit: set[str]
) -> Block:
    """Only the model's output shows how many axes of y belong to one fit.

    A start that differs between fits must know that first, so each number is tried in turn.
    """
    y, own_x = data.y, "x" in per_fit
    if (own_x or sigma_x is not None) and not y.ndim:
        raise ValueError("y is a scalar, but needs an axis for the points.")
    least = min(1, y.ndim)
    most = y.ndim if not own_x and (makes_starts(p0) or "p0" in per_fit) else least

    def examine(x: PyTree) -> _Examined:
        errors = []
        for ndim in range(least, most + 1):
            try:
                return _examined(model, x, data, sigma_x, p0, per_fit, ndim)
            except (TypeError, ValueError, IndexError) as error:
                errors.append(error)
        raise errors[0]

    x, model, given, data, shape, found = with_floats(examine, x, "x")
    batch, omit_nan = y.shape[: y.ndim - len(shape)], model.options.omit_nan
    if not own_x:
        x, masks = curve_data.close_gaps(x, shape, omit_nan)
        given, data = given._replace(x=Batch.common(x)), data._replace(masks=(*data.masks, *masks))
        found = model.examine(given, y, len(shape)) if masks else found
    if "bounds" in per_fit:
        given = given._replace(bounds=own_bounds(model.fit.bounds, per_fit, batch))
    check(model, x, data, shape)
    curve_data.warn_of_likely_mistakes(data, shape, found[0].main.shapes[0].dtype)
    has_gaps = own_x and (omit_nan or any(map(np.ma.is_masked, jax.tree.leaves(x))))
    return model.block(given, data, shape, found, has_gaps)


class _Examined(NamedTuple):
    x: PyTree
    model: Model
    given: Given  # without bounds that differ between fits
    data: Observations
    shape: Shape  # of one fit's y
    found: tuple[Programs, Arrays]


def _examined(
    model: Model, x: PyTree, data: Observations, sigma_x: Any, p0: Any, per_fit: set[str], ndim: int
) -> _Examined:
    y, own_x = data.y, "x" in per_fit
    batch = y.shape[: y.ndim - ndim]
    if sigma_x is not None:
        deviations, places = x_errors.deviations(x, sigma_x, y.shape, len(batch) * own_x)
        model = dataclasses.replace(model, shifted=places)
        data = data._replace(sigma_x=tuple(deviations))
    given = Given(
        Batch.by_fit(jax.tree.map(_filled, x), batch, "x") if own_x else Batch.common(x),
        own_starts(p0, per_fit, batch),
        Batch.common(None if "bounds" in per_fit else model.fit.bounds),
    )
    found = model.examine(given, y, ndim)
    shape = curve_data.points_shape(found[0].main.shapes[0].shape, given.x.example(), y.shape)
    if len(shape) != ndim and (given.x.columns or given.p0.columns or ("p0" in per_fit and shape)):
        raise ValueError(
            f"per_fit: the model returns shape {shape}, so y of shape {y.shape} is a batch of "
            f"shape {y.shape[: y.ndim - len(shape)]}, but {' and '.join(sorted(per_fit))} of "
            f"shape {jax.tree.map(np.shape, x if own_x else p0)} must have that in front."
        )
    return _Examined(x, model, given, data, shape, found)


def check(model: Model, x: PyTree, data: Observations, shape: Shape) -> None:
    """Raise for a mistake in the values, and warn if float32 cannot hold them."""
    curve_data.check_values(data, shape, model.options.loss == "poisson", model.options.omit_nan)
    precision.check_rounding(list(filter(is_float, jax.tree.leaves(x))), "x")
    precision.check_rounding(data.y, "y")


def _filled(leaf: Any) -> Any:
    if not np.ma.isMaskedArray(leaf):
        return leaf
    return leaf.filled(np.nan if is_float(leaf) else 0)
