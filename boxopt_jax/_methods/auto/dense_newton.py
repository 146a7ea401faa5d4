"""The costly stage for small n: Newton with a Levenberg shift, exact on the box.

The shift is relative to the Hessian's own diagonal, so the units of the variables do not matter.
One Hessian serves for further steps for as long as they keep shrinking fast.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Counts, FlatBox, Point, Problem
from boxopt_jax._core.run import Run, Stage
from boxopt_jax._core.trees import dot, largest, select
from boxopt_jax._methods.auto.ending import conclude
from boxopt_jax._numerics import box_quadratic
from boxopt_jax._numerics.progress import Records, newton_decrease, retreat

_ACCEPT = 1e-4  # of the predicted decrease
_TRIALS = 40  # with one Hessian
_REUSE = 0.03  # a Hessian is used again if the next predicted decrease is below this share


class Damping(NamedTuple):
    """What one Newton iteration leaves for the next."""

    shift: Array
    records: Records


class _Trials(NamedTuple):
    point: Point
    counts: Counts
    shift: Array
    promised: Array  # by the last accepted step; infinite before the first
    step: Array  # the last one proposed
    number: Array
    unfinished: Array


@dataclasses.dataclass(frozen=True)
class DenseNewton(Stage):
    """A step forms the Hessian, and tries shifts until the objective falls."""

    lane_share: ClassVar[float] = 0.5

    def least_cost(self, problem: Problem) -> int:
        return problem.size + 1

    def init(self, problem: Problem, run: Run) -> Damping:
        return Damping(jnp.zeros((), problem.dtype), Records.start(run.point.value))

    def step(self, problem: Problem, run: Run, memory: Damping) -> tuple[Run, Damping]:
        box, tol = problem.box, problem.limits.tol
        affordable = problem.affords(run.counts)
        hessian, counts = problem.hessian(run.point, run.counts)
        weights = _weights(problem, run.point, hessian)
        least = 4 * problem.eps  # a shift that only makes a singular Hessian regular

        def propose_and_try(state: _Trials) -> _Trials:
            here = state.point
            room = FlatBox(box.lower - here.x, box.upper - here.x)
            model = box_quadratic.Model(hessian, here.gradient, weights, room)
            shift = jnp.maximum(state.shift, least)
            step, value, shift = box_quadratic.minimise(model, shift, state.unfinished)
            length = dot(weights * step, step)
            promised = 0.5 * shift * length - value
            wanted = (promised <= _REUSE * state.promised) & problem.affords(state.counts)
            if tol is None:
                tiny = stopping.is_tiny(problem, run._replace(point=here), step / 30)
                wanted &= ~(tiny & (state.promised < jnp.inf))

            trial, counts = problem.evaluate(box.move(here.x, step), state.counts)
            gain = newton_decrease(problem, here, trial)
            accepted = wanted & (promised > 0) & (gain >= _ACCEPT * promised)
            ratio = gain / promised
            slope = dot(here.gradient, step)
            # Adding k times the model's curvature along a step shortens it by 1 + k.
            stiffness = jnp.where(length > 0, -slope / length, jnp.maximum(shift, 1e-3))
            harder = shift + stiffness * (1 / retreat(slope, gain, state.number) - 1)
            softer = jnp.where(ratio > 0.25, shift / 1.5, shift + stiffness / 2)
            softer = jnp.where(ratio > 0.75, shift / 5, softer)
            softer = jnp.where(jnp.abs(ratio - 1) < 0.02, shift / 100, softer)
            first = state.promised == jnp.inf
            stuck = jnp.all(trial.x == here.x) & (value < 0)
            point = select(accepted, trial, here)
            again = jnp.where(accepted, ratio > 0.5, wanted & first & ~stuck)
            if tol is not None:
                again &= largest(box.projected_gradient(point.x, point.gradient)) > tol
            return _Trials(
                point,
                select(wanted, counts, state.counts),
                jnp.where(accepted, softer, jnp.where(wanted & first, harder, shift)),
                jnp.where(accepted, promised, state.promised),
                jnp.where(shift <= problem.eps**0.7, step, jnp.inf),
                state.number + 1,
                again & (state.number < _TRIALS) & (point.value > -jnp.inf),
            )

        unknown = jnp.full_like(run.point.x, jnp.inf)
        first = _Trials(
            run.point, counts, memory.shift, unknown[0], unknown, jnp.int32(0), affordable
        )
        last = lax.while_loop(lambda state: state.unfinished, propose_and_try, first)
        moved = last.promised < jnp.inf
        run = run._replace(counts=last.counts).advance(last.point, moved)
        run, records = conclude(problem, run, memory.records, last.step, ~moved)
        return run, Damping(last.shift, records)


def _weights(problem: Problem, point: Point, hessian: Array) -> Array:
    """Each variable's curvature, raised where the Hessian's diagonal says too little."""
    unit = jnp.maximum(jnp.abs(point.x), jnp.minimum(1, problem.box.upper - problem.box.lower))
    held = problem.box.is_held(point.x, point.gradient)
    weights = jnp.maximum(jnp.abs(jnp.diagonal(hessian)), jnp.abs(point.gradient) / unit)
    usable = (weights > 1e3 * jnp.finfo(weights.dtype).tiny) & (weights < jnp.inf)
    weights = jnp.where(usable, weights, 1)
    if problem.objective.is_quadratic:
        return weights
    scale = jnp.where(held, 0, lax.rsqrt(weights))
    coupling = scale * jnp.max(jnp.abs(hessian) * scale, axis=1)
    return weights * jnp.maximum(coupling, 1)
