"""Curves of any lengths, in a long table, as blocks of one width each."""

import dataclasses
from typing import Any

import jax
import numpy as np

from boxopt_jax._api.arrays import with_floats
from boxopt_jax._api.batches.axes import Batch, array_module
from boxopt_jax._api.curves import cubes, curve_data, x_errors
from boxopt_jax._api.curves.groups import Groups
from boxopt_jax._api.curves.model import Block, Given, Model
from boxopt_jax._fit.observations import Observations
from boxopt_jax._tracing.leaves import PyTree, is_array, is_visible


def from_table(
    model: Model,
    x: PyTree,
    data: Observations,
    sigma_x: Any,
    p0: Any,
    per_fit: set[str],
    groups: Groups,
) -> tuple[list[Block], np.ndarray]:
    """The blocks, and the groups in the order in which those hold them."""
    y, count = data.y, len(groups.lengths)
    if data.noise is not None:
        raise ValueError(
            f"sigma has shape {data.noise.shape}, but with groups or lists it must hold a standard "
            f"deviation for each row of y, of shape {y.shape}."
        )
    if not len(y):
        raise ValueError(f"y has shape {y.shape}, so there are no usable points to fit.")
    starts = cubes.own_starts(groups.aligned(p0) if "p0" in per_fit else p0, per_fit, (count,))
    sides = groups.aligned(model.fit.bounds) if "bounds" in per_fit else model.fit.bounds
    bounds = cubes.own_bounds(sides, per_fit, (count,))
    longest = np.argmax(groups.lengths, keepdims=True)

    def given(x: PyTree, members: np.ndarray, rows: np.ndarray) -> tuple[Given, Any]:
        like = jax.ShapeDtypeStruct((*rows.shape, *y.shape[1:]), y.dtype.newbyteorder("="))
        return Given(_by_group(x, len(y), rows), starts.take(members), bounds.take(members)), like

    def examine(x: PyTree) -> tuple[PyTree, Model, Observations]:
        own = model
        deviations: Any = ()
        x, masks = curve_data.close_gaps(x, y.shape[:1], model.options.omit_nan)
        if sigma_x is not None:
            deviations, places = x_errors.deviations(x, sigma_x, y.shape[:1], 0)
            own = dataclasses.replace(model, shifted=places)
        own.examine(*given(x, longest, groups.rows(longest, False)[0]), y.ndim)
        masks = tuple(mask.reshape(-1, *[1] * (y.ndim - 1)) for mask in masks)
        return x, own, data._replace(masks=(*data.masks, *masks), sigma_x=tuple(deviations))

    x, model, data = with_floats(examine, x, "x")
    cubes.check(model, x, data, y.shape)
    may_pad = np.ptp(groups.lengths) > 0
    may_pad = may_pad and model.is_pointwise(lambda n: given(x, longest, np.zeros((1, n), int)))

    def block(members: np.ndarray) -> Block:
        rows, padding = groups.rows(members, may_pad)
        own, like = given(x, members, rows)
        found = model.examine(own, like, y.ndim)
        predicted = found[0].main.shapes[0]
        if predicted.shape not in ((), like.shape[1:]):
            raise ValueError(
                f"For a group whose y has shape {like.shape[1:]}, the model returns shape "
                f"{predicted.shape}."
            )
        cube = jax.tree.map(lambda leaf: _gathered(leaf, y.shape, rows), data)
        if padding is not None:
            cube = cube._replace(padding=padding.reshape(*rows.shape, *[1] * (y.ndim - 1)))
        curve_data.warn_of_likely_mistakes(cube._replace(sigma=None), like.shape, predicted.dtype)
        return model.block(own, cube, like.shape[1:], found, gaps=False)

    parts = groups.blocks(may_pad)
    return list(map(block, parts)), np.concatenate(parts)


def _host(array: Any) -> Any:
    return np.asarray(array) if is_visible(array) else array


def _gathered(leaf: Any, shape: tuple[int, ...], rows: np.ndarray) -> Any:
    """What broadcasts to the table's y, for a block's."""
    has_rows = leaf.ndim == len(shape) and leaf.shape[0] == shape[0]
    return _host(leaf)[rows] if has_rows else leaf


def _by_group(x: PyTree, count: int, rows: np.ndarray) -> Batch:
    """The rows lie along the first axis of a leaf, or else along its last, as in SciPy."""
    leaves, treedef = jax.tree.flatten(x)
    common, columns = [], []
    for leaf in leaves:
        has_rows = is_array(leaf) and leaf.ndim and count in (leaf.shape[0], leaf.shape[-1])
        common.append(None if has_rows else leaf)
        if has_rows and leaf.shape[0] == count:
            columns.append(_host(leaf)[rows])
        elif has_rows:
            columns.append(array_module(_host(leaf)).moveaxis(_host(leaf)[..., rows], -2, 0))
    if not columns and any(map(np.ndim, leaves)):
        raise ValueError(
            f"x has shape {jax.tree.map(np.shape, x)}, but y has {count} rows. Give an x for each."
        )
    return Batch(treedef, common, columns, 1)
