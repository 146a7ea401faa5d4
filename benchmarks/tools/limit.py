"""The limit of a job: ten evaluations with curvature, run by the engine with no algorithm."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from benchmarks.tools.measure import alternating
from boxopt_jax._core.run import Method, Stage
from boxopt_jax._methods.auto import curvature

_ROUNDS = (2, 12)  # their difference is free of the cost of starting


@dataclasses.dataclass(frozen=True)
class _Repeat(Stage, Method):
    """Each step takes the gradient with JᵀJ or the Hessian, and moves x by next to nothing."""

    def _stages(self, problem):
        return (self,)

    def init(self, problem, run):
        return ()

    def step(self, problem, run, memory):
        if problem.objective.shows_squares:
            point, matrix, _ = curvature.gauss_newton(problem, run.point)
            counts = run.counts.add(gradients=1)
        else:
            point, counts = problem.evaluate(run.point.x, run.counts)
            matrix, counts = problem.hessian(point, counts)
        point = point._replace(x=point.x - 1e-30 * (point.gradient + matrix.sum(axis=0)))
        return run._replace(counts=counts).advance(point), memory


def multiple(job, solve):
    """The time of `solve`, a call on the whole batch, over the limit."""

    def repeat(datum, rounds):
        return job.solve(datum, method=_Repeat(), tol=0.0, max_iter=rounds).x

    function, data = jax.jit(jax.vmap(repeat, (0, None))), jnp.asarray(job.work.data)
    calls = {rounds: functools.partial(function, data, rounds) for rounds in _ROUNDS}
    times = alternating({"solve": solve, **calls}, 5)
    return times["solve"] / (times[_ROUNDS[1]] - times[_ROUNDS[0]])
