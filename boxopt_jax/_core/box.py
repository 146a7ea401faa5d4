"""Bounds as users write them, and their match with the leaves of the parameters."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._core.layout import as_parameters
from boxopt_jax._core.trees import exportable
from boxopt_jax._tracing.leaves import PyTree, broadcasts, is_array, is_float, is_numeric, is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    """The set lower ≤ x ≤ upper. A pytree, so its bounds may be traced, batched or differentiated.

    Each side is None, a scalar, or a pytree prefix of x whose leaves broadcast to the leaves of
    x. A dict may name only the bounded parameters. `lower == upper` fixes a variable. A bound
    that the dtype of its leaf cannot hold is rounded towards the inside.

    Attributes:
        lower: The lower bounds. None or −inf means no bound.
        upper: The upper bounds. None or +inf means no bound.
    """

    lower: PyTree = None
    upper: PyTree = None

    @classmethod
    def from_pairs(cls, pairs: Iterable[Any]) -> "Box":
        """The box of a vector, from one `(low, high)` pair per variable. None means no bound."""
        rows = list(pairs)
        for index, pair in enumerate(rows):
            if not hasattr(pair, "__len__") or getattr(pair, "ndim", 1) == 0 or len(pair) != 2:
                raise ValueError(f"bounds[{index}] must be a (low, high) pair, not {pair!r}.")
        return cls(_stack([r[0] for r in rows], -np.inf), _stack([r[1] for r in rows], np.inf))

    def project(self, x: PyTree) -> PyTree:
        """The point of the box that is nearest to `x`. Float leaves keep their dtypes."""
        leaves, treedef = jax.tree.flatten(x := as_parameters(x, "x"))
        pairs = zip(leaves, leaf_bounds(self, x, "x"), strict=True)
        inside = [leaf if sides is None else jnp.clip(leaf, *sides) for leaf, sides in pairs]
        return jax.tree.unflatten(treedef, inside)

    def contains(self, x: PyTree) -> Array:
        """Whether every float leaf of `x` is inside the box, as a boolean scalar."""
        x = as_parameters(x, "x")
        inside = jnp.asarray(True)
        for leaf, sides in zip(jax.tree.leaves(x), leaf_bounds(self, x, "x", False), strict=True):
            if sides is not None:
                inside &= jnp.all((sides.lower <= leaf) & (leaf <= sides.upper))
        return inside


exportable(Box, static=())


class Sides(NamedTuple):
    """The bounds of one leaf, in its dtype. They broadcast to its shape."""

    lower: Any
    upper: Any


def leaf_bounds(
    box: Box, x: PyTree, name: str = "x0", round_python_floats: bool = True
) -> list[Sides | None]:
    """The checked bounds of each leaf of `x`, or None for a leaf that is not of a float type.

    Without `round_python_floats`, a Python float stands for the nearest value of the leaf's
    dtype, as it does in JAX's own comparisons.
    """
    lowers = _spread(box.lower, x, "lower", name, -np.inf)
    uppers = _spread(box.upper, x, "upper", name, np.inf)
    bounds: list[Sides | None] = []
    for (path, leaf), *sides in zip(jax.tree.leaves_with_path(x), lowers, uppers, strict=True):
        if not is_float(leaf):
            bounds.append(None)
            continue
        where, dtype = name + jax.tree_util.keystr(path), jnp.result_type(leaf)
        if not round_python_floats:
            sides = [np.asarray(side, dtype) if type(side) is float else side for side in sides]
        lower = _checked(sides[0], "lower", np.shape(leaf), where)
        upper = _checked(sides[1], "upper", np.shape(leaf), where)
        if not is_traced(lower, upper):
            _check_order(lower, upper, where)
        with jax.numpy_dtype_promotion("standard"):
            bounds.append(_round_inwards(lower, upper, dtype))
    return bounds


def _stack(entries: Any, missing: float) -> Any:
    """A nested list of numbers and Nones as an array."""
    if isinstance(entries, list | tuple):
        rows = [_stack(entry, missing) for entry in entries]
        return jnp.asarray(rows) if is_traced(*rows) else np.asarray(rows)
    return missing if entries is None else entries


def children(node: PyTree) -> dict[Any, PyTree]:
    """The children of a pytree node, by key, attribute name or position."""
    found = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {
        next((getattr(key, a) for a in ("key", "name", "idx") if hasattr(key, a)), key): child
        for (key,), child in found
    }


def _spread(side: PyTree, x: PyTree, which: str, where: str, missing: float) -> list[Any]:
    """One bound for each leaf of `x`, from a prefix of it."""
    leaves = jax.tree.leaves(x)
    if side is None or not any(map(is_float, leaves)):
        return [missing] * len(leaves)
    if is_numeric(side):
        return [side] * len(leaves)
    if is_numeric(x) and isinstance(side, list | tuple):
        return [_stack(side, missing)]
    if is_array(x) and x.ndim and isinstance(side, Mapping):
        if not all(isinstance(key, int) and -len(x) <= key < len(x) for key in side):
            raise ValueError(
                f"bounds names {list(side)}, but {where} is an array of shape {x.shape}, whose "
                "entries have positions and no names. Use those, or bx.Box(lower, upper)."
            )
        return [_stack([side.get(k, side.get(k - len(x))) for k in range(len(x))], missing)]
    if is_numeric(x) or jax.tree_util.all_leaves([side]):
        raise TypeError(
            f"bounds: the {which} bound of {where} is a {type(side).__name__}. Give None, a "
            f"number, an array, or a pytree with the structure of {where}."
        )
    given, wanted = children(side), children(x)
    if isinstance(side, list | tuple) and isinstance(x, list | tuple) and len(side) == len(x):
        given = dict(zip(wanted, side, strict=True))
    elif not isinstance(side, Mapping) and given.keys() != wanted.keys():
        raise ValueError(
            f"bounds: the {which} bound of {where} has the entries {list(given)}, but {where} has "
            f"{list(wanted)}. Give one entry for each, or a dict that names the bounded ones."
        )
    for key in given:
        if key not in wanted:
            raise ValueError(
                f"bounds: the {which} bound names {key!r}, which {where} does not have. Use one "
                f"of {list(wanted)}."
            )
    return [
        bound
        for key, child in wanted.items()
        for bound in _spread(given.get(key), child, which, f"{where}[{key!r}]", missing)
    ]


def _checked(bound: Any, which: str, shape: tuple[int, ...], where: str) -> Any:
    """One side of one leaf, as a NumPy array unless it is traced."""
    bound = bound if is_traced(bound) else np.asarray(bound)
    if not is_array(bound) or jnp.iscomplexobj(bound):
        raise TypeError(f"bounds: the {which} bound of {where} must hold real numbers.")
    if bound.shape == (1,):  # scipy.optimize.Bounds stores a scalar this way
        bound = bound.reshape(())
    if not broadcasts(bound.shape, shape):
        raise ValueError(
            f"bounds: the {which} bound of {where} has shape {bound.shape}, which does not "
            f"broadcast to its shape {shape}. Give a scalar or an array of that shape."
        )
    if is_traced(bound):
        return bound if is_float(bound) else bound.astype(float)
    bound = bound.astype(np.float64)
    if np.isnan(bound).any():
        raise ValueError(
            f"bounds: the {which} bound of {where} is NaN. For no bound, use None or an infinity."
        )
    return bound


def _check_order(lower: np.ndarray, upper: np.ndarray, where: str) -> None:
    lower, upper = np.broadcast_arrays(lower, upper)
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        index = tuple(np.argwhere(empty)[0].tolist())
        raise ValueError(
            f"bounds: no value of {where}{list(index) or ''} lies between the lower bound "
            f"{lower[index]} and the upper bound {upper[index]}. Make lower <= upper; equal finite "
            "bounds fix a variable."
        )


def _round_inwards(lower: Any, upper: Any, dtype: Any) -> Sides:
    """Cast both sides without letting the box grow, unless it then holds no number at all."""
    near_lower, inner_lower = _cast(lower, dtype, np.inf)
    near_upper, inner_upper = _cast(upper, dtype, -np.inf)
    if near_lower is inner_lower and near_upper is inner_upper:
        return Sides(near_lower, near_upper)
    xp = jnp if is_traced(lower, upper) else np
    too_thin = (inner_lower > inner_upper) & (lower <= upper)
    return Sides(
        xp.where(too_thin, near_lower, inner_lower), xp.where(too_thin, near_lower, inner_upper)
    )


def _cast(bound: Any, dtype: Any, inside: float) -> tuple[Any, Any]:
    """The nearest value of `dtype`, and the nearest that is not outside the bound."""
    with np.errstate(over="ignore"):
        near = bound.astype(dtype)
    if jnp.promote_types(bound.dtype, dtype) == dtype and is_traced(bound):
        return near, near
    if not is_traced(bound):
        exact = near.astype(np.float64)
        outside = exact < bound if inside > 0 else exact > bound
        if not outside.any():
            return near, near
        return near, np.where(outside, np.nextafter(near, np.asarray(inside, dtype)), near)
    # XLA may drop a cast there and back, but not a reduction of precision.
    info = jnp.finfo(dtype)
    exact = jax.lax.reduce_precision(bound, info.nexp, info.nmant)
    outside = exact < bound if inside > 0 else exact > bound
    fixed = jax.lax.stop_gradient(near)
    neighbour = jnp.nextafter(fixed, jnp.asarray(inside, dtype))
    slope = jnp.where(jnp.isfinite(fixed), near - fixed, 0)  # zero, with the bound's derivative
    return near, jnp.where(outside, neighbour + slope, near)


def as_box(bounds: Any, x: PyTree) -> Box:
    """A `Box` from any accepted spelling of `bounds`."""
    if bounds is None or isinstance(bounds, Box):
        return bounds or Box()
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Box(bounds.lb, bounds.ub)
    if isinstance(bounds, Mapping):
        return Box(_side(bounds, 0, "bounds"), _side(bounds, 1, "bounds"))
    if not (isinstance(bounds, list | tuple) or (is_array(bounds) and bounds.ndim > 0)):
        raise TypeError(
            f"bounds: a {type(bounds).__name__} is not accepted. Use bx.Box(lower, upper), whose "
            "sides may be dicts, a dict of (lower, upper) pairs, or a list of them."
        )
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(x) if is_float(leaf))
    in_pairs = all(map(_is_pair, bounds)) or getattr(bounds, "shape", ())[1:] == (2,)
    if len(bounds) == 2 and in_pairs and size == 2:
        (a, b), (c, d) = bounds
        raise ValueError(
            "bounds: two pairs for two variables can be read both ways. Write "
            f"bx.Box(lower=[{a}, {b}], upper=[{c}, {d}]) for (lower, upper), or "
            f"bx.Box.from_pairs([({a}, {b}), ({c}, {d})]) for one (low, high) pair per variable."
        )
    if len(bounds) == 2 and not (in_pairs and is_array(x) and x.shape[-1:] != (2,)):
        return Box(bounds[0], bounds[1])
    if len(bounds) != size or not is_array(x):
        raise ValueError(
            f"bounds: got {len(bounds)} entries for the {size} variables of x0. Give one (low, "
            "high) pair for each entry of an array x0, or use bx.Box(lower, upper)."
        )
    box = Box.from_pairs(bounds)
    return Box(box.lower.reshape(x.shape), box.upper.reshape(x.shape))


def _side(pairs: Any, which: int, where: str) -> Any:
    """The lower or the upper bounds, from a dict of pairs that may be nested."""
    if isinstance(pairs, Mapping):
        return {key: _side(own, which, f"{where}[{key!r}]") for key, own in pairs.items()}
    if pairs is None or isinstance(pairs, Box):
        return pairs and (pairs.lower, pairs.upper)[which]
    if not (isinstance(pairs, list | tuple) or np.ndim(pairs)) or len(pairs) != 2:
        raise TypeError(
            f"{where} must be a pair (lower, upper), with None for an open side, not {pairs!r}. Or "
            "use bx.Box(lower, upper), whose sides may be dicts."
        )
    return pairs[which]


def _is_pair(entry: Any) -> bool:
    return (
        isinstance(entry, list | tuple)
        and len(entry) == 2
        and all(end is None or (is_numeric(end) and np.ndim(end) == 0) for end in entry)
    )
