"""The time of the objective alone, run by the same engine as a solve, with no algorithm."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from benchmarks.measure import median_seconds
from boxopt_jax._core.run import Method, Stage
from boxopt_jax._numerics import gauss_newton

_PROBLEMS, _ROUNDS = 128, (10, 40)


@dataclasses.dataclass(frozen=True)
class _Repeat(Stage, Method):
    """Each step evaluates once, or forms one Hessian, and moves x by next to nothing."""

    hessians: bool

    def _stages(self, problem):
        return (self,)

    def init(self, problem, run):
        return ()

    def step(self, problem, run, memory):
        point, counts, matrix = run.point, run.counts, jnp.zeros((1, 1))
        if self.hessians:
            matrix, counts = problem.hessian(point, counts)
        elif problem.objective.shows_squares and not problem.objective.is_quadratic:
            point, matrix, counts = gauss_newton.evaluate(problem, point.x, counts)
        else:
            point, counts = problem.evaluate(point.x, counts)
        point = point._replace(x=point.x - 1e-30 * (point.gradient + matrix.sum(axis=0)))
        return run._replace(counts=counts).advance(point), memory


def _seconds_each(job, hessians):
    """From the difference between a long run and a short one."""

    def solve(datum, rounds):
        return job.solve(datum, method=_Repeat(hessians), tol=0.0, max_iter=rounds).x

    function, data = jax.jit(jax.vmap(solve, (0, None))), jnp.asarray(job.work.data[:_PROBLEMS])
    short, long = (median_seconds(functools.partial(function, data, k), 9) for k in _ROUNDS)
    return (long - short) / (_ROUNDS[1] - _ROUNDS[0]) / len(data)


def seconds(job, evaluations, products):
    """For a solve with these counts. A linear model's Hessian is formed once for the batch."""
    hessians = 0 if job.peers[0] == "nnls" else products / len(job.work.starts)
    return evaluations * _seconds_each(job, False) + (
        hessians and hessians * _seconds_each(job, True)
    )
