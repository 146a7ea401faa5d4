"""The search on functions of Moré and Thuente's paper, with the conditions checked afresh."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._core.run import Method, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._numerics.searches import wolfe

CONDITIONS = wolfe.Conditions(decrease=1e-3, flatness=0.1, trials=30)


def wiggly(t):
    base = jnp.where(jnp.abs(t - 1) < 0.01, (t - 1) ** 2 / 0.02 + 0.005, jnp.abs(t - 1))
    return base + 2 * 0.99 / (39 * np.pi) * jnp.sin(39 * np.pi * t / 2)


SHAPES = [
    lambda t: -t / (t**2 + 2),
    lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4,
    wiggly,
    lambda t: -10 * t - jnp.log(1 - t),  # NaN beyond 1
    lambda t: 1e17 + (t - 2) ** 2,  # rounding hides every change
    lambda t: -t,
]


def fun(x, which, unit):
    return jax.lax.switch(which, SHAPES, x[0] * unit)


@dataclasses.dataclass(frozen=True)
class OneSearch(Method, Stage):
    def _stages(self, problem):
        return (self,)

    def _applies_default_test(self, problem):
        return True

    def init(self, problem, run):
        return ()

    def step(self, problem, run, memory):
        found = wolfe.search(problem, run.point, run.counts, jnp.ones(1), CONDITIONS)
        run = run._replace(counts=found.counts).advance(found.point)
        return run.end(Status.STALLED, True), memory


def search(which, first, upper=np.inf, max_evals=100):
    """The step and the number of trials, from a first trial at `first`."""
    box = bx.Box(0.0, upper / first)
    args = (jnp.asarray(which), jnp.asarray(first))
    result = bx.minimize(
        fun, np.zeros(1), args, bounds=box, method=OneSearch(), tol=0.0, max_evals=max_evals
    )
    return float(result.x[0]) * first, int(result.nfev) - 1


@pytest.mark.parametrize("which", range(5))
def test_the_step_meets_the_strong_wolfe_conditions(which):
    phi = jax.jit(jax.value_and_grad(SHAPES[which]))
    value, slope = phi(0.0)
    for first in (1e-3, 0.1, 10.0, 1e3):
        step, trials = search(which, first)
        assert phi(step)[0] <= value + CONDITIONS.decrease * step * slope
        assert abs(phi(step)[1]) <= CONDITIONS.flatness * abs(slope)
        assert trials <= 20


def test_a_first_step_that_is_good_enough_costs_one_evaluation():
    assert search(0, 1.4) == (1.4, 1)


def test_a_falling_function_is_followed_exactly_to_the_bound():
    assert search(5, 1.0, upper=7.3) == (7.3, 3)


def test_the_cap_on_evaluations_leaves_the_lowest_trial():
    assert search(5, 1.0, max_evals=3) == (5.0, 2)
