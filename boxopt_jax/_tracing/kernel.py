"""Compiles a small computation, with its loops, into a single CPU kernel.

XLA runs each fusion as a kernel of its own. On a problem of a few variables, starting these costs
more than their arithmetic, and compiling hundreds of them takes seconds. XLA can emit a whole call
as one function instead, but does so unasked only for the tiniest loops. This module asks for it.

That emitter cannot call a library or another device, and it fails to compile if it has to. So the
request is made only for the operations and sizes that it is known to take.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._compat import platforms, releases, small_call
from boxopt_jax._tracing import logarithms, structure

_DTYPES = ("bool", "int32", "int64", "uint32", "float32", "float64")
_COSTLY = frozenset({"div", "exp", "expm1", "log", "log1p", "logistic", "rsqrt", "sqrt", "tanh"})
_UNROLLED = range(21, 64)  # lengths at which those are slow unless `_apart` steps in
_TILED = 16  # the least side of a matrix at which the emitter's own product with a vector pays
PRIMITIVES = _COSTLY | {
    "cast_mesh_type",
    "cond", "custom_jvp_call", "jit", "optimization_barrier", "platform_index", "scan", "while",
    "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice",
    "dynamic_update_slice", "gather", "iota", "pad", "reshape", "reshard", "rev", "select_n",
    "slice", "split", "squeeze", "stack", "stop_gradient", "transpose", "unstack",
    "argmax", "argmin", "cumsum", "dot_general", "reduce", "reduce_and", "reduce_max",
    "reduce_min", "reduce_or", "reduce_sum",
    "and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "shift_right_logical",
    "xor",
    "abs", "add", "add_any", "ceil", "floor", "integer_pow", "max", "min", "mul", "neg", "rem",
    "round", "sign", "square", "sub",
    "atan", "atan2", "cos", "cosh", "erf", "erfc", "pow", "sin", "sinh", "tan",
}  # fmt: skip


def is_available() -> bool:
    """Whether the code being traced will run on one CPU device, and XLA can emit a kernel."""
    # Outside a shard_map, nothing shows whether the compiler will split an array over devices.
    is_whole = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual
    return jax.default_backend() == "cpu" and is_whole and small_call.is_supported()


def holds(size: int) -> bool:
    """Whether there are kernels, and they take an array of this many elements."""
    return size <= small_call.LARGEST and is_available()


def fits(jaxpr: Any) -> bool:
    """Whether a kernel may hold this computation."""

    def is_small(atom: Any) -> bool:
        shape, dtype = getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None)
        return math.prod(shape) <= small_call.LARGEST and str(dtype) in _DTYPES

    def is_known(eqn: Any) -> bool:
        small = all(map(is_small, [*eqn.invars, *eqn.outvars]))
        small &= structure.multiplications(eqn) <= small_call.LARGEST
        return eqn.primitive.name in PRIMITIVES and small

    inputs_fit = all(is_small(v) and v.aval.size for v in [*jaxpr.constvars, *jaxpr.invars])
    return inputs_fit and not jaxpr.effects and all(map(is_known, structure.equations(jaxpr)))


def call(function: Callable[..., Any], *inputs: Any, otherwise: Any = None) -> Any:
    """`function(*inputs)`, as one kernel if it fits, and else by `otherwise` if that is given.

    Under `vmap` the kernel takes the problems one after another. It has no derivative.
    """
    if not is_available():
        return (otherwise or function)(*inputs)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    if not fits(closed.jaxpr):
        return (otherwise or function)(*inputs)
    original, count, treedef = closed.jaxpr, len(closed.consts), jax.tree.structure(inputs)

    def flat(jaxpr: Any, arrays: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, arrays[:count], *arrays[count:])

    def elsewhere(arrays: list[Array]) -> list[Array]:
        if otherwise is None:
            return flat(original, arrays)
        return jax.tree.leaves(otherwise(*jax.tree.unflatten(treedef, arrays[count:])))

    adapted = functools.partial(flat, structure.rewrite(original, _adapt))
    kernel = platforms.in_turn(adapted, elsewhere, small_call.as_kernel)
    arrays = lax.stop_gradient([*closed.consts, *jax.tree.leaves(inputs)])
    return jax.tree.unflatten(jax.tree.structure(shapes), kernel(arrays))


def _adapt(eqn: Any) -> Any:
    """The equation in a form that suits the emitter."""
    name = eqn.primitive.name
    if name == "dot_general" and not _is_tiled(eqn):
        return structure.replace(eqn, functools.partial(_contract, eqn))
    series = logarithms.SERIES[eqn.primitive] if logarithms.is_slow(eqn) else None
    if name in _COSTLY and eqn.outvars[0].aval.ndim == 1 and eqn.outvars[0].aval.size in _UNROLLED:
        return structure.replace(
            eqn,
            functools.partial(
                _apart, series or functools.partial(eqn.primitive.bind, **eqn.params)
            ),
        )
    return structure.replace(eqn, series) if series else eqn


def _is_tiled(eqn: Any) -> bool:
    """Whether it is a matrix times a vector, which the emitter does five times faster itself."""
    vector, matrix = sorted((atom.aval for atom in eqn.invars), key=lambda aval: aval.ndim)
    result = eqn.outvars[0].aval
    is_plain = vector.dtype == matrix.dtype == result.dtype and result.dtype.kind == "f"
    shaped = (vector.ndim, matrix.ndim, result.ndim) == (1, 2, 1) and min(matrix.shape) >= _TILED
    return is_plain and shaped and not eqn.params["dimension_numbers"][1][0]


def _contract(eqn: Any, *operands: Array) -> Array:
    """A `dot_general` as a plain sum, since XLA would leave it to a library."""
    dimensions, dtype = eqn.params["dimension_numbers"], eqn.outvars[0].aval.dtype

    def arrange(operand: Array, summed: Any, batch: Any) -> tuple[Array, int]:
        own = [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)]
        return lax.transpose(operand.astype(dtype), (*batch, *own, *summed)), len(own)

    (left, rows), (right, columns) = map(arrange, operands, *dimensions)
    first = len(dimensions[1][0])
    middle, last = first + rows, first + rows + columns
    left = lax.expand_dims(left, range(middle, last))
    right = lax.expand_dims(right, range(first, middle))
    return jnp.sum(left * right, tuple(range(last, left.ndim)), dtype)


def _apart(operation: Callable[..., Array], *operands: Array) -> Array:
    """An elementwise operation in a loop of its own, which the compiler then vectorises.

    Where it vectorises only outer loops, the operands get a last axis of one.
    """
    axes = (1,) if releases.VECTORISES_OUTER_LOOPS else ()
    arrays = [lax.optimization_barrier(lax.expand_dims(a, axes)) if a.ndim else a for a in operands]
    return lax.squeeze(lax.optimization_barrier(operation(*arrays)), axes)
