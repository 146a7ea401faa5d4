import jax
import jax.numpy as jnp
import numpy as np
import pytest

from boxopt_jax._numerics.searches import curved_search
from boxopt_jax._numerics.searches.trials import try_point
from tests.flat_problems import flat_problem

DIRECTION = np.array([1.0, 1.0])


def bowl(x, offset, centre):
    return offset + jnp.sum((x - centre) ** 2)


def start(offset=0.0, centre=1.0, upper=(np.inf, np.inf), **limits):
    return flat_problem(bowl, [0, 0], (offset, centre), upper=np.array(upper), **limits)


@jax.jit
def search(problem, point, counts, first):
    def change(length, counts):
        x = problem.box.move(point.x, DIRECTION, length)
        trial, counts = try_point(problem, point, x, counts, lambda _: jnp.asarray(False))
        return -trial.gain, counts

    rules = curved_search.Rules(0.02, 25.0, 4, allowance=1e-9, least=1e-15)
    first = jnp.asarray(first, float)
    return curved_search.search(problem, change, counts, point.gradient @ DIRECTION, first, rules)


@pytest.mark.parametrize("first", [1e-3, 40.0])
def test_the_second_trial_is_exact_on_a_quadratic_and_takes_no_gradient(first):
    length, counts = search(*start(), first)
    np.testing.assert_allclose(length, 1)
    assert (counts.nfev, counts.njev) == (2, 0)


def test_slopes_decide_where_rounding_hides_the_change():
    length, counts = search(*start(offset=1e20), 40.0)
    np.testing.assert_allclose(length, 1)
    assert counts.njev == 2


@pytest.mark.parametrize("first", np.geomspace(1e-3, 30, 7))
def test_the_step_is_efficient_on_a_bent_path(first):
    length = float(search(*start(upper=(0.3, np.inf)), first)[0])
    change = np.sum((np.minimum(length, [0.3, np.inf]) - 1) ** 2) - 2
    quotient = change / (-4 * length)
    assert quotient * abs(quotient - 1) >= 0.02


@pytest.mark.parametrize(
    ("change", "trials"),
    [
        # μ = 0.01, so the first trial is the upper end although it descends.
        (lambda a: -a + 0.99 * a**10, [1, 0.5 / 0.99, (0.5 / 0.99) ** 0.5]),
        (lambda a: -a - a**2 / 1e5 + (a / 30) ** 10, [1, 25, 625, 125]),
        (lambda a: jnp.where(a > 0.01, jnp.inf, -a + 200 * a**2), [1, 0.04, 0.0016]),
    ],
    ids=["bracket", "extend", "cut"],
)
def test_the_trials_are_those_of_algorithm_2(change, trials):
    made = []

    def watched(length, counts):
        jax.debug.callback(lambda length: made.append(float(length)), length)
        return change(length), counts

    problem, _, counts = start()
    rules = curved_search.Rules(0.02, 25.0, 4, allowance=1e-9, least=1e-15)
    length, _ = jax.jit(lambda a: curved_search.search(problem, watched, counts, -1, a, rules))(
        np.float64(1)
    )
    jax.effects_barrier()
    np.testing.assert_allclose(made, trials)
    np.testing.assert_allclose(length, min(trials, key=lambda a: float(change(a))))


def test_one_evaluation_is_left_for_the_gradient():
    length, counts = search(*start(max_evals=2), 40.0)
    assert (length, counts.nfev) == (0, 1)


@pytest.mark.parametrize(("allowance", "expected"), [(0.004, 0.001), (0.4, 0.3)])
def test_the_first_trial_aims_at_the_allowance_or_at_a_near_bound(allowance, expected):
    problem, point, _ = start(upper=(0.3, np.inf))
    good, least = jax.jit(curved_search.good_step)(problem, point, DIRECTION, allowance, 25.0)
    np.testing.assert_allclose(good, expected)
    np.testing.assert_allclose(least, 2.5 * np.finfo(float).eps)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ([3, -1, -2, 0.5], 3),
        ([3, 0.5, 0, 0.7], 2),
        ([0, 0, 0, np.inf], 3),
        ([30, 15, np.inf, 25], 2),
        ([30, 21, np.inf, 25], 0),
    ],
)
def test_the_robust_step_follows_its_order_of_rules(changes, expected):
    choose = jax.jit(curved_search.robust_step)
    assert choose(np.arange(1.0, 5), np.array(changes, float), 1.0) == expected
