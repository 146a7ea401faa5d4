import jax
import jax.numpy as jnp
import numpy as np
import pytest

from boxopt_jax._numerics.searches.backtracking import backtrack, clipped
from tests.flat_problems import flat_problem


def parabola(x, offset, wall):
    """Least at 1, and NaN beyond the wall."""
    return jnp.where(x[0] > wall, jnp.nan, offset + (x[0] - 1) ** 2)


compiled = jax.jit(backtrack, static_argnames="armijo")


def search(direction, offset=0.0, wall=np.inf, slack=0.0, lenient=False, **limits):
    start = flat_problem(parabola, [0.0], (offset, wall), **limits)
    return compiled(*start, np.array([direction]), armijo=1e-4, slack=slack, lenient=lenient)


@pytest.mark.parametrize("offset", [0.0, 1e20])
def test_interpolation_is_exact_on_a_parabola_even_where_rounding_hides_it(offset):
    found = search(5.0, offset)
    assert (found.accepted, found.trials, found.counts.nfev) == (True, 2, 2)
    np.testing.assert_allclose([found.point.x[0], found.length, found.gain], [1, 0.2, 1])


def test_the_step_is_halved_while_interpolation_would_cut_it_too_much():
    found = search(64.0)  # trials at 64, 32, 16, 8 and 1
    assert found.trials == 5
    np.testing.assert_allclose(found.point.x, 1)


@pytest.mark.parametrize(("gain", "share"), [(-1.0, 0.25), (-99.0, 0.1), (-np.inf, 0.5)])
def test_a_clipped_cut_is_at_most_tenfold(gain, share):
    assert clipped(jnp.asarray(-1.0), jnp.asarray(gain), 0) == share


def test_the_search_retreats_from_nan():
    assert search(4.0, wall=0.6).point.x == 0.5


def test_slack_admits_a_rise():
    assert search(3.0, slack=3.1).gain == -3
    assert search(3.0, slack=2.9).gain > 0


def test_a_lenient_first_trial_needs_only_a_decrease():
    assert search(1.99999, lenient=True).trials == 1
    assert search(1.99999).trials == 2


def test_a_failed_search_returns_its_start_within_the_budget():
    found = search(64.0, max_evals=3)
    assert (found.accepted, found.counts.nfev, found.point.x) == (False, 3, 0)
    assert not search(-1.0).accepted
