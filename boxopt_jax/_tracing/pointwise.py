"""Which axes an operation leaves alone, and so whether a model is pointwise.

A model is pointwise if each value of its output depends on its own point alone. The points lie
along the axis that has their number as its size. Every operation must keep that axis whole, and
move no data along it. One that is not known here counts as mixing the points.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from boxopt_jax._tracing import branches, structure
from boxopt_jax._tracing.leaves import is_traced

SPREAD, MIXED = -1, -2  # see `origins`
_ELEMENTWISE = branches.ELEMENTWISE | {
    "bessel_i0e", "bessel_i1e", "bitcast_convert_type", "ceil", "clamp", "complex", "conj", "eq_to",
    "floor", "imag", "le_to", "lt_to", "nextafter", "polygamma", "real", "reduce_precision",
    "regularized_incomplete_beta", "rem", "round", "shift_left", "shift_right_arithmetic",
    "polynomial", "shift_right_logical", "xor", "zeta", "device_put", "name", "pvary",
}  # fmt: skip
_BLOCKS = frozenset({"dynamic_slice", "dynamic_update_slice", "pad", "slice", "split", "tile"})
# Each works along the axes that this parameter names, or drops them.
_ALONG = {"concatenate": "dimension", "rev": "dimensions", "sort": "dimension"}
_ALONG |= dict.fromkeys(("cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum"), "axis")
_DROPS = {"squeeze": "dimensions", "unstack": "axis", "argmax": "axes", "argmin": "axes"}
_DROPS |= {f"reduce_{kind}": "axes" for kind in ("and", "max", "min", "or", "prod", "sum")}
_CALLS = frozenset({
    "checkpoint", "closed_call", "cond", "custom_jvp_call", "custom_vjp_call", "jit", "remat2",
    "scan", "while",
})  # fmt: skip


def mixing(jaxpr: Any, size: int, inputs: Iterable[Any] | None = None) -> str | None:
    """The first operation that mixes `size` points, among those that follow from these `inputs`."""
    tracked = None if inputs is None else set(inputs)
    for eqn in jaxpr.eqns:
        follows = [tracked is None or (_is_variable(a) and a in tracked) for a in eqn.invars]
        if tracked is not None and not any(follows):
            continue
        if tracked is not None:
            tracked.update(eqn.outvars)
        name, inner = eqn.primitive.name, list(core.jaxprs_in_params(eqn.params))
        if name not in _CALLS:
            found = None if _keeps_points(eqn, size) else name
        elif eqn.params.get("length") == size and not all(_axes(v, size) for v in eqn.outvars):
            found = "a recursion over the points"
        else:
            is_plain = name == "jit" and tracked is not None
            own = [v for v, f in zip(inner[0].invars, follows, strict=False) if f]
            found = next(
                filter(None, (mixing(j, size, own if is_plain else None) for j in inner)), None
            )
        if found:
            return found
    return None


def _is_variable(atom: Any) -> bool:
    return isinstance(atom, core.Var)


def _axes(atom: Any, size: int) -> list[int]:
    return [axis for axis, own in enumerate(getattr(atom.aval, "shape", ())) if own == size]


def _keeps_points(eqn: Any, size: int) -> bool:
    name, options = eqn.primitive.name, eqn.params
    taken, made = ([_axes(atom, size) for atom in atoms] for atoms in (eqn.invars, eqn.outvars))
    if not any(taken) and not any(made):
        return True
    if any(len(axes) > 1 for axes in taken) or any(len(axes) != 1 for axes in made):
        return False
    axis = made[0][0]
    if name == "iota":
        return axis != options["dimension"]
    if name == "gather" and any(taken):  # a table may be read at each point, but no other point
        return not taken[0] or taken[0][0] not in options["dimension_numbers"].start_index_map
    if type(options.get("_prim")).__name__ == "SearchSorted":  # one operation in newer JAX
        return not taken[0]
    if name.startswith("scatter"):
        return axis not in options["dimension_numbers"].scatter_dims_to_operand_dims
    found = [origins(eqn, place)[axis] for place in range(len(taken))]
    return bool(taken) and found == [axes[0] if axes else SPREAD for axes in taken]


def origins(eqn: Any, place: int) -> list[int]:
    """For each axis of the result, the axis of this operand that runs along it, entry by entry.

    That is `SPREAD` if the operand is the same all along it, and otherwise `MIXED`.
    """
    name, options = eqn.primitive.name, eqn.params
    own, shape = eqn.invars[place].aval.shape, eqn.outvars[0].aval.shape
    axes, same = range(len(shape)), len(own) == len(shape)
    found: dict[int, int] = {}  # the others are `rest`
    rest = MIXED
    if name == "broadcast_in_dim" or (name in _ELEMENTWISE and (same or not own)):
        pairs = enumerate(options.get("broadcast_dimensions", range(len(own))))
        found, rest = {axis: k for k, axis in pairs if own[k] == shape[axis]}, SPREAD
    elif name == "dot_general":
        summed, batch = (pair[place] for pair in options["dimension_numbers"])
        free = [axis for axis in range(len(own)) if axis not in (*summed, *batch)]
        first = len(shape) - len(free) if place else len(batch)
        found, rest = dict([*enumerate(batch), *enumerate(free, first)]), SPREAD
    elif name in _BLOCKS and not own:  # an index, or the value to pad with
        rest = SPREAD
    elif name in _BLOCKS or name in _ALONG:
        along = np.atleast_1d(options.get(_ALONG.get(name), ()))
        widths = options.get("padding_config", [()] * len(shape))
        found = {a: a for a in axes if own[a] == shape[a] and a not in along and not any(widths[a])}
    elif name in _DROPS:
        dropped = np.atleast_1d(options[_DROPS[name]])
        found = dict(enumerate(axis for axis in range(len(own)) if axis not in dropped))
    elif name == "stack":
        found = {axis + (axis >= options["axis"]): axis for axis in range(len(own))}
    elif name == "transpose":
        found = dict(enumerate(options["permutation"]))
    elif name == "reshape" and options["dimensions"] is None:
        places = {(math.prod(own[:k]), size): k for k, size in enumerate(own) if size > 1}
        found = {a: places.get((math.prod(shape[:a]), shape[a]), MIXED) for a in axes}
    elif name == "gather" and place == 0:
        numbers = options["dimension_numbers"]
        gone = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        kept = zip(numbers.offset_dims, (k for k in range(len(own)) if k not in gone), strict=True)
        found = {axis: k for axis, k in kept if own[k] == shape[axis]}
    return [found.get(axis, rest) for axis in axes]


def numbers(jaxpr: Any, size: int, arrays: Sequence[Any]) -> list[Any] | None:
    """What a program computes with, besides its `size` points. None if an array tells them apart.

    If that is the same for two sizes, the program does not depend on the number of points.
    """
    found: list[Any] = []
    for eqn in structure.equations(jaxpr):
        trips = eqn.params.get("length")
        found += [eqn.primitive.name, None if trips == size else trips]
        literals = [atom.val for atom in eqn.invars if not _is_variable(atom)]
        arrays = [*arrays, *literals, *getattr(eqn.params.get("jaxpr"), "consts", ())]
    for array in arrays:
        if is_traced(array) or not isinstance(getattr(array, "dtype", np.dtype(int)), np.dtype):
            continue
        values = np.asarray(array)
        if size in values.shape:
            rows = np.moveaxis(values, values.shape.index(size), 0)
            if np.any(rows != rows[0]):
                return None
            values = rows[0]
        found.append(values.tobytes())
    return found
