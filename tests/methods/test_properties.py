"""Properties of the default method on random convex problems whose solutions are known."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import boxopt_jax as bx
from benchmarks import stress

SIZE = 5
seeded = settings(max_examples=30, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)
watch = stress.Watch()


def draw(seed, dtype="float64"):
    return jax.tree.map(lambda leaf: leaf[0], stress.generate(seed, 1, SIZE, dtype))


def fit(p, max_iter=5000, max_evals=50_000):
    box = bx.Box(p.lower, p.upper)
    return bx.minimize(watch, p.start, (p,), bounds=box, max_iter=max_iter, max_evals=max_evals)


@pytest.fixture(scope="module")
def fit_all():
    return jax.jit(jax.vmap(fit))


@seeded
@given(seeds, st.integers(0, 60), st.integers(1, 120))
def test_caps_hold_every_evaluation_is_feasible_and_success_is_earned(seed, max_iter, max_evals):
    p, seen = draw(seed), watch.seen
    result = fit(p, max_iter, max_evals)
    assert result.nit <= max_iter and result.nfev + result.nhev <= max_evals
    assert watch.seen > seen and watch.outside == 0
    assert not result.success or stress.error(result.x, p) <= stress.allowed_error("float64")
    if not result.success:  # then only the caps were in the way
        assert result.status in (bx.Status.MAX_ITER, bx.Status.MAX_EVALS) and fit(p).success


@seeded
@given(seeds, st.floats(-12, 12), st.floats(-1e9, 1e9), st.permutations(range(SIZE)))
def test_the_answer_ignores_scale_offset_and_order(seed, digits, offset, order):
    p = draw(seed)._replace(scale=np.float64(10**digits), offset=np.float64(offset))
    p = jax.tree.map(lambda leaf: leaf[np.ix_(*[order] * leaf.ndim)], p)
    result = fit(p)
    assert result.success and stress.error(result.x, p) <= stress.allowed_error("float64")


@seeded
@given(seeds, st.floats(-6, 6), st.floats(0, 6))
def test_the_answer_follows_the_units_and_the_origin_of_x(seed, digits, distance):
    p, rng = draw(seed), np.random.default_rng(seed)
    factors = 10 ** (digits * rng.uniform(-1, 1, SIZE))
    origin = 10**distance * rng.normal(size=SIZE) * p.unit
    places = ("start", "lower", "upper", "solution")
    moved = {name: factors * (getattr(p, name) + origin) for name in places}
    p = p._replace(unit=factors * p.unit, **moved)
    result = fit(p)
    assert result.success and stress.error(result.x, p) <= stress.allowed_error("float64")


@settings(seeded, max_examples=5)
@given(seed=seeds)
@pytest.mark.thorough
def test_a_batch_gives_what_a_loop_gives(fit_all, seed):
    problems = stress.generate(seed, 7, SIZE, "float64")
    results = fit_all(problems)
    for index in range(7):
        p = jax.tree.map(lambda leaf, index=index: leaf[index], problems)
        alone = fit(p)
        assert results.status[index] == alone.status
        np.testing.assert_allclose(results.x[index] / p.unit, alone.x / p.unit, atol=1e-6)


@jax.jit
def solution_and_slope(p, push):
    """The solution under a linear force, and its derivative along `push`."""

    def solution(amount):
        fun = lambda x: stress.objective(x, p) + amount * p.scale * (push / p.unit) @ x
        return bx.minimize(fun, p.start, bounds=bx.Box(p.lower, p.upper)).x / p.unit

    return jax.vmap(lambda amount: jax.jvp(solution, (amount,), (1.0,)))(
        0.1 + 1e-5 * np.arange(-1, 2)
    )


@seeded
@given(seeds)
@pytest.mark.thorough
def test_derivatives_match_finite_differences(seed):
    p = draw(seed)
    p = p._replace(matrix=p.matrix + 0.3 * np.eye(SIZE), normal=0 * p.normal)
    x, slope = solution_and_slope(p, np.random.default_rng(seed).normal(size=SIZE))
    np.testing.assert_allclose(slope[1], (x[2] - x[0]) / 2e-5, atol=1e-3)
