"""Maps a job over a batch: in chunks, on every core, or over a mesh.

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

from boxopt_jax._api.batches import chunks, cores, devices
from boxopt_jax._api.batches.axes import merge
from boxopt_jax._api.batches.devices import Split
from boxopt_jax._api.batches.staged import staged
from boxopt_jax._api.request import checked_count
from boxopt_jax._compat import traces
from boxopt_jax._engine.job import Job
from boxopt_jax._tracing import compiling
from boxopt_jax._tracing.leaves import PyTree, is_traced
from boxopt_jax._tracing.program import Program, make_program

Prepare = Callable[[list[Any]], tuple[Job, PyTree]]
Advance = Callable[[int], Any]


def map_batch(
    prepare: Prepare,
    columns: Sequence[Any],
    *,
    batch_ndim: int = 1,
    dtypes: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    name: str = "minimize_batch",
) -> PyTree:
    """The outputs of all problems, with the batch's axes in front.

    Args:
        prepare: Takes one problem's row of each column, traced, and returns a job and its
            inputs. It is traced once in every call, so it should only check and rearrange, and it
            may close over anything.
        columns: Arrays or memory maps whose first `batch_ndim` axes are the batch. Only a chunk
            of each is ever copied, so a broadcast view costs no memory.
        batch_ndim: The number of those axes, at least one.
        dtypes: To which each column is cast, where it is not None.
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
    pairs = zip(columns, dtypes or [None] * len(columns), strict=True)
    row = [chunks.row_type(column, batch_ndim, dtype) for column, dtype in pairs]
    task, shared = _trace(prepare, row)
    batch = _Batch(task, [chunks.flatten(column, batch_ndim) for column in columns], row, shared)
    resident = devices.split_of(batch.columns, mesh)
    traced = is_traced(*batch.columns, *jax.tree.leaves(shared)) or traces.is_under_jit()

    with chunks.counter(size, progress, name) as advance:
        if resident or traced or not size:
            output = _in_place(batch, resident or split, chunk_size)
            if progress:
                jax.block_until_ready(output)
                advance(size)
        elif not split and task.job.solves and compiling.is_eager(shared):
            output = _in_stages(batch, chunk_size, advance)
        else:
            output = _in_turn(batch, split, chunk_size, advance)
    if batch_ndim == 1:
        return output
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), output)


class _Inputs(NamedTuple):
    """A job's inputs, from one row of the columns and what all rows share."""

    program: Program  # computes those that depend on the row
    treedef: Any

    def __call__(self, row: list[Any], shared: Any) -> PyTree:
        constants, known = shared
        return self.treedef.unflatten(merge(known, self.program(row, constants)))


class _Task(NamedTuple):
    """What is done with one row of the columns. Hashable, and holds no arrays."""

    job: Job
    inputs: _Inputs

    def one(self, row: list[Any], shared: Any) -> PyTree:
        return self.job(self.inputs(row, shared))


class _Batch(NamedTuple):
    task: _Task
    columns: list[Any]
    row: list[jax.ShapeDtypeStruct]
    shared: Any

    def on_host(self) -> "_Batch":
        columns = [devices.fetch(c) if isinstance(c, jax.Array) else c for c in self.columns]
        return self._replace(columns=columns)

    def cast(self) -> list[Any]:
        return [c.astype(like.dtype) for c, like in zip(self.columns, self.row, strict=True)]

    def rows(self, first: int, count: int, width: int) -> list[Any]:
        pairs = zip(self.columns, self.row, strict=True)
        return [chunks.take_rows(column, first, count, width, like.dtype) for column, like in pairs]


def _trace(prepare: Prepare, row: list[Any]) -> tuple[_Task, Any]:
    """The task, and the arrays that all problems share."""
    found = []

    def varying(row: list[Any]) -> list[Any]:
        job, inputs = prepare(row)
        leaves, treedef = jax.tree.flatten(inputs)
        # Known values go around the program, in which a new number would mean a new compilation.
        found.append((job, treedef, [None if is_traced(leaf) else leaf for leaf in leaves]))
        return list(filter(is_traced, leaves))

    # The program runs inside the batch's own mesh, in place of the caller's.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        program, constants = make_program(varying, row)
    job, treedef, known = found.pop()
    return _Task(job, _Inputs(program, treedef)), (constants, known)


def _in_place(batch: _Batch, split: Split | None, chunk_size: int | None) -> PyTree:
    task, shared, size = batch.task, batch.shared, batch.columns[0].shape[0]
    if jax.export.is_symbolic_dim(size):
        return _compiled(task, None, None)(batch.cast(), shared)
    split = split if size else None
    count = split.shares if split else 1
    width = -(-size // count) * count
    rows = batch.rows(0, size, width)
    solve = _compiled(task, split, chunk_size and max(1, chunk_size // count))
    output = solve(devices.scatter(rows, split), devices.replicate(shared, split))
    return output if width == size else jax.tree.map(lambda leaf: leaf[:size], output)


def _in_turn(
    batch: _Batch, split: Split | None, chunk_size: int | None, advance: Advance
) -> PyTree:
    """One chunk after another, each through the whole job."""
    task, columns, row, shared = batch
    size, solve = len(columns[0]), _compiled(task, split, None)
    shared = devices.replicate(shared, split)
    width = chunks.even_width(row, size, chunk_size, split.shares if split else 1)
    to_host = chunk_size is not None or (split is not None and split.mesh.is_multi_process)
    if width != size or to_host:
        batch = batch.on_host()
    results = chunks.Results(size)
    for first in range(0, size, width):
        rows = devices.scatter(batch.rows(first, width, width), split)
        # A gather that starts early times out if one device takes far longer than another.
        part = jax.block_until_ready(solve(rows, shared))
        advance(min(width, size - first))
        if width == size and not to_host:
            return part
        results.write(first, min(width, size - first), jax.tree.map(devices.fetch, part))
    output = results.whole()
    return output if to_host else jax.device_put(output)


def _in_stages(batch: _Batch, chunk_size: int | None, advance: Advance) -> PyTree:
    """Chunks that reach a stage which is not compiled wait for that, and then go on."""
    task, size, batch = batch.task, len(batch.columns[0]), batch.on_host()
    shared = jax.device_put(batch.shared)
    programs = staged(task.job, task.inputs, compiling.signature((batch.row, shared)))
    threads = cores.available() if chunk_size is None else min(cores.available(), chunk_size)
    width = chunks.fixed_width(batch.row, size, programs.work, compiling.platform() == "cpu")
    width = max(1, width // programs.starts)  # so that Ctrl-C waits no longer for a chunk
    width = width if chunk_size is None else min(width, chunk_size // threads)
    threads = min(threads, size) if programs.prepare(width) else 1
    count = chunks.filled(size, width, threads)
    waiting, results = dict.fromkeys(range(0, size, count)), chunks.Results(size)

    def work(first: int) -> tuple[Any, PyTree]:
        own = min(count, size - first)
        stage, found = programs.advance(batch.rows(first, own, width), shared, waiting[first], own)
        if stage is not None:
            return stage, found
        results.write(first, own, jax.tree.map(devices.fetch, found))
        return None, None

    def done(first: int, outcome: tuple[int | None, PyTree]) -> None:
        if outcome[0] is None:
            advance(min(count, size - first))

    while True:
        outcomes = zip(waiting, cores.hand_out(work, list(waiting), threads, done), strict=True)
        left = {first: outcome for first, outcome in outcomes if outcome[0] is not None}
        if not left:
            break
        waiting = {first: state for first, (_, state) in left.items()}
        programs.prepare(width, {stage for stage, _ in left.values()})
    output = results.whole()
    return (jax.device_put(output) if chunk_size is None else output).open()


@functools.lru_cache(maxsize=32)
def _compiled(task: _Task, split: Split | None, at_a_time: int | None) -> Callable[..., PyTree]:
    """`(rows, shared) ↦ outputs`, in which each device takes `at_a_time` of its rows, or all."""
    together = jax.vmap(task.one, in_axes=(0, None))

    def solve_batch(rows: list[Any], shared: Any) -> PyTree:
        size = rows[0].shape[0]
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
    specs: Any = {"in_specs": (spec, PartitionSpec()), "out_specs": spec}
    sharded = jax.jit(jax.shard_map(solve_batch, mesh=mesh, check_vma=False, **specs))

    def call(rows: list[Any], shared: Any) -> PyTree:
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):  # in place of the caller's
            return sharded(rows, shared)

    return call
