"""The programs of an eager batch: one for each stage of the method, and one for the results.

They take chunks of one fixed width, of which only the first `count` rows are problems, so they
serve a batch of any size. A stage is compiled once some problem has reached it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._api.batches import cores
from boxopt_jax._core.status import Status
from boxopt_jax._engine.job import Job
from boxopt_jax._tracing.leaves import PyTree

_BLOCK = 64  # rows whose results are made at a time, so that padding costs no more than that many

Inputs = Callable[[list[Any], Any], PyTree]  # of the job, from a row and what all rows share


class Staged:
    """For rows and shared arrays of these types."""

    def __init__(self, job: Job, inputs: Inputs, row: list[Any], shared: PyTree) -> None:
        self._job, self._inputs, self._row, self._shared = job, inputs, row, shared
        self._stages, self._certain, self.work, self.starts = job.stages(
            jax.eval_shape(lambda *both: inputs(*both), row, shared)
        )
        self._programs: dict[tuple[int, int], cores.Portable] = {}

    def prepare(self, width: int, stages: set[int] | None = None) -> bool:
        """Begin to compile these stages, or what all runs need. True if threads may call them."""
        rows = [jax.ShapeDtypeStruct((width, *like.shape), like.dtype) for like in self._row]
        for stage in sorted(stages or {*range(self._certain), self._stages}):
            if (width, stage) not in self._programs:
                state = self._programs[width, 0].types if stage else None
                is_last = stage == self._stages
                function: Any = functools.partial(self._report if is_last else self._resume, stage)
                function.__name__ = "report" if is_last else f"stage_{stage}"  # for profiles
                arguments = rows, self._shared, state, np.int32(0)
                self._programs[width, stage] = cores.Portable(function, *arguments)
        return not self._programs[width, 0].calls_python

    def advance(self, rows: list[Any], shared: PyTree, state: Any, count: int) -> tuple[Any, Any]:
        """Take a chunk as far as the compiled programs go.

        Returns None and its results, or else the stage that it waits for and its state.
        """
        width = len(rows[0])
        while True:
            stage = 0 if state is None else self._next(state[1])
            if (width, stage) not in self._programs:
                return stage, state
            state = self._programs[width, stage](rows, shared, state, np.int32(count))
            if stage == self._stages:
                return None, state

    def _next(self, runs: Any) -> int:
        running = np.asarray(runs.status) == Status.RUNNING
        return int(np.min(np.asarray(runs.stage), where=running, initial=self._stages))

    def _resume(self, stage: int, rows: list[Any], shared: PyTree, state: Any, count: Array) -> Any:
        def one(row: list[Any], state: Any, wanted: Array) -> Any:
            only = stage if self._stages > 1 else None
            return self._job.resume(only, self._inputs(row, shared), state, wanted)

        return jax.vmap(one)(rows, state, jnp.arange(len(rows[0]), dtype=jnp.int32) < count)

    def _report(self, _: int, rows: list[Any], shared: PyTree, state: Any, count: Array) -> Any:
        width = len(rows[0])
        size = min(width, _BLOCK)

        @jax.jit  # so that it is traced once
        def block(first: Array) -> Any:
            cut = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=size)
            report = jax.vmap(lambda row, own: self._job.report(self._inputs(row, shared), *own))
            return report(*jax.tree.map(cut, (rows, state)))

        def write(number: Array, results: Any) -> Any:
            put = functools.partial(
                lax.dynamic_update_slice_in_dim, start_index=number * size, axis=0
            )
            return jax.tree.map(put, results, block(number * size))

        types = jax.eval_shape(block, count)
        blank = jax.tree.map(lambda like: jnp.zeros((width, *like.shape[1:]), like.dtype), types)
        return lax.fori_loop(jnp.int32(0), -(-count // size), write, blank)


@functools.lru_cache(maxsize=32)
def staged(job: Job, inputs: Inputs, types: Any) -> Staged:
    """`types` is the signature of a row and of the shared arrays."""
    treedef, leaves, *_ = types
    return Staged(job, inputs, *treedef.unflatten(leaves))
