"""Points where f is finite and its gradient is not.

A method steps back from one, as from any unusable point. If that stalls the run, it ends at the
obstacle itself, so that its result shows which slope is at fault.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import Point, Setting
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import select

# Trials. A run that keeps meeting an obstacle moves along its edge, and would do so without end.
_PATIENCE = 200


class Obstacle(NamedTuple):
    """The lowest one that was met."""

    point: Point  # as the objective gave it; its value is +∞ if there was none
    meetings: Array  # trials that found one inside the box, where no bound explains it

    @classmethod
    def none(cls, like: Point) -> "Obstacle":
        """Before any trial."""
        return cls(like._replace(value=jnp.full_like(like.value, jnp.inf)), jnp.int32(0))

    def note(self, problem: Setting, raw: Point, screened: Point) -> "Obstacle":
        """After one more trial."""
        met = jnp.isfinite(raw.value) & ~screened.usable
        inside = jnp.any(~jnp.isfinite(raw.gradient) & problem.box.is_interior(raw.x))
        lowest = select(met & (raw.value < self.point.value), raw, self.point)
        return Obstacle(lowest, self.meetings + (met & inside))

    def blame(self, problem: Setting, run: Run) -> Run:
        """The run at the obstacle, with the status `NONFINITE`, if it cannot get past.

        Where f has fallen so far that its square overflows, the slope's overflow is no fault.
        """
        ceiling = jnp.minimum(run.point.value + problem.noise(run.point.value), run.first_value)
        held_up = (run.status == Status.STALLED) | (run.running & (self.meetings > _PATIENCE))
        blamed = held_up & (self.point.value <= ceiling)
        has_run_away = self.point.value < -(float(jnp.finfo(problem.dtype).max) ** 0.5)
        fault = lax.select(has_run_away, jnp.int32(Status.UNBOUNDED), jnp.int32(Status.NONFINITE))
        status = jnp.where(blamed, fault, run.status)
        return run._replace(point=select(blamed, self.point, run.point), status=status)
