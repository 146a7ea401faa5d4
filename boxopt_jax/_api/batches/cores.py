"""Every core, by threads. JAX takes a CPU for one device, but compiled calls release the GIL."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any, TypeVar

import jax

from boxopt_jax._tracing import compiling, structure

T = TypeVar("T")
_CGROUP = Path("/sys/fs/cgroup")


def available() -> int:
    """The number of threads that should call compiled code, under the caller's settings."""
    if compiling.platform() != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _quota(_CGROUP))


@functools.cache
def _quota(folder: Path) -> int:
    """The cores' worth of time that a Linux container is given, by either version of cgroups."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0:
                return -(-quota // period)
    return sys.maxsize


class Portable:
    """A function, compiled for such arguments, that any thread may call as the caller would.

    JAX's context managers hold in one thread only. So the function is traced here, and all that
    is left to carry over is the precision to which its arguments are converted.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        traced, self._x64 = jax.jit(function).trace(*arguments), jax.enable_x64.value
        # Nobody has promised that a callback is safe in threads.
        self.calls_python = structure.calls_python(traced.jaxpr)
        self.types = traced.out_info
        self._executable = compiling.in_background(traced.lower())

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(self._x64):
            return self._executable.result()(*arguments)


def hand_out(
    work: Callable[[int], T], items: Sequence[int], threads: int, done: Callable[[int, T], Any]
) -> list[T]:
    """`work` on each item, by whichever thread is free. The caller's thread only calls `done`.

    So it can take Ctrl-C at once. After that, or after an error, no further item is begun.
    """
    if threads == 1:
        results = []
        for item in items:
            results.append(work(item))
            done(item, results[-1])
        return results
    pool = futures.ThreadPoolExecutor(threads, thread_name_prefix="boxopt_jax")
    try:
        pending = {pool.submit(work, item): item for item in items}
        for future in futures.as_completed(pending):
            done(pending[future], future.result())
        return [future.result() for future in pending]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
