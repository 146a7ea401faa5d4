"""The time of the objective alone, run by the same engine as a solve, with no algorithm."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from benchmarks.tools.measure import alternating
from boxopt_jax._core.run import Method, Stage
from boxopt_jax._methods.auto import curvature

_PROBLEMS, _ROUNDS = 512, (10, 40)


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
            point, matrix, _ = curvature.gauss_newton(problem, point)
            counts = counts.add(gradients=1)
        else:
            point, counts = problem.evaluate(point.x, counts)
        point = point._replace(x=point.x - 1e-30 * (point.gradient + matrix.sum(axis=0)))
        return run._replace(counts=counts).advance(point), memory


def _runs(job, hessians):
    """A short run and a long one. Their difference is free of the cost of starting."""

    def solve(datum, rounds):
        return job.solve(datum, method=_Repeat(hessians), tol=0.0, max_iter=rounds).x

    function, data = jax.jit(jax.vmap(solve, (0, None))), jnp.asarray(job.work.data[:_PROBLEMS])
    return {(hessians, rounds): functools.partial(function, data, rounds) for rounds in _ROUNDS}


def share(job, solve, evaluations, products):
    """Of the time of `solve`, a call on the whole batch, whose solves have these mean counts."""
    counts = {False: evaluations}
    if products and "nnls" not in job.peers:  # a linear model's Hessian is formed once for a batch
        counts[True] = products / len(job.work.starts)
    calls = {key: call for hessians in counts for key, call in _runs(job, hessians).items()}
    times, (few, many) = alternating({"solve": solve, **calls}, 9), _ROUNDS
    spent = sum(count * (times[kind, many] - times[kind, few]) for kind, count in counts.items())
    each = spent / (many - few) / min(_PROBLEMS, len(job.work.data))
    return each * len(job.work.data) / times["solve"]
