"""The user's functions, called as SciPy calls them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse


class Sample(NamedTuple):
    """What a function gives at one point, in float64. An objective has one value."""

    x: np.ndarray
    values: np.ndarray  # (m,)
    jacobian: np.ndarray | None  # (m, n)


class Function:
    """An objective or a constraint with its `jac`, if it has one. Counts its calls."""

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...], name: str = "fun") -> None:
        if not callable(fun):
            raise TypeError(f"{name} must be a function of (x, *args), not a {type(fun).__name__}.")
        # For jac=True, SciPy hands a custom method a cache around the function, which no tracer
        # can pass.
        if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", jac) is fun:
            fun, jac = vars(fun)["fun"], True
        self.fun, self.jac, self.args, self.name = fun, jac, args, name
        self.has_jacobian = jac is True or callable(jac)
        self.calls = 0
        self.is_jax = False  # whether the first call answered in JAX arrays alone
        self.eps = float(np.finfo(float).eps)  # of the dtype in which it answered
        self._convert: Callable[[Any], Any] = lambda x: x.copy()  # its own, to spoil

    def first(self, x: np.ndarray) -> Sample:
        """The first call, which shows what kind of code this is."""
        try:
            output = self.raw(x, self.args)
        except (AttributeError, jax.errors.TracerArrayConversionError) as error:
            if isinstance(error, AttributeError) and error.name != "at":
                raise
            self._convert = jnp.array  # it uses x.at, or indexes x inside a loop of JAX's
            output = self.raw(x, self.args)
        sample = self._checked(x, *output)
        leaves = jax.tree.leaves(output)
        self.is_jax = all(isinstance(leaf, jax.Array) for leaf in leaves)
        if np.asarray(output[0]).dtype == np.float32:
            self.eps = float(np.finfo(np.float32).eps)
        return sample

    def __call__(self, x: np.ndarray) -> Sample:
        return self._checked(x, *self.raw(x, self.args))

    def raw(self, x: Any, args: tuple[Any, ...]) -> tuple[Any, Any]:
        """The value, and the derivative or None, as the user's code returns them."""
        self.calls += 1
        output = self.fun(self._convert(x), *args)
        if self.jac is not True:
            return output, self.jac(self._convert(x), *args) if self.has_jacobian else None
        if not isinstance(output, tuple | list | np.ndarray) or len(output) < 2:
            raise TypeError(
                f"With jac=True, fun must return (value, gradient), not a {type(output).__name__}."
            )
        return output[0], output[1]

    def _checked(self, x: np.ndarray, value: Any, jacobian: Any) -> Sample:
        if self.name == "fun" and isinstance(value, np.complexfloating):  # as from np.vdot
            value = np.asarray(value).astype(float)  # with NumPy's warning, as in SciPy
        values = _real(value)
        if self.name == "fun" and (values is None or values.size != 1):
            raise ValueError(
                f"fun must return one real scalar, not {value!r}. The user-provided objective "
                "function must return a scalar value. For (value, gradient) pass jac=True."
            )
        if values is None:
            raise ValueError(f"{self.name} must return real numbers, not {value!r}.")
        if not self.has_jacobian:
            return Sample(x, values, None)
        slopes = _real(jacobian.toarray() if scipy.sparse.issparse(jacobian) else jacobian)
        if slopes is None or slopes.size != values.size * x.size:
            raise ValueError(
                f"The jac of {self.name} must give one slope for each of the {x.size} variables "
                f"and each value, not {jacobian!r}."
            )
        return Sample(x, values, slopes.reshape(values.size, x.size))


def _real(numbers: Any) -> np.ndarray | None:
    """A flat copy in float64, or None if these are no real numbers."""
    try:
        array = np.asarray(numbers)
        if numbers is None or array.dtype.kind in "cSU":
            return None
        return array.astype(np.float64).ravel()
    except (TypeError, ValueError):
        return None
