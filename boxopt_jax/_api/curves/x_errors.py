"""`sigma_x`: which coordinates of x are uncertain, and how a shift of those reaches the model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._api.arrays import as_array, is_sequence_of_numbers, unmasked
from boxopt_jax._api.batches.axes import array_module
from boxopt_jax._core.box import children
from boxopt_jax._tracing.leaves import PyTree, broadcasts, is_array, is_float, is_visible

_LISTED = 9  # entries in a message, since a list may have one for each point


class Shifted(NamedTuple):
    """A leaf of x that holds uncertain coordinates."""

    leaf: int  # its place among the leaves
    coordinates: int | None  # their number; None for a vector
    by_columns: bool  # whether they are those of a design matrix, and not SciPy's rows


def deviations(x: PyTree, sigma_x: Any, y: tuple[int, ...], own: int) -> tuple[list[Any], Any]:
    """Each uncertain coordinate's deviations, which broadcast to `y`; and where they are in x.

    The leaves of x have `own` axes of the batch in front.
    """
    found, places, points = [], [], y[-1]
    leaves = zip(jax.tree.leaves(x), _spread(sigma_x, x), strict=True)
    for index, (leaf, given) in enumerate(leaves):
        shape: Any = np.shape(leaf)[own:] if is_array(leaf) else ()
        has_points = is_float(leaf) and len(shape) in (1, 2) and points in shape
        if given is None or not (has_points or np.ndim(given)):
            continue
        sigma = _checked(given)
        by_columns = len(shape) == 2 and shape[1] != points
        count = shape[by_columns] if len(shape) == 2 else None
        if count and sigma.shape == (count,) and count != points and not by_columns:
            sigma = sigma[:, None]
        if not has_points or not broadcasts(sigma.shape, (*y[:-1], *shape)):
            raise ValueError(
                f"sigma_x has shape {sigma.shape}, which does not fit x of shape {np.shape(leaf)} "
                f"and y of shape {y}. Give one standard deviation for all x, or one for each."
            )
        places.append(Shifted(index, count, by_columns))
        if count is None:
            found.append(sigma)
        else:
            whole = array_module(sigma).broadcast_to(sigma, (*sigma.shape[:-2], *shape))
            found += [whole[..., k] if by_columns else whole[..., k, :] for k in range(count)]
    if not found:
        raise ValueError(
            f"sigma_x needs an x of floats with one entry for each of the {points} points, but x "
            f"has shape {jax.tree.map(np.shape, x)}."
        )
    return found, tuple(places)


def _spread(sigma: Any, x: PyTree) -> list[Any]:
    """One entry for each leaf of x, from a prefix of it."""
    count = len(jax.tree.leaves(x))
    is_nested = isinstance(sigma, Mapping | list | tuple) or hasattr(type(sigma), "columns")
    if not is_nested or jax.tree_util.all_leaves([x]):
        if count > 1 and np.ndim(sigma) > 1:
            raise ValueError(f"sigma_x has shape {np.shape(sigma)}, but x has {count} arrays.")
        return [sigma] * count
    wanted = children(x)
    given = dict(enumerate(sigma)) if isinstance(sigma, list | tuple) else dict(sigma.items())
    if isinstance(sigma, list | tuple) and len(sigma) == len(wanted):
        given = dict(zip(wanted, sigma, strict=True))
    elif not given.keys() <= wanted.keys() or is_sequence_of_numbers(sigma):
        raise ValueError(
            f"sigma_x has the entries {list(given)[:_LISTED]}, but x has {list(wanted)}."
        )
    return [own for key, child in wanted.items() for own in _spread(given.get(key), child)]


def _checked(given: Any) -> Any:
    sigma, mask = unmasked(as_array(given, "sigma_x"))
    if jnp.iscomplexobj(sigma):
        raise TypeError("sigma_x must be real.")
    sigma = sigma if mask is None else np.where(mask, np.nan, sigma)
    if is_visible(sigma) and (wrong := (np.asarray(sigma) < 0) | np.isinf(sigma)).any():
        raise ValueError(
            f"sigma_x must be zero or more, and finite, but is {np.asarray(sigma)[wrong].flat[0]}. "
            "A zero makes that x exact."
        )
    return sigma


def shift(x: PyTree, places: tuple[Shifted, ...], shifts: jax.Array) -> PyTree:
    """x, with a row of `shifts` added to each uncertain coordinate."""
    (leaves, treedef), first = jax.tree.flatten(x), 0
    for index, count, by_columns in places:
        own = shifts[first] if count is None else shifts[first : first + count]
        leaves[index] = leaves[index] + (own.T if by_columns else own)
        first += count or 1
    return jax.tree.unflatten(treedef, leaves)
