"""How both Newton stages decide that a run is over."""

from jax import Array

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status
from boxopt_jax._numerics.progress import Records

_PATIENCE = 25  # Newton iterations that set no record


def conclude(
    problem: Problem,
    run: Run,
    records: Records,
    newton_step: Array,
    stuck: Array,
    in_noise: Array | bool = False,
) -> tuple[Run, Records]:
    """End a run that makes no progress, and apply the default test where it may pass.

    `newton_step` is the latest undamped one, or infinite if there is none. `in_noise` says that
    rounding keeps it from getting shorter.
    """
    records = records.update(run.point.value, run.optimality(problem))
    stalled = stuck | (records.idle > _PATIENCE)
    if problem.limits.tol is None:
        in_noise = stalled | (records.idle > 0) | in_noise
        settled = stopping.is_tiny(problem, run, newton_step, in_noise)
        run = stopping.confirm(problem, run, run.running & (settled | stalled), in_noise, settled)
    return run.end(Status.STALLED, stalled), records
