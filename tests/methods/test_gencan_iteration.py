"""Single iterations of GENCAN from chosen states, each of which calls on one part of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from tests.flat_problems import flat_problem, run_at

(STAGE,) = bx.GENCAN()._stages(None)
init, step = jax.jit(STAGE.init), jax.jit(STAGE.step)
SHAPES = {
    "bowl": lambda x: jnp.sum((x - 100) ** 2),
    "plane": lambda x: x[0] + 0.3 * x[1],
    "hyperbola": lambda x: jnp.sum(jnp.sqrt(1 + x**2)),
    "root": lambda x: 2 * x[0] - jnp.sqrt(x[0]) / 10 + x[1] ** 2,
    "narrow": lambda x: jnp.where(x[0] < x[1], jnp.nan, (x[0] - 1) ** 2 + 0.1 * (x[1] - 2) ** 2),
}


def objective(x, which):
    return jax.lax.switch(which, list(SHAPES.values()), x)


def iterate(shape, start, lower=-np.inf, **state):
    """The run and the memory after one iteration."""
    which = np.int32(list(SHAPES).index(shape))
    problem, point, counts = flat_problem(objective, start, (which,), np.full(2, lower))
    run = run_at(point, counts)
    memory = init(problem, run)._replace(**{name: np.array(value) for name, value in state.items()})
    return jax.device_get(step(problem, run, memory))


def test_a_steep_step_is_doubled_by_values_and_only_the_last_point_gets_a_gradient():
    # The first radius is a tenth of ‖x‖, so the trials are 10 + 2^k, of which 74 is the lowest.
    run, memory = iterate("bowl", [10, 10])
    np.testing.assert_allclose(run.point.x, 74)
    np.testing.assert_allclose(run.point.gradient, -52)
    assert (run.counts.nfev, run.counts.njev) == (9, 2)
    np.testing.assert_allclose(memory.radius, 10 * np.hypot(64, 64))


def test_a_step_that_flattens_the_slope_is_not_extended():
    run, _ = iterate("bowl", [10, 10], radius=np.hypot(50, 50))
    np.testing.assert_allclose(run.point.x, 60)
    assert (run.counts.nfev, run.counts.njev) == (1, 1)


def test_a_step_to_a_bound_is_extended_along_the_projected_path_for_one_gradient():
    run, _ = iterate("plane", [1, 1], lower=0.0, radius=10.0)
    np.testing.assert_array_equal(run.point.x, 0)
    assert (run.counts.nfev, run.counts.njev) == (4, 1)


def test_extrapolation_ends_after_a_hundred_doublings():
    run, _ = iterate("plane", [0, 0], radius=1.0)
    np.testing.assert_allclose(np.linalg.norm(run.point.x), 2.0**100)


def test_a_rejected_trial_gets_no_gradient():
    run, _ = iterate("hyperbola", [3, 3], radius=100.0)  # Newton's step is to −27
    assert np.all(np.abs(run.point.x) < 3)
    assert (run.counts.nfev > 2, run.counts.njev) == (True, 1)


def test_after_an_infinite_slope_on_a_bound_the_search_retreats_from_it():
    run, memory = iterate("root", [1, 0], lower=0.0, radius=10.0)
    assert (run.nit, run.running, memory.met_infinite_slope) == (0, True, True)
    run, _ = iterate("root", [1, 0], lower=0.0, radius=10.0, met_infinite_slope=True)
    assert run.nit == 1
    assert 0 < run.point.x[0] < 1


def test_a_spectral_step_follows_a_failed_search_in_the_face():
    # Newton's direction (1, 2) leads into NaN at once, and the gradient's (2, 0.4) does not.
    run, memory = iterate("narrow", [0, 0], radius=10.0, first_norm=1e12)
    assert (run.nit, run.running, memory.face_failed) == (0, True, True)
    run, memory = iterate("narrow", [0, 0], radius=10.0, face_failed=True, curvature=0.25)
    np.testing.assert_allclose(run.point.x, [0.5, 0.1])
    assert run.counts.nhev == 0
    assert memory.curvature == pytest.approx((0.25 + 0.01) / (2 * 0.25 + 0.2 * 0.01))
