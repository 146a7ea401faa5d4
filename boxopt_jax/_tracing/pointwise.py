"""Whether a model is pointwise: each value of its output depends on its own point alone.

The points lie along the axis that has their number as its size. A model is pointwise if every
operation keeps that axis whole, and none moves data along it. One that is not known here counts as
mixing the points.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from boxopt_jax._tracing import branches, structure
from boxopt_jax._tracing.leaves import is_traced

_LOCAL = branches.ELEMENTWISE | {
    "bessel_i0e", "bessel_i1e", "bitcast_convert_type", "ceil", "clamp", "complex", "conj", "eq_to",
    "floor", "imag", "le_to", "lt_to", "nextafter", "polygamma", "real", "reduce_precision",
    "regularized_incomplete_beta", "rem", "round", "shift_left", "shift_right_arithmetic",
    "polynomial", "shift_right_logical", "xor", "zeta",
    "broadcast_in_dim", "device_put", "dot_general", "dynamic_slice", "name", "pvary", "slice",
    "split", "squeeze", "stack", "tile", "transpose", "unstack",
    "argmax", "argmin", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod",
    "reduce_sum",
}  # fmt: skip
# Each works along the axes that this parameter names.
_ALONG = {"concatenate": "dimension", "iota": "dimension", "rev": "dimensions", "sort": "dimension"}
_ALONG |= dict.fromkeys(("cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum"), "axis")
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
    if name in _ALONG:
        return axis not in np.atleast_1d(options[_ALONG[name]])
    if not any(taken):  # such as the first rows of a table, which tell the points apart
        return name == "broadcast_in_dim"
    if name == "pad":
        return not any(options["padding_config"][axis])
    if name == "reshape" and taken[0] and options["dimensions"] is None:
        before = math.prod(eqn.invars[0].aval.shape[: taken[0][0]])
        return before == math.prod(eqn.outvars[0].aval.shape[:axis])
    if name == "gather":  # a table may be read at each point, but no point at another
        return not taken[0] or taken[0][0] not in options["dimension_numbers"].start_index_map
    if type(options.get("_prim")).__name__ == "SearchSorted":  # one operation in newer JAX
        return not taken[0]
    if name.startswith("scatter"):
        return axis not in options["dimension_numbers"].scatter_dims_to_operand_dims
    return bool(taken[1]) if name == "dynamic_update_slice" else name in _LOCAL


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
