"""The columns of a Jacobian, without the products with zero that forward mode would compute.

A parameter of a model usually acts through one term, such as one line of a spectrum. So each unit
vector is pushed through the linearised program as a patch: the block of an array that is not zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._tracing import structure

_MOST_EQUATIONS = 3000  # over all columns; each column is compiled by itself
_ELEMENTWISE = frozenset({
    "add", "add_any", "convert_element_type", "copy", "div", "mul", "neg", "select_n", "sub",
})  # fmt: skip
# A program with others, such as a loop or a matrix product, is better off pushing all at once.
_CHEAP = _ELEMENTWISE | {
    "broadcast_in_dim", "concatenate", "jit", "pad", "reduce_sum", "reshape", "rev", "slice",
    "split", "squeeze", "stack", "transpose", "unstack",
}  # fmt: skip


class _Patch(NamedTuple):
    """A tangent that is zero outside one block. None stands for one that is zero everywhere."""

    start: tuple[int, ...]
    values: Array

    @property
    def stop(self) -> tuple[int, ...]:
        return tuple(a + size for a, size in zip(self.start, self.values.shape, strict=True))

    def within(self, start: Sequence[int], stop: Sequence[int]) -> "_Patch | None":
        """Its part of a block, with the corner of that block as the origin."""
        first, last = np.maximum(self.start, start), np.minimum(self.stop, stop)
        if np.any(first >= last):
            return None
        corners = ((corner - self.start).astype(int).tolist() for corner in (first, last))
        return _Patch(tuple(map(int, first - start)), lax.slice(self.values, *corners))

    def filling(self, start: Sequence[int], stop: Sequence[int]) -> Array:
        """The array over a block that holds the patch."""
        corners = zip(start, self.start, self.stop, stop, strict=True)
        widths = [(b - a, d - c, 0) for a, b, c, d in corners]
        zero = np.zeros((), self.values.dtype)
        return lax.pad(self.values, zero, widths) if np.any(widths) else self.values


def sparse_columns(push: Callable[[Array], Array], x: Array) -> list[Array] | None:
    """`push` of each unit vector, or None if the program gains nothing from taking them singly."""
    closed = jax.make_jaxpr(push)(x)
    names = [eqn.primitive.name for eqn in structure.equations(closed.jaxpr)]
    if not _CHEAP.issuperset(names) or len(names) * len(x) > _MOST_EQUATIONS:
        return None
    units = [_Patch((k,), jnp.ones(1, x.dtype)) for k in range(len(x))]
    pushed = (structure.interpret(closed, [unit], _apply)[0] for unit in units)
    return [_whole(column, closed.out_avals[0]) for column in pushed]


def _is_tangent(value: Any) -> bool:
    return value is None or isinstance(value, _Patch)


def _whole(value: Any, aval: Any) -> Any:
    if value is None:
        return jnp.zeros(aval.shape, aval.dtype)
    return value.filling([0] * aval.ndim, aval.shape) if isinstance(value, _Patch) else value


def _apply(eqn: Any, operands: list[Any]) -> list[Any]:
    name, tangents = eqn.primitive.name, list(filter(_is_tangent, operands))
    if tangents and all(tangent is None for tangent in tangents):
        return [None] * len(eqn.outvars)
    if tangents and name in _ELEMENTWISE:
        return [_elementwise(eqn, operands)]
    if tangents and len(operands) == 1 and (moved := _move(eqn, operands[0])):
        return moved
    arrays = [_whole(value, atom.aval) for value, atom in zip(operands, eqn.invars, strict=True)]
    results = jax.tree.leaves(eqn.primitive.bind(*arrays, **eqn.params))
    return [_Patch((0,) * result.ndim, result) for result in results] if tangents else results


def _spread(patch: _Patch, own: Sequence[int], shape: Sequence[int], axes: Sequence[int]) -> _Patch:
    """A patch of an array of shape `own`, broadcast to these axes of `shape`."""
    start, sizes = [0] * len(shape), list(shape)
    for k, axis in enumerate(axes):
        if own[k] == shape[axis]:
            start[axis], sizes[axis] = patch.start[k], patch.values.shape[k]
    return _Patch(tuple(start), lax.broadcast_in_dim(patch.values, sizes, tuple(axes)))


def _elementwise(eqn: Any, operands: list[Any]) -> _Patch:
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    patches = {
        k: _spread(value, atom.aval.shape, shape, range(atom.aval.ndim))
        for k, (value, atom) in enumerate(zip(operands, eqn.invars, strict=True))
        if isinstance(value, _Patch)
    }
    if name in ("add", "add_any", "sub") and any(value is None for value in operands):
        ((k, patch),) = patches.items()
        return patch._replace(values=-patch.values) if (name, k) == ("sub", 1) else patch
    start = tuple(map(min, zip(*(patch.start for patch in patches.values()), strict=True)))
    stop = tuple(map(max, zip(*(patch.stop for patch in patches.values()), strict=True)))

    def block(k: int, value: Any) -> Array:
        if k in patches:
            return patches[k].filling(start, stop)
        whole = _whole(value, eqn.invars[k].aval)
        # All columns then share one division.
        whole = 1 / whole if (name, k) == ("div", 1) else whole
        return lax.slice(jnp.broadcast_to(whole, shape), start, stop)

    operation = lax.mul if name == "div" else functools.partial(eqn.primitive.bind, **eqn.params)
    return _Patch(start, operation(*(block(k, value) for k, value in enumerate(operands))))


def _move(eqn: Any, patch: _Patch) -> list[_Patch | None]:
    """The results of an operation on the shape. Empty if they are no patches."""
    name, options = eqn.primitive.name, eqn.params
    own, shape = eqn.invars[0].aval.shape, eqn.outvars[0].aval.shape

    def without(patch: _Patch | None, axes: Sequence[int]) -> _Patch | None:
        if patch is None:
            return None
        start = tuple(a for axis, a in enumerate(patch.start) if axis not in axes)
        is_thin = all(patch.values.shape[axis] == 1 for axis in axes)
        return _Patch(start, (jnp.squeeze if is_thin else jnp.sum)(patch.values, tuple(axes)))

    def part(axis: int, first: int, size: int) -> _Patch | None:
        start, stop = [0] * len(own), list(own)
        start[axis], stop[axis] = first, first + size
        return patch.within(start, stop)

    if name == "broadcast_in_dim":
        return [_spread(patch, own, shape, options["broadcast_dimensions"])]
    if name in ("reduce_sum", "squeeze"):
        return [without(patch, options["axes" if name == "reduce_sum" else "dimensions"])]
    if name == "slice" and set(options["strides"] or ()) <= {1}:
        return [patch.within(options["start_indices"], options["limit_indices"])]
    if name == "split":
        firsts = np.cumsum([0, *options["sizes"]])[:-1]
        return [part(options["axis"], *p) for p in zip(firsts, options["sizes"], strict=True)]
    if name == "unstack":
        axis = options["axis"]
        return [without(part(axis, k, 1), [axis]) for k in range(own[axis])]
    if name == "reshape" and patch.values.size == 1 and options["dimensions"] is None:
        place = np.ravel_multi_index(patch.start, own) if own else 0
        start = tuple(map(int, np.unravel_index(place, shape)))
        return [_Patch(start, patch.values.reshape((1,) * len(shape)))]
    return []
