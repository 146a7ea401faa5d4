"""`minimize_batch`: a batch on every core, over several devices, or too large for one."""

from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh

from boxopt_jax._api.batch_axes import Batch, merge
from boxopt_jax._api.driver import map_batch
from boxopt_jax._api.inputs import Request, make_plan
from boxopt_jax._api.minimize import Minimization
from boxopt_jax._core.layout import as_parameters
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._tracing.leaves import PyTree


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
    equalities: Callable[..., Any] | None = None,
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
    starts: int = 1,
) -> Result:
    """`jax.vmap` of `minimize`, on every core, over several devices or in chunks.

    Each device works through its share of the batch at its own pace. The arguments that
    are not listed here are those of `minimize`, and hold for every problem.

    Args:
        in_axes: The batch axis of `(x0, args, bounds)`, as for `jax.vmap`: each entry is an
            integer, None for what all problems share, or a pytree prefix of those. Leaves that
            are not arrays are always shared.
        mesh: The devices to split the batch over, whatever its size. None uses the default
            device, or all cores of a CPU. A batch that is already sharded is solved where it
            lies. Otherwise, if the mesh spans processes, each passes the whole batch.
        chunk_size: The most problems on the devices at a time, but at least one on each. All
            chunks run the same compiled code. None chooses by the size of the data.
        progress: Show a tqdm bar that advances with each chunk. Needs the `progress` extra.

    Returns:
        A `Result` whose arrays have the batch as their first axis. They are sharded if the batch
        was. Otherwise, with `chunk_size` or across processes, they are NumPy arrays.
    """
    request = Request(
        fun,
        constraints,
        has_aux,
        value_and_grad,
        ad_mode,
        tol,
        max_iter,
        max_evals,
        equalities=equalities,
        method=method,
    )
    plan = make_plan(method, request.constrained, history, callback, lanes=lanes, starts=starts)
    batch = Batch.of((as_parameters(x0), args, bounds), in_axes)

    def prepare(row: list[Any]) -> tuple[Minimization, PyTree]:
        objective, *inputs = request.translate(*batch.treedef.unflatten(merge(batch.leaves, row)))
        return Minimization(plan, objective), tuple(inputs)

    return map_batch(prepare, batch.columns, chunk_size=chunk_size, mesh=mesh, progress=progress)
