"""The parts of Newton's and Levenberg and Marquardt's iteration, each by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from boxopt_jax._engine import loop
from boxopt_jax._linalg import dense
from boxopt_jax._methods.auto import Auto, second_order
from boxopt_jax._methods.auto.correction import Correction
from boxopt_jax._methods.auto.model import Model, Step, Trial, updated_damping
from tests.flat_problems import box_minimum, flat_problem, quadratic, random_quadratic
from tests.hard_cases import valley


@jax.jit
def propose(problem, point, counts, wanted=0.0, interior=False):
    """The model from the Hessian, its step, and the trial of that."""
    model = Model.blank(problem, point.x).renewed(problem.hessian(point, counts)[0], point.x)
    step = model.step(problem, point, wanted, interior, jnp.asarray(True))
    end, _ = problem.evaluate(problem.box.move(point.x, step.move), counts)
    return model, step, Trial.of(problem, point, step, end)


def test_the_step_minimises_the_damped_model_in_the_box():
    matrix, vector = random_quadratic(5, seed=1)
    state = flat_problem(quadratic, np.zeros(5), (matrix, vector), -0.1, 0.1)
    for wanted in (0.0, 0.5):
        model, step, trial = propose(*state, wanted)
        scaling, _ = model._scaling(*state[:2], 1.0)
        expected = box_minimum(matrix + wanted * np.diag(scaling), vector, -0.1, 0.1)
        np.testing.assert_allclose(step.move, expected, atol=1e-10)
        assert trial.ratio == pytest.approx(1) and trial.accepted
    assert np.abs(propose(*state)[1].move).max() == 0.1
    assert np.abs(propose(*state, 0.0, True)[1].move).max() == pytest.approx(0.09)


def test_a_concave_model_is_damped_until_its_step_leads_down():
    matrix, vector = random_quadratic(5, seed=1)
    _, step, trial = propose(*flat_problem(quadratic, np.zeros(5), (-matrix, vector), -0.1, 0.1))
    assert step.damping > 0.1 and step.slope < 0 and trial.actual_reduction > 0


def test_a_step_is_rejected_where_f_rises_and_known_to_have_jumped_at_a_bound():
    fun = lambda x, wall: jnp.sum(jnp.sqrt(1 + x * x) + jnp.where(x <= -5, wall, 0))
    plain, jumping = (propose(*flat_problem(fun, [2.0], (w,), -5, 5))[2] for w in (0.0, 1e10))
    assert plain.actual_reduction == pytest.approx(5**0.5 - 26**0.5) and not plain.accepted
    problem, point, _ = flat_problem(fun, [2.0], (0.0,), -5, 5)
    assert jumping.has_jumped_at_bound(problem, point) and not plain.has_jumped_at_bound(
        problem, point
    )


def test_the_damping_shortens_a_bad_step_by_what_a_parabola_suggests():
    def after(ratio, old):
        step = Step(np.ones(1), 0.5, slope=-1.0, stiffness=1 + old, damping=old)
        return float(
            updated_damping(step, Trial(None, 0.5 * ratio, jnp.array(ratio)), 0, jnp.array(True))
        )

    # With slope −1 and a rise of 1, the parabola is least at a quarter of the step.
    assert 1 / (1 + after(-2.0, 0.0)) == pytest.approx(0.25)
    assert after(0.1, 2.0) > after(0.5, 2.0) == 2 > after(0.9, 2.0)


def test_a_correction_brings_a_step_back_into_a_curved_valley():
    problem, point, counts = flat_problem(valley, [-1.0, 1.0], (1e4,))
    model, step, trial = propose(problem, point, counts, 1e-4)
    correction, evaluations = Correction.none(point).after(trial, True), 0
    while correction.is_due:
        base, no = correction.best.point, jnp.asarray(False)
        across = model.step(problem, base, correction.damping(step), no, ~no)
        end, _ = problem.evaluate(base.x + across.move, counts)
        correction = correction.after(Trial.of(problem, point, step, end), True)
        evaluations += 1
    assert not trial.accepted and correction.best.accepted
    before, after = (abs(t.point.x[1] - t.point.x[0] ** 2) for t in (trial, correction.best))
    assert after < before / 5
    assert 0 < evaluations <= 4


@pytest.mark.parametrize(
    ("cross", "cubic", "lower", "falls"),
    [(0, 0, -1, False), (4, 0, -1, True), (4, 0, 0, False), (-4, 0, 0, True), (2, 1, -1, True)],
    ids=["minimum", "saddle", "copositive", "saddle at a corner", "flat"],
)
def test_a_stationary_point_is_left_only_if_f_falls_inside_the_box(cross, cubic, lower, falls):
    fun = lambda x, a, b: x @ x + a * x[0] * x[1] + b * (x[0] - x[1]) ** 3
    problem, point, _ = flat_problem(fun, [0.0, 0.0], (1.0 * cross, 1.0 * cubic), 1.0 * lower, 1.0)
    finding = search(problem, point.x)
    assert finding.is_lower == (finding.point.value < 0) == falls != finding.is_final


@jax.jit
def search(problem, x):
    run = loop.start(loop.Plan(Auto()), problem, x)
    norms = jnp.full(2, 2**0.5)
    return second_order.search(
        problem, run, second_order.Neighbourhood.of(problem, run, norms), 1 / norms
    )


@pytest.mark.parametrize("size", [1, 7])
def test_the_unrolled_solve_agrees_with_numpy_and_notices_an_indefinite_matrix(size):
    matrix, vector = random_quadratic(size, seed=2)
    solve = jax.jit(lambda matrix: dense.solve_definite(matrix, vector, hot=True))
    np.testing.assert_allclose(solve(matrix)[0], np.linalg.solve(matrix, vector))
    assert solve(matrix)[1] and not solve(matrix - 1.5 * np.eye(size))[1]
