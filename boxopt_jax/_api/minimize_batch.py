"""`minimize_batch`: a batch that is spread over devices, or too large for one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh, PartitionSpec

from boxopt_jax._api.batch_axes import Batch, merge
from boxopt_jax._api.chunks import chunk_width, counter, join, take_rows
from boxopt_jax._api.devices import fetch, place
from boxopt_jax._api.inputs import Request, make_plan
from boxopt_jax._api.minimize import compiled_solve
from boxopt_jax._core.layout import as_parameters
from boxopt_jax._core.objective import Objective
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._engine.loop import Plan
from boxopt_jax._tracing.leaves import PyTree, is_traced
from boxopt_jax._tracing.program import Program, make_program

_AXIS = "problems"


def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    bounds: Any = None,
    in_axes: Any = (0, 0, None),
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
    constraints: Callable[..., Any] | None = None,
    method: str | Method = "auto",
    tol: Any = None,
    max_iter: Any = None,
    max_evals: Any = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    ad_mode: str = "reverse",
    history: int = 0,
    callback: Callable[[Result], Any] | None = None,
    lanes: int | None = None,
) -> Result:
    """`jax.vmap` of `minimize`, over several devices or in chunks.

    Each device works through its share of the batch at its own pace. The arguments that
    are not listed here are those of `minimize`, and hold for every problem.

    Args:
        in_axes: The batch axis of `(x0, args, bounds)`, as for `jax.vmap`: each entry is an
            integer, None for what all problems share, or a pytree prefix of those. Leaves that
            are not arrays are always shared.
        mesh: The devices to split the batch over, whatever its size. None uses the default
            device. If the mesh spans processes, each makes the same call with the whole batch.
        chunk_size: The most problems on the devices at a time, but at least one on each. All
            chunks run the same compiled code.
        progress: Show a tqdm bar that advances with each chunk. Needs the `progress` extra.

    Returns:
        A `Result` whose arrays have the batch as their first axis. With `chunk_size`, or across
        processes, they are NumPy arrays.
    """
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, not a {type(mesh).__name__}. For all devices, use "
            'jax.make_mesh((jax.device_count(),), ("batch",)).'
        )
    request = Request(fun, constraints, has_aux, value_and_grad, ad_mode, tol, max_iter, max_evals)
    plan = make_plan(method, constraints is not None, history, callback, lanes=lanes)
    batch = Batch.of((as_parameters(x0), args, bounds), in_axes)
    translation, shared = _translate(request, batch)

    devices = None if mesh is None or not batch.size else Mesh(mesh.devices.ravel(), _AXIS)
    width = chunk_width(batch.size, chunk_size, 1 if devices is None else devices.size)
    to_host = chunk_size is not None or (devices is not None and devices.is_multi_process)
    solve = _compiled(plan, translation, devices)
    columns = batch.columns if width == batch.size else list(map(fetch, batch.columns))
    shared = place(shared, devices, PartitionSpec())

    parts = []
    with counter(batch.size, progress) as advance:
        for first in range(0, batch.size, width) if batch.size else [0]:
            count = min(width, batch.size - first)
            rows = [take_rows(column, first, width) for column in columns]
            part = solve(place(rows, devices, PartitionSpec(_AXIS)), shared)
            if to_host or progress or count < width:
                # A gather that starts early times out if one device takes far longer than another.
                part = jax.block_until_ready(part)
            if to_host or count < width:
                part = jax.tree.map(lambda leaf, count=count: fetch(leaf)[:count], part)
            parts.append(part)
            advance(count)
    result = parts[0] if len(parts) == 1 else jax.tree.map(join, *parts)
    return result if to_host or width == batch.size else jax.device_put(result)


class _Translation(NamedTuple):
    """How one row of the columns becomes the inputs of a solve. Hashable, and holds no arrays."""

    objective: Objective
    program: Program  # computes the inputs that depend on the row
    treedef: Any


def _translate(request: Request, batch: Batch) -> tuple[_Translation, Any]:
    """Check one problem as `minimize` does. Also returns the arrays that all problems share."""
    found = []

    def translate(row: list[Any]) -> list[Any]:
        objective, *inputs = request.translate(*batch.treedef.unflatten(merge(batch.leaves, row)))
        leaves, treedef = jax.tree.flatten(inputs)
        # Known values go around the program, in which a new number would mean a new compilation.
        found.append((objective, treedef, [None if is_traced(leaf) else leaf for leaf in leaves]))
        return list(filter(is_traced, leaves))

    types = map(jax.typeof, batch.columns)
    row = [jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for column in types]
    program, constants = make_program(translate, row)
    ((objective, treedef, known),) = found
    return _Translation(objective, program, treedef), (constants, known)


@functools.lru_cache(maxsize=32)
def _compiled(plan: Plan, translation: _Translation, mesh: Mesh | None) -> Callable[..., Result]:
    objective, program, treedef = translation

    def solve_one(row: list[Any], shared: Any) -> Result:
        constants, known = shared
        inputs = treedef.unflatten(merge(known, program(row, constants)))
        return compiled_solve(plan, objective)(*inputs)

    solve = jax.vmap(solve_one, in_axes=(0, None))
    if mesh is None:
        return jax.jit(solve)
    split, whole = PartitionSpec(_AXIS), PartitionSpec()
    sharded = jax.jit(
        jax.shard_map(solve, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False)
    )

    def call(rows: list[Any], shared: Any) -> Result:
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):  # in place of the caller's
            return sharded(rows, shared)

    return call
