"""Lets the compiled solver ask Python for values, always on the thread that called `minimize`.

XLA may make a callback from one of its own threads. There the user's thread-local state is
missing, and JAX code can deadlock. Such a callback only notes its point. The step is then dropped,
and is taken again once the answer is known.

The compiled code holds only a ticket, so all problems of one size share it. Floats cross as pairs
of 32-bit words, since a thread that lacks the 64-bit setting would cut them short.
"""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

_tickets = itertools.count()
_serving: dict[int, "Host"] = {}


class Host:
    """Answers for `evaluate(x)`, a table whose rows each hold a value and then its gradient."""

    def __init__(self, evaluate: Callable[[np.ndarray], np.ndarray]) -> None:
        self.ticket = np.uint32(next(_tickets))
        self._evaluate = evaluate
        self._thread = threading.get_ident()
        self._x64, self._device = jax.enable_x64.value, jax.default_device.value
        self._answers: dict[bytes, np.ndarray] = {}
        self._wanted: np.ndarray | None = None
        self._error: BaseException | None = None

    def complete(self, work: Callable[[], T]) -> T:
        """The result of `work`, a pure piece of the solver, once it has had all its answers."""
        while True:
            with self._as_solver():
                result = jax.block_until_ready(work())
            if self._error is not None:
                raise self._error
            if self._wanted is None:
                self._answers = dict(list(self._answers.items())[-1:])
                return result
            x, self._wanted = self._wanted, None
            self._answers[x.tobytes()] = self._evaluate(x)

    def answer(self, x: np.ndarray) -> np.ndarray | None:
        """The table at x, or None if this step is to be dropped."""
        key = x.tobytes()
        if key not in self._answers and self._wanted is None and self._error is None:
            if threading.get_ident() != self._thread:
                self._wanted = x
                return None
            try:
                with jax.enable_x64(self._x64), jax.default_device(self._device):
                    self._answers[key] = self._evaluate(x)
            except BaseException as error:  # JAX would replace it with one of its own
                self._error = error
        return self._answers.get(key)

    @contextlib.contextmanager
    def _as_solver(self) -> Iterator[None]:
        _serving[int(self.ticket)] = self
        try:
            with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
                yield
        finally:
            del _serving[int(self.ticket)]


def _answer(rows: int, words: Any, ticket: Any) -> np.ndarray:
    x = np.array(words).view(np.float64).ravel()
    table = _serving[int(np.asarray(ticket))].answer(x)
    if table is None:  # a value of −∞ ends every search at once
        table = np.zeros((rows, len(x) + 1))
        table[0, 0] = -np.inf
    return np.ascontiguousarray(table).view(np.uint32).reshape(rows, -1, 2)


@functools.cache
def _callback(rows: int) -> Callable[..., np.ndarray]:
    """One object for each shape, so that equal programs compare as equal."""
    return functools.partial(_answer, rows)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def ask(rows: int, x: Array, ticket: Array) -> Array:
    """The table of the host that holds this ticket, from inside compiled code."""
    like = jax.ShapeDtypeStruct((rows, len(x) + 1, 2), jnp.uint32)
    words = lax.bitcast_convert_type(x, jnp.uint32)
    words = jax.pure_callback(_callback(rows), like, words, ticket, vmap_method="sequential")
    return lax.bitcast_convert_type(words, jnp.float64)


@ask.defjvp
def _refuse(rows: int, primals: Any, tangents: Any) -> Any:
    """Makes the solver take differences of gradients. The bit casts alone would claim zero."""
    raise TypeError("A function on the host has no second derivatives.")
