"""Objectives that run as plain Python, called from the compiled solver.

The compiled code holds only a ticket, so all such objectives of one size share it. It may call
from a thread that lacks the caller's 64-bit setting, where JAX would cut floats to 32 bits, so
they cross as pairs of 32-bit words.
"""

import contextlib
import contextvars
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._scipy.differences import Differences
from boxopt_jax._scipy.functions import Functions
from boxopt_jax._tracing.program import Program, trace

_tickets = itertools.count()
_serving: dict[int, "Host"] = {}


class Host:
    """Evaluates one objective for the length of one solve."""

    def __init__(self, functions: Functions, differences: Differences) -> None:
        self._functions, self._differences = functions, differences
        self._context = contextvars.copy_context()  # holds NumPy's error state
        self._error: BaseException | None = None
        self.gradients = 0

    @contextlib.contextmanager
    def serving(self, size: int) -> Iterator[tuple[Program, list[Any]]]:
        """A program that calls this objective, and its parameters."""
        ticket = next(_tickets)
        _serving[ticket] = self
        try:
            inputs = [jax.ShapeDtypeStruct((size,), np.float64)]
            yield trace(_call, _through_host, inputs, np.uint32(ticket), None)
        finally:
            del _serving[ticket]

    def raise_error(self) -> None:
        """Raise what the objective raised, if anything."""
        if self._error is not None:
            raise self._error

    def answer(self, x: np.ndarray) -> np.ndarray:
        """The value followed by the gradient. After an exception, −∞, which ends the run."""
        if self._error is None:
            try:
                with jax.enable_x64(True):
                    return self._context.copy().run(self._evaluate, x)
            except BaseException as error:  # JAX would replace it with one of its own
                self._error = error
        return np.append(-np.inf, np.zeros_like(x))

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        self.gradients += 1
        value, gradient = self._functions(x, self._functions.args)
        value = _scalar(value)
        if self._functions.has_gradient:
            gradient = np.ravel(gradient)
            if gradient.shape != x.shape:
                raise ValueError(
                    f"jac must give one slope for each of the {x.size} variables, not "
                    f"{gradient.size}."
                )
        elif np.isfinite(value):
            eps = float(np.finfo(value.dtype).eps)
            gradient = self._differences.gradient(self._value, x, float(value), eps)
        else:
            gradient = np.zeros_like(x)
        return np.append(value, gradient).astype(np.float64)

    def _value(self, x: np.ndarray) -> float:
        return float(_scalar(self._functions(x, self._functions.args)[0]))


def _scalar(value: Any) -> np.ndarray:
    if (
        isinstance(value, tuple)
        or np.size(value) != 1
        or np.asarray(value).dtype.kind not in "fiub"
    ):
        raise ValueError(
            f"fun must return one real scalar, not {value!r}. For (value, gradient) pass jac=True."
        )
    value = np.asarray(value).reshape(())
    return value if value.dtype == np.float32 else value.astype(np.float64)


def _answer(words: Any, ticket: Any) -> np.ndarray:
    x = np.array(words).view(np.float64).ravel()
    return _serving[int(np.asarray(ticket))].answer(x).view(np.uint32).reshape(-1, 2)


@jax.custom_jvp
def _through_host(x: Array, ticket: Array) -> tuple[Array, Array]:
    like = jax.ShapeDtypeStruct((len(x) + 1, 2), jnp.uint32)
    words = lax.bitcast_convert_type(x, jnp.uint32)
    words = jax.pure_callback(_answer, like, words, ticket, vmap_method="sequential")
    answer = lax.bitcast_convert_type(words, jnp.float64)
    return answer[0], answer[1:]


@_through_host.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    """Makes the solver take differences of gradients. The bit casts alone would claim zero."""
    raise TypeError("An objective on the host has no second derivatives.")


def _call(function: Any, inputs: Any, ticket: Array, _: None) -> tuple[Array, Array]:
    return function(*inputs, ticket)
