"""Every core, by threads. JAX takes a CPU for one device, but compiled calls release the GIL."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any, TypeVar

import jax

from boxopt_jax._tracing import structure

T = TypeVar("T")
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


def available() -> int:
    """The number of threads that should call compiled code, under the caller's settings."""
    device = jax.default_device.value or jax.default_backend()
    debugging = any(getattr(jax.config, name) for name in _DEBUGGING)
    if getattr(device, "platform", device) != "cpu" or debugging:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_threads(function: Any, *arguments: Any) -> Callable[..., Any] | None:
    """A jitted function that any thread may call as the caller would, or None if it calls Python.

    JAX's context managers hold in one thread only. So the function is traced and compiled here,
    and all that is left to carry over is the precision to which its arguments are converted.
    Nobody has promised that a callback is safe in threads.
    """
    traced, x64 = function.trace(*arguments), jax.enable_x64.value
    compiled = _compiled(_Traced(traced), jax.default_device.value)
    if compiled is None:
        return None

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(x64):
            return compiled(*arguments)

    return call


class _Traced:
    """Equal for two traces if JAX's own cache gave both the same jaxpr."""

    def __init__(self, traced: Any) -> None:
        self.traced = traced

    def __hash__(self) -> int:
        return id(self.traced.jaxpr)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Traced) and self.traced.jaxpr is other.traced.jaxpr


@functools.lru_cache(maxsize=32)
def _compiled(key: _Traced, device: Any) -> Any:
    names = (eqn.primitive.name for eqn in structure.equations(key.traced.jaxpr))
    return None if any("callback" in name for name in names) else key.traced.lower().compile()


def hand_out(
    work: Callable[[int], T], items: Sequence[int], threads: int, done: Callable[[int], Any]
) -> list[T]:
    """`work` on each item, by whichever thread is free. The caller's thread only calls `done`.

    So it can take Ctrl-C at once. After that, or after an error, no further item is begun.
    """
    if threads == 1:
        results = []
        for item in items:
            results.append(work(item))
            done(item)
        return results
    pool = futures.ThreadPoolExecutor(threads, thread_name_prefix="boxopt_jax")
    try:
        pending = {pool.submit(work, item): item for item in items}
        for future in futures.as_completed(pending):
            future.result()
            done(pending[future])
        return [future.result() for future in pending]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
