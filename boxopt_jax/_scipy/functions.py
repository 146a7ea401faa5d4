"""The user's `fun` and `jac`, and the test of whether JAX may trace them."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from boxopt_jax._tracing.program import Program, trace

# Functions that were seen to compute with JAX and to keep nothing.
_vetted: weakref.WeakSet[Any] = weakref.WeakSet()


class Functions:
    """An objective in one form, whichever of SciPy's it came in. Counts its calls."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...]) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function of (x, *args), not a {type(fun).__name__}.")
        # For jac=True, SciPy hands a custom method a cache around the function, which no tracer
        # can pass.
        if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
            fun, jac = fun.fun, True  # type: ignore[attr-defined]
        self.fun, self.jac, self.args = fun, jac, args
        self.has_gradient = jac is True or callable(jac)
        self.calls = 0

    def __call__(self, x: Any, args: tuple[Any, ...]) -> tuple[Any, Any]:
        """The value, and the gradient or None. Each function gets its own copy of x to spoil."""
        self.calls += 1
        output = self.fun(x.copy(), *args)
        if self.jac is not True:
            return output, self.jac(x.copy(), *args) if self.has_gradient else None
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(
                f"With jac=True, fun must return (value, gradient), not a {type(output).__name__}."
            )
        return output[0], output[1]


def traced(functions: Functions, x: Any) -> tuple[Program, list[Any]] | None:
    """The value and gradient as a program with its parameters, or None if only the host will do.

    The trace is new on every call, because a SciPy user may have changed anything that the
    function reads. An equal program finds the code that was compiled before.
    """

    def value_and_gradient(x: Any, args: tuple[Any, ...]) -> tuple[Any, Any]:
        value, gradient = functions(x, args)
        value = jnp.asarray(value).reshape(())
        if not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError("The value is no real number.")
        return value, None if gradient is None else jnp.asarray(gradient, float).reshape(x.shape)

    def call(function: Any, inputs: Any, args: tuple[Any, ...], _: None) -> tuple[Any, Any]:
        if functions.has_gradient:
            return function(*inputs, args)
        (value, _), gradient = jax.value_and_grad(function, has_aux=True)(*inputs, args)
        return value, gradient

    # Code written for NumPy fails on a JAX array in any number of ways. A fault of the function's
    # own shows again on the host.
    with contextlib.suppress(Exception):
        if _is_pure_jax(functions, x):
            inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype)]
            program, parameters = trace(call, value_and_gradient, inputs, functions.args, None)
            return program, parameters
    return None


def _is_pure_jax(functions: Functions, x: Any) -> bool:
    """Try the function on a concrete array, so that no tracer ends up in a list that it keeps."""
    identity = getattr(functions.fun, "__func__", functions.fun)
    with contextlib.suppress(TypeError):  # no hash, or no weak reference
        if identity in _vetted:
            return True
    for _ in range(2):  # a first call may fill caches
        before = len(jax.live_arrays())
        if not isinstance(functions(jax.device_put(x), functions.args)[0], jax.Array):
            return False
        if len(jax.live_arrays()) <= before:
            with contextlib.suppress(TypeError):
                _vetted.add(identity)
            return True
    return False
