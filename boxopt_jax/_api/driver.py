"""Maps a per-problem function over a batch: in chunks, on every core, or over a mesh.

A batch on the host is streamed through compiled code, chunk by chunk. One that is traced, or
already spread over devices, stays where it is and takes a single call.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from boxopt_jax._api import chunks, cores, devices
from boxopt_jax._api.batch_axes import merge
from boxopt_jax._api.devices import Split
from boxopt_jax._api.inputs import checked_count
from boxopt_jax._tracing.leaves import PyTree, is_traced
from boxopt_jax._tracing.program import Program, make_program

Prepare = Callable[[list[Any]], tuple[Callable[..., PyTree], Sequence[Any]]]


def map_batch(
    prepare: Prepare,
    columns: Sequence[Any],
    *,
    batch_ndim: int = 1,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    name: str = "minimize_batch",
) -> PyTree:
    """The outputs of all problems, with the batch's axes in front.

    Args:
        prepare: Takes one problem's row of each column, traced, and returns `(solve, inputs)`.
            The problem's output is `solve(*inputs)`. `prepare` is traced once in every call, so
            it should only check and rearrange, and it may close over anything. `solve` is compiled
            once: it must be hashable, equal from call to call, and close over no arrays.
        columns: Arrays or memory maps whose first `batch_ndim` axes are the batch. Only a chunk
            of each is ever copied, so a broadcast view costs no memory.
        batch_ndim: The number of those axes, at least one.
        chunk_size: As in `minimize_batch`.
        mesh: As in `minimize_batch`.
        progress: As in `minimize_batch`.
        name: The label of the progress bar.
    """
    if chunk_size is not None:
        chunk_size = checked_count("chunk_size", chunk_size, 1)
    shape = tuple(columns[0].shape[:batch_ndim])
    size = math.prod(shape)
    split = devices.split_over(mesh) if mesh is not None else None
    task, shared = _trace(prepare, columns, batch_ndim)
    columns = [chunks.flatten(column, batch_ndim) for column in columns]
    resident = devices.split_of(columns, mesh)
    # Under jit even a constant becomes a tracer.
    traced = is_traced(*columns, *jax.tree.leaves(shared), jax.device_put(0))

    with chunks.counter(size, progress, name) as advance:
        if resident or traced or not size:
            output = _in_place(task, columns, shared, resident or split, chunk_size)
            if progress:
                jax.block_until_ready(output)
                advance(size)
        else:
            output = _streamed(task, columns, shared, split, chunk_size, advance)
    if batch_ndim == 1:
        return output
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), output)


class _Task(NamedTuple):
    """What is done with one row of the columns. Hashable, and holds no arrays."""

    solve: Callable[..., PyTree]
    program: Program  # computes those of its inputs that depend on the row
    treedef: Any  # of the inputs

    def one(self, row: list[Any], shared: Any) -> PyTree:
        constants, known = shared
        return self.solve(*self.treedef.unflatten(merge(known, self.program(row, constants))))


def _trace(prepare: Prepare, columns: Sequence[Any], batch_ndim: int) -> tuple[_Task, Any]:
    """The task, and the arrays that all problems share."""
    found = []

    def varying(row: list[Any]) -> list[Any]:
        solve, inputs = prepare(row)
        leaves, treedef = jax.tree.flatten(tuple(inputs))
        # Known values go around the program, in which a new number would mean a new compilation.
        found.append((solve, treedef, [None if is_traced(leaf) else leaf for leaf in leaves]))
        return list(filter(is_traced, leaves))

    row = [chunks.type_of(column, column.shape[batch_ndim:]) for column in columns]
    # The program runs inside the batch's own mesh, in place of the caller's.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        program, constants = make_program(varying, row)
    solve, treedef, known = found.pop()
    return _Task(solve, program, treedef), (constants, known)


def _in_place(
    task: _Task, columns: list[Any], shared: Any, split: Split | None, chunk_size: int | None
) -> PyTree:
    size = len(columns[0])
    split = split if size else None
    count = split.shares if split else 1
    width = -(-size // count) * count
    rows = [chunks.take_rows(column, 0, width) for column in columns]
    solve = _compiled(task, split, chunk_size and max(1, chunk_size // count))
    output = solve(devices.scatter(rows, split), devices.replicate(shared, split))
    return output if width == size else jax.tree.map(lambda leaf: leaf[:size], output)


def _streamed(
    task: _Task,
    columns: list[Any],
    shared: Any,
    split: Split | None,
    chunk_size: int | None,
    advance: Callable[[int], Any],
) -> PyTree:
    size = len(columns[0])
    solve, shared = _compiled(task, split, None), devices.replicate(shared, split)
    threads = 1 if split else min(cores.available(), size, chunk_size or size)
    width = chunks.width(columns, chunk_size, split.shares if split else 1, threads)
    to_host = chunk_size is not None or (split is not None and split.mesh.is_multi_process)
    if width != size or to_host:
        columns = [devices.fetch(c) if isinstance(c, jax.Array) else c for c in columns]
    threaded = None
    if threads > 1:
        types = [chunks.type_of(column, (width, *column.shape[1:])) for column in columns]
        threaded = cores.for_threads(solve, types, shared)

    def solve_chunk(first: int) -> PyTree:
        rows = [chunks.take_rows(column, first, width) for column in columns]
        return threaded(rows, shared) if threaded else solve(devices.scatter(rows, split), shared)

    if width == size and not to_host:
        output = jax.block_until_ready(solve_chunk(0))
        advance(size)
        return output

    def work(first: int) -> PyTree:
        # A gather that starts early times out if one device takes far longer than another.
        part = jax.block_until_ready(solve_chunk(first))
        return jax.tree.map(lambda leaf: devices.fetch(leaf)[: size - first], part)

    threads = threads if threaded else 1
    parts = cores.hand_out(
        work, range(0, size, width), threads, lambda first: advance(min(width, size - first))
    )
    output = jax.tree.map(chunks.join, *parts)
    return output if to_host else jax.device_put(output)


@functools.lru_cache(maxsize=32)
def _compiled(task: _Task, split: Split | None, at_a_time: int | None) -> Callable[..., PyTree]:
    """`(rows, shared) ↦ outputs`, in which each device takes `at_a_time` of its rows, or all."""
    together = jax.vmap(task.one, in_axes=(0, None))

    def solve_batch(rows: list[Any], shared: Any) -> PyTree:
        size = len(rows[0])
        if at_a_time is None or size <= at_a_time:
            return together(rows, shared)
        indices = jnp.arange(-(-size // at_a_time) * at_a_time).reshape(-1, at_a_time)
        output = lax.map(
            lambda index: together([row.at[index].get(mode="clip") for row in rows], shared),
            indices,
        )
        return jax.tree.map(lambda a: a.reshape(indices.size, *a.shape[2:])[:size], output)

    if split is None:
        return jax.jit(solve_batch)
    mesh, spec = split.mesh, split.spec
    sharded = jax.jit(
        jax.shard_map(
            solve_batch,
            mesh=mesh,
            in_specs=(spec, PartitionSpec()),
            out_specs=spec,
            check_vma=False,
        )
    )

    def call(rows: list[Any], shared: Any) -> PyTree:
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):  # in place of the caller's
            return sharded(rows, shared)

    return call
