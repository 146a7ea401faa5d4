"""JAX code as a program with exact derivatives, where that is the function that the user wrote."""

import contextlib
import functools
import gc
import types
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._scipy.functions import Function, Sample
from boxopt_jax._tracing.program import Program, trace
from boxopt_jax._tracing.structure import equations

_ROUNDINGS = 100  # by which two orders of the same operations may differ


class Compiled(NamedTuple):
    """A program from x to the values and their Jacobian."""

    program: Program
    parameters: list[Any]
    x64: bool  # the setting under which it was traced, and must run

    def __call__(self, x: np.ndarray) -> Sample:
        with jax.enable_x64(self.x64):
            output = _run(self.program, x, self.parameters)
        return Sample(x, *(np.array(part, np.float64) for part in output))


@functools.partial(jax.jit, static_argnums=0)
def _run(program: Program, x: jax.Array, parameters: list[Any]) -> Any:
    return program([x], parameters)


def compile_function(function: Function, first: Sample) -> Compiled | None:
    """The function as a program that agrees with its `first` call, or None.

    Float64 is tried first, and then the user's own precision.
    """
    if not function.is_jax or isinstance(function.jac, str) or _keeps_arrays(function, first.x):
        return None
    own = bool(jax.enable_x64.value)
    for x64 in dict.fromkeys([True, own]):
        # The first call went well, so an error here comes from the tracer or from the precision.
        with contextlib.suppress(Exception):
            with jax.enable_x64(x64):
                compiled = _trace(function, first.x, x64)
                if x64 != own and _draws(compiled, first.x):
                    continue
            if agrees(compiled(first.x), first, function.eps):
                return compiled
    return None


def agrees(traced: Sample, called: Sample, eps: float, size: float = 0.0) -> bool:
    """Whether two values differ by rounding alone, that of terms of this `size` included."""
    assert traced.jacobian is not None
    slopes = np.nan_to_num(np.abs(traced.jacobian), posinf=0)
    rounding = _ROUNDINGS * eps * (slopes @ np.abs(traced.x) + size)
    return bool(np.allclose(traced.values, called.values, rtol=eps**0.5, atol=rounding))


def _trace(function: Function, x: np.ndarray, x64: bool) -> Compiled:
    def values(x: Any, args: tuple[Any, ...]) -> tuple[Any, Any]:
        value, jacobian = function.raw(x, args)
        value = jnp.ravel(jnp.asarray(value))
        return value, (value, jacobian)

    def call(values: Any, inputs: Any, args: tuple[Any, ...], _: None) -> tuple[Any, Any]:
        if function.has_jacobian:
            value, jacobian = values(*inputs, args)[1]
        else:
            jacobian, (value, _) = jax.jacrev(values, has_aux=True)(*inputs, args)
        return value, jnp.asarray(jacobian, float).reshape(len(value), len(x))

    inputs = [jax.ShapeDtypeStruct(x.shape, np.float64 if x64 else np.float32)]
    program, parameters = trace(call, values, inputs, function.args, None)
    return Compiled(program, jax.device_put(parameters), x64)


def _draws(compiled: Compiled, x: np.ndarray) -> bool:
    """Whether it draws random numbers, for which one key gives others in the other precision."""
    jaxpr = _run.trace(compiled.program, x, compiled.parameters).jaxpr.jaxpr
    return any(eqn.primitive.name.startswith("random_") for eqn in equations(jaxpr))


def _keeps_arrays(function: Function, x: np.ndarray) -> bool:
    """Whether the function stores x, a copy of it or its own result, as it would a tracer."""
    made: list[weakref.ref[Any]] = []

    class Watched(np.ndarray):
        def __array_finalize__(self, parent: Any) -> None:
            made.append(weakref.ref(self))

    output = jax.block_until_ready(function.raw(x.view(Watched), function.args))
    made.extend(map(weakref.ref, jax.tree.leaves(output)))
    del output
    jax.device_put(0)  # JAX lets go of the NumPy arrays that it has borrowed at its next transfer
    alive = tuple(array for reference in made if (array := reference()) is not None)
    holders = gc.get_referrers(*alive) if alive else []
    return any(h is not alive and not isinstance(h, types.CellType) for h in holders)
