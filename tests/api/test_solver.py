import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._methods import METHODS
from tests.compilations import compilations

START, BOX, ARGS = np.array([-1.0, 2.0]), bx.Box(-2.0, [0.8, 2.0]), (np.float64(100),)


def valley(x, steepness):
    return (1 - x[0]) ** 2 + steepness * (x[1] - x[0] ** 2) ** 2


SOLVER = bx.solver(valley, history=80)


@pytest.fixture
def first():
    return SOLVER.init(START, ARGS, bounds=BOX)


def test_stepping_gives_the_iterates_of_run_and_of_minimize():
    # Two compiled programs round differently, which a steep valley would magnify at every step.
    # In this box the run also passes through both stages.
    args, box = (np.float64(1),), bx.Box(-2.0, [2.0, 0.5])
    first = SOLVER.init(START, args, bounds=box)
    state, nit = first, 0
    assert SOLVER.result(state).status == bx.Status.RUNNING
    while not state.done:
        state = SOLVER.step(state, args)
        result = SOLVER.result(state)
        assert result.nit - nit in (0, 1)
        nit = result.nit
    assert result.success
    assert result.nhev > 0
    whole = bx.minimize(valley, START, args, bounds=box, history=80)
    for other in (SOLVER.result(SOLVER.run(first, args)), whole):
        assert (other.nit, other.nfev) == (result.nit, result.nfev)
        np.testing.assert_allclose(other.history.fun, result.history.fun, rtol=1e-9)


@pytest.mark.parametrize("method", ["spg", "gencan"])  # one that goes uphill, one with inner loops
@pytest.mark.sampled(1)
def test_a_named_method_steps_through_the_iterates_of_minimize(method):
    options, args = {"method": method, "tol": 1e-6}, (np.float64(3),)
    solver = bx.solver(valley, history=80, **options)
    state = solver.init(START, args, bounds=BOX)
    while not state.done:
        state = solver.step(state, args)
    stepped = solver.result(state)
    whole = bx.minimize(valley, START, args, bounds=BOX, history=80, **options)
    assert stepped.success and (stepped.nit, stepped.nfev) == (whole.nit, whole.nfev)
    np.testing.assert_allclose(stepped.history.fun, whole.history.fun, rtol=1e-9)


def test_a_state_that_is_done_does_not_change(first):
    done = SOLVER.run(first, ARGS)
    chex.assert_trees_all_equal(SOLVER.step(done, ARGS), SOLVER.run(done, ARGS), done)


def test_new_values_compile_nothing(first):
    SOLVER.run(first, ARGS)
    args = (np.float64(3),)
    with compilations() as compiled:
        state = SOLVER.run(SOLVER.init(START / 2, args, bounds=bx.Box(-1.0, [0.5, 1.0])), args)
    np.testing.assert_allclose(SOLVER.result(state).x, [0.5, 0.25])
    assert compiled == []


@pytest.mark.thorough
def test_scan_of_steps_under_vmap():
    def solve(steepness):
        state = SOLVER.init(START, (steepness,), bounds=BOX)
        return jax.lax.scan(lambda s, _: (SOLVER.step(s, (steepness,)), s.done), state, length=150)

    states, done = jax.jit(jax.vmap(solve))(jnp.array([1.0, 100.0, jnp.nan]))
    results = SOLVER.result(states)
    np.testing.assert_array_equal(results.status, [0, 0, bx.Status.NONFINITE])
    np.testing.assert_allclose(results.x[:2], [[0.8, 0.64]] * 2)
    assert done[2].sum() > done[0].sum() > done[1].sum() > 0
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        SOLVER.step(states, ARGS)


def test_a_warm_start_saves_evaluations_on_a_drifting_problem():
    weights = np.logspace(0, 3, 12)
    solver = bx.solver(lambda x, centre: jnp.sum(weights * (x - centre) ** 2), tol=1e-6)
    centres = np.sin(0.05 * np.arange(10)[:, None] + np.arange(12))
    box = bx.Box(-2.0, 2.0)

    def evaluations(warm):
        state, total = solver.run(solver.init(np.zeros(12), centres[0], bounds=box), centres[0]), 0
        for centre in centres[1:]:
            x = np.asarray(solver.result(state).x)
            state = solver.init(x, centre, bounds=box, warm_start=state if warm else None)
            state = solver.run(state, centre)
            result = solver.result(state)
            np.testing.assert_allclose(result.x, centre, atol=1e-6)
            total += result.nfev + result.nhev
        return total

    assert evaluations(warm=True) < 0.5 * evaluations(warm=False)


def test_a_warm_start_must_be_a_state_of_the_same_shape(first):
    with pytest.raises(TypeError, match="pass it as x0"):
        SOLVER.init(START, ARGS, warm_start=START)
    with pytest.raises(ValueError, match="another size"):
        SOLVER.init(np.zeros(3), ARGS, warm_start=first)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_the_structure_of_its_state(method):
    """`scan` and warm starts need that. Tracing alone shows it."""
    solver = bx.solver(valley, method=method)

    def states():
        cold = solver.init(START, ARGS, bounds=BOX)
        return cold, solver.init(START, ARGS, bounds=BOX, warm_start=solver.step(cold, ARGS))

    chex.assert_trees_all_equal_shapes_and_dtypes(*jax.eval_shape(states))
