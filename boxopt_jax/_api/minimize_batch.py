"""`minimize_batch`: a batch on every core, over several devices, or too large for one."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from boxopt_jax._api import precision
from boxopt_jax._api.batches.axes import Batch
from boxopt_jax._api.batches.devices import fetch
from boxopt_jax._api.batches.driver import map_batch
from boxopt_jax._api.minimize import check_precision
from boxopt_jax._api.request import Request
from boxopt_jax._core.layout import as_parameters
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._engine.minimization import Minimization
from boxopt_jax._tracing.leaves import PyTree, is_array, native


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
    request = Request.of(fun, locals())
    plan = request.plan()

    def translate(x0: PyTree, args: Any, bounds: Any) -> tuple[Minimization, PyTree]:
        objective, *inputs = request.translate(x0, args, bounds)
        return Minimization(plan, objective), tuple(inputs)

    batch = Batch.of((as_parameters(x0), args, bounds), in_axes)
    return solve_batch(
        request, translate, batch, chunk_size=chunk_size, mesh=mesh, progress=progress
    )


def solve_batch(request: Request, translate: Callable[..., Any], batch: Batch, **how: Any) -> Any:
    """`translate(x0, args, bounds)` gives a problem's job and inputs."""
    results = map_batch(lambda row: translate(*batch.fill(row)), batch.columns, **how)
    if (index := precision.sample(results)) is not None:
        given = batch.fill([native(fetch(column)[index, ...]) for column in batch.columns])
        one = jax.tree.map(lambda leaf: fetch(leaf)[index] if is_array(leaf) else leaf, results)
        job, inputs = translate(*given)
        check_precision(request, job, inputs, one, *given[1:])
    return results
