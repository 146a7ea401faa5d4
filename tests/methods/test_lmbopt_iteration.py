"""Single iterations of LMBOPT from chosen states, each of which calls on one part of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._methods.lmbopt.allowance import Allowance
from boxopt_jax._methods.lmbopt.working_set import Phase
from boxopt_jax._numerics.limited_memory.pairs import Pairs
from tests.flat_problems import flat_problem, quadratic, random_quadratic, run_at

MATRIX, VECTOR = random_quadratic(6, seed=3)
STEPS = np.random.default_rng(4).normal(size=(3, 6))
START = np.array([0.5, -2, 0, 1, 0.25, -1])
GRADIENT = MATRIX @ START + VECTOR
(STAGE,) = bx.LMBOPT(memory=3)._stages(None)
evaluated = []


def objective(x, matrix, ledge, height):
    """A quadratic, which is higher by `height` further than `ledge` from the start."""
    jax.debug.callback(lambda x: evaluated.append(np.array(x)), x)
    return quadratic(x, matrix, VECTOR) + jnp.where(jnp.abs(x - START).max() > ledge, height, 0)


init, step, push = jax.jit(STAGE.init), jax.jit(STAGE.step), jax.jit(Pairs.push)


def iterate(matrix=MATRIX, ledge=np.inf, height=0.0, lower=-np.inf, nit=5, steps=STEPS, **state):
    """The run and the memory after one iteration, with `steps` in store."""
    problem, point, counts = flat_problem(
        objective, START, (matrix, ledge, height), np.broadcast_to(lower, 6)
    )
    run = run_at(point, counts, nit)
    memory = init(problem, run)
    pairs = memory.curvature
    for stored in steps:
        pairs = push(pairs, stored, matrix @ stored, True)
    state = {"local": 1, "freeing": False, "stuck": 0, "scale": 1e-3, "nulls": 0} | state
    memory = memory._replace(
        curvature=pairs,
        phase=Phase(np.int32(state["local"]), np.bool_(state["freeing"])),
        allowance=memory.allowance._replace(
            stuck=np.int32(state["stuck"]), scale=np.float64(state["scale"])
        ),
        nulls=np.int32(state["nulls"]),
        previous=state.get("previous", np.zeros(6)),
    )
    jax.effects_barrier()
    evaluated.clear()
    outcome = jax.device_get(step(problem, run, memory))
    jax.effects_barrier()
    return outcome


def least_on(*basis):
    basis = np.column_stack(basis)
    return START - basis @ np.linalg.solve(basis.T @ MATRIX @ basis, basis.T @ GRADIENT)


def test_the_first_step_follows_the_signs_of_the_gradient():
    run, _ = iterate(nit=0, steps=[], local=0)
    sizes = np.where(START == 0, 1, np.abs(START))
    np.testing.assert_allclose(run.point.x, least_on(np.sign(GRADIENT) * sizes), atol=1e-6)


def quasi_newton(matrix):
    s, y = STEPS.T, matrix @ STEPS.T
    diagonal = np.diag(np.hypot(y[:, 0], y[:, -1]) / np.hypot(s[:, 0], s[:, -1]))
    u = y - diagonal @ s
    return -np.linalg.solve(diagonal + u @ np.linalg.solve(u.T @ s, u.T), matrix @ START + VECTOR)


def test_a_restart_follows_the_quasi_newton_direction_for_one_gradient():
    run, memory = iterate(local=1)
    np.testing.assert_allclose(run.point.x, least_on(quasi_newton(MATRIX)), atol=1e-6)
    assert (run.counts.nfev, run.counts.njev) == (2, 1)
    assert memory.curvature.count == 4


def unit(vector):
    return vector / np.linalg.norm(vector)


def test_a_direction_that_leads_uphill_is_reversed():
    direction = quasi_newton(-MATRIX)
    assert direction @ (VECTOR - MATRIX @ START) > 0
    iterate(-MATRIX, local=1)
    np.testing.assert_allclose(unit(evaluated[0] - START), -unit(direction), atol=1e-9)


def test_a_later_direction_leans_to_the_last_against_zigzagging():
    previous = np.array([1e-8, 1, 1, 1, 1, 1])
    iterate(local=2, previous=previous)
    weight = abs(unit(GRADIENT)[0])  # (50), in which the first ratio is by far the largest
    expected = weight * previous - (1 + weight * unit(GRADIENT) @ previous) * unit(GRADIENT)
    np.testing.assert_allclose(unit(evaluated[0] - START), unit(expected), atol=1e-9)


@pytest.mark.parametrize(("offset", "counts"), [(300.0, (3, 1)), (1e7, (3, 2))])
def test_a_probe_that_rounding_swamps_looks_further_before_it_takes_a_gradient(offset, counts):
    run, _ = iterate(ledge=-1.0, height=offset, local=4, scale=1e-12)
    np.testing.assert_allclose(run.point.x, least_on(GRADIENT, *STEPS), atol=1e-4)
    assert run.counts[:2] == counts


def test_a_pair_that_shows_no_curvature_is_not_stored():
    run, memory = iterate(np.zeros((6, 6)), lower=START - 0.3, local=0, steps=[])
    assert (run.nit, memory.curvature.count) == (6, 0)


@pytest.mark.parametrize(("local", "used"), [(2, 1), (3, 2), (9, 3)])
def test_a_later_step_is_conjugate_to_those_since_the_restart(local, used):
    run, memory = iterate(local=local)
    np.testing.assert_allclose(run.point.x, least_on(GRADIENT, *STEPS[-used:]), atol=1e-6)
    assert memory.phase.local == local + 1


def test_a_long_run_of_conjugate_steps_restarts():
    np.testing.assert_array_equal(iterate(local=16)[0].point.x, iterate(local=1)[0].point.x)


@pytest.mark.parametrize("freeing", [True, False])
def test_the_cauchy_point_replaces_a_freeing_step_that_meets_a_bound(freeing):
    diagonal, lower = np.arange(1.0, 7), START - 0.3
    cauchy = np.maximum(START - 0.5 * (START + VECTOR / diagonal), lower)
    run, _ = iterate(np.diag(diagonal), lower=lower, local=2, freeing=freeing)
    assert np.allclose(run.point.x, cauchy) == freeing


@pytest.mark.parametrize(
    ("stuck", "scale", "taken"), [(1, 1.0, True), (1, 0.25, False), (0, 1.0, False)]
)
def test_only_a_stuck_run_takes_a_model_step_that_raises_f_by_the_allowance(stuck, scale, taken):
    model_step = least_on(GRADIENT, *STEPS)
    gain = quadratic(START, MATRIX, VECTOR) - quadratic(model_step, MATRIX, VECTOR)
    run, _ = iterate(ledge=0.5, height=gain + 0.5, local=4, stuck=stuck, scale=scale)
    assert np.allclose(run.point.x, model_step, atol=1e-6) == taken


def test_a_rejected_model_step_gives_way_to_the_search_and_costs_no_gradient():
    run, memory = iterate(ledge=0.5, height=1e3, local=4)
    assert run.point.value < quadratic(START, MATRIX, VECTOR)
    assert run.counts.nfev > 3
    assert (run.counts.njev, memory.phase.local) == (1, 1)


def test_the_probe_of_a_stuck_run_grows_with_the_iterations_lost():
    changes = []
    for stuck in (0, 1, 3):
        iterate(stuck=stuck, scale=0.01)
        changes.append(GRADIENT @ (evaluated[0] - START))
    np.testing.assert_allclose(changes, [-0.01, -0.02, -0.06])


def test_the_point_is_perturbed_after_three_null_steps():
    run, memory = iterate(ledge=0.0, height=1e3, nulls=2)
    np.testing.assert_array_equal(run.point.x, START)
    assert (memory.nulls, run.running) == (3, True)
    run, memory = iterate(ledge=0.0, height=1e3, nulls=3)
    np.testing.assert_array_equal(run.point.x, np.where(START == 0, 1e-10, (1 - 1e-10) * START))
    assert memory.nulls == 0


def test_the_run_stalls_if_the_perturbed_point_is_unusable_too():
    assert iterate(ledge=0.0, height=np.nan, nulls=3)[0].status == bx.Status.STALLED


@pytest.mark.parametrize(
    ("rise", "scale", "stuck"), [(-3.0, 3.0, 0), (-0.5, 0.5, 3), (1.0, 0.2, 3)]
)
def test_the_allowance_is_the_last_fall_or_doubles(rise, scale, stuck):
    """f stands one above its best value."""
    problem, before, _ = flat_problem(objective, START, (MATRIX, np.inf, 0.0))
    after = before._replace(x=START + 1, value=before.value + rise)
    old = Allowance(0.1, np.full(2, 0.3), 1.0, 2, False)
    new = jax.jit(Allowance.update)(old, problem, before, after, 4)
    np.testing.assert_allclose([new.scale, new.stuck], [scale, stuck])
    np.testing.assert_allclose([new.for_search(4), new.for_search(19)], [max(scale, 0.3), scale])


@pytest.mark.parametrize(
    ("gained", "fell", "local", "freeing"),
    [(0, True, 1, False), (0, False, 1, True), (1, True, 1, True), (-1, True, 0, False)],
)
def test_the_next_iteration_frees_if_f_did_not_fall_or_the_face_grew(gained, fell, local, freeing):
    allowance, pairs = Allowance(0.0, 0.0, 0.0, 0, fell), Pairs.empty(3, 6, float)
    phase = jax.jit(Phase.update)(Phase(0, False), gained, allowance, True, False, pairs, 1, 2)
    assert phase == (local, freeing)
