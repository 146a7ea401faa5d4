"""Ordinary problems on which a default method is apt to fail, or to succeed wrongly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy import stats
from jax.scipy.special import xlogy

import boxopt_jax as bx

INF = np.inf


def accuracy(dtype, double, single):
    return double if dtype == np.float64 else single


def opaque(loss):
    """The same objective, in a form that does not show a sum of squares."""
    return lambda *inputs: jnp.abs(loss(*inputs))


FORMS = pytest.mark.parametrize("form", [lambda loss: loss, opaque], ids=["squares", "opaque"])


@FORMS
@pytest.mark.sampled(1)
def test_a_variable_without_effect_does_not_freeze_the_others(form, dtype):
    t = jnp.array([0.0, 5, 10, 20, 40, 80, 160, 320, 640, 960])
    model = lambda p: p[0] * (p[1] * jnp.exp(-p[2] * t) + (1 - p[1]) * jnp.exp(-p[3] * t))
    truth = jnp.array([1000, 0.1, 0.05, 0.001])
    loss = form(lambda p: jnp.sum((model(p) - model(truth)) ** 2))
    box = bx.Box([0, 0, 0.004, 1e-5], [4000, 0.6, 0.25, 0.003])
    for share in (0.1, 0.0):
        result = bx.minimize(loss, [700, share, 0.02, 0.001], bounds=box)
        assert result.success
        np.testing.assert_allclose(result.x, truth, rtol=accuracy(dtype, 1e-7, 1e-3))


@FORMS
@pytest.mark.thorough
def test_a_line_in_tiny_units_far_from_zero(form, dtype):
    x = np.linspace(4840, 4880, 41)
    line = lambda p, xp: p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]
    y = line([1e-16, 4859, 2.5, 2e-17], np) + 1e-18 * np.sin(7 * np.arange(41) ** 2)
    loss = form(lambda p: jnp.sum(((line(p, jnp) - y) / 1e-18) ** 2))
    box = bx.Box([0, 4850, 0.3, 0], [INF, 4870, 10, INF])
    result = bx.minimize(loss, [1e-16, 4861, 2, 1e-17], bounds=box)
    assert result.success and result.fun == pytest.approx(21.723, abs=2e-3)


def polynomial(x, quadratic, cubic, quartic):
    return x @ quadratic @ x + cubic @ x**3 + jnp.sum(quartic * x**4)


@pytest.mark.parametrize(
    ("start", "lower", "quadratic", "cubic", "least"),
    [
        ([1, 0, 0], 0, np.diag([-0.2, 1, 1]), [0, 0, 0], -0.01),
        ([0, 0, 0], -INF, np.diag([1, -1, 1]), [0, 0, 0], -0.25),
        ([0, 1, 1], -INF, np.diag([-1, 1, 3]), [0, 0, 0], -0.25),
        ([0, 0, 0], -INF, np.diag([1, 0, 1]), [0, 4, 0], -27),
        ([1, 1, 1], -INF, np.diag([1, 0, 1]), [0, 4, 0], -27),
        ([0, 0, 0], 0, [[0, 3, 0], [3, 0, 0], [0, 0, -0.2]], [0, 0, 0], -0.01),
        ([0, 0, 0], 0, [[1, -2, 0], [-2, 1, 0], [0, 0, 1]], [0, 0, 0], -0.5),
        ([0, 0, 0], 0, [[0, 3, 0], [3, 0, 0], [0, 0, 1]], [0, 0, 0], 0),
    ],
    ids=[
        "a maximum on a bound",
        "a start on a saddle",
        "a path to a saddle",
        "a start on an inflection",
        "a path to an inflection",
        "one way out of a corner",
        "a diagonal way out of a corner",
        "no way out of a corner",
    ],
)
@pytest.mark.precision("float64")
def test_success_needs_more_than_a_zero_slope(start, lower, quadratic, cubic, least, dtype):
    args = (np.array(quadratic, dtype), np.array(cubic, dtype), 1.0)
    result = bx.minimize(polynomial, np.array(start, dtype), args, bounds=bx.Box(lower, INF))
    assert result.success and result.fun == pytest.approx(least, abs=1e-4)


@pytest.mark.thorough
def test_a_squared_parameter_leaves_zero_in_a_large_problem_too(dtype):
    result = bx.minimize(
        lambda x: jnp.sum((x**2 - 0.1) ** 2), np.arange(200.0) % 2, bounds=(0, INF)
    )
    assert result.success
    np.testing.assert_allclose(result.x, 0.1**0.5, rtol=1e-4)


def ripple(x, origin):
    return (x - origin) ** 2 / 20 - jnp.cos(2 * (x - origin))


@pytest.mark.parametrize("width", [6, INF])
@pytest.mark.sampled(1)
def test_the_origin_of_x_changes_nothing(width, dtype):
    origin = accuracy(dtype, 1.7e9, 4096.0)

    def solve(origin, offset):
        box = bx.Box(origin - width, origin + width)
        return bx.minimize(ripple, origin + offset, (origin,), bounds=box)

    for offset in (-1.0, -0.75, 0.5, 2.5, -4.0):
        near, far = solve(0.0, offset), solve(origin, offset)
        assert far.success and far.fun <= ripple(offset, 0.0)
        assert far.x - origin == pytest.approx(
            near.x, abs=4 * float(np.spacing(dtype.type(origin)))
        )
    assert solve(origin, -1.0).x == pytest.approx(origin, rel=2 * float(np.finfo(dtype).eps))


@pytest.mark.thorough
def test_the_floor_of_a_valley_is_found_or_the_run_fails(dtype):
    weights = 0.3 ** np.arange(10)
    loss = lambda x, wall: -jnp.sum(weights * jnp.log(x)) + wall * (jnp.sum(x) - 20) ** 2
    for wall in (20.0, 2e6):
        result = bx.minimize(loss, np.full(10, 20.0), (wall,), bounds=(0, 20))
        assert result.success or (dtype == np.float32 and wall > 20)
        if result.success:
            np.testing.assert_allclose(result.x, 20 * weights / weights.sum(), rtol=5e-3)


@pytest.mark.thorough
def test_a_direction_without_effect_is_not_followed(dtype):
    def loss(x, features, means):
        return jnp.log(jnp.sum(jnp.exp(features @ x))) - means @ x

    for seed in range(20):
        rng = np.random.default_rng(seed)
        features = np.column_stack([np.ones(12), rng.normal(size=(12, 3))])
        truth = np.append(0, rng.normal(size=3))
        means = scipy.special.softmax(features @ truth) @ features
        result = bx.minimize(loss, np.zeros(4), (features, np.append(1, means[1:])))
        assert result.success and abs(result.x[0]) < 10
        np.testing.assert_allclose(result.x[1:], truth[1:], atol=accuracy(dtype, 1e-6, 1e-2))


@pytest.mark.parametrize("n", [100, 151])
@pytest.mark.thorough
def test_collinear_non_negative_least_squares(n, dtype):
    r, w = np.geomspace(0.01, 30, 60)[:, None], np.geomspace(0.01, 30, n)
    matrix = (1 + r) ** 2 * np.exp(-0.5 * (r / w) ** 2)
    least = scipy.optimize.nnls(matrix, np.ones(60), maxiter=10_000)[1] ** 2
    result = bx.minimize(lambda x: jnp.sum((matrix @ x - 1) ** 2), np.zeros(n), bounds=(0, INF))
    assert result.success
    # Single precision cannot hold this Hessian, and f is 1e-9 of its start.
    assert result.fun == pytest.approx(least, rel=accuracy(dtype, 1e-3, 1))


@pytest.mark.thorough
def test_a_huge_constant_on_the_bounds_is_no_trap(dtype):
    t = jnp.linspace(0, 5, 30)
    model = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2]
    truth, upper = jnp.array([2, 0.4, 0.3]), jnp.array([5.0, 3, 1])

    def loss(p):
        inside = jnp.all((p > 0) & (p < upper))
        return jnp.where(inside, jnp.sum((model(p) - model(truth)) ** 2), 1e10)

    starts = upper * np.random.default_rng(0).uniform(0.02, 0.98, (100, 3))
    results = jax.vmap(lambda x0: bx.minimize(loss, x0, bounds=bx.Box(0, upper)))(starts)
    assert results.success.all()
    np.testing.assert_allclose(results.x, np.tile(truth, (100, 1)), rtol=1e-3)


def test_a_gradient_of_the_wrong_sign_stalls_at_the_start(dtype):
    fun = lambda x: (jnp.sum(jnp.cosh(x - 1)), -jnp.sinh(x - 1))
    start = jnp.array([3.0, -0.5])
    result = bx.minimize(fun, start, value_and_grad=True)
    assert result.status == bx.Status.STALLED and result.nfev < 200
    assert result.fun <= jax.jit(fun)(start)[0]
    np.testing.assert_allclose(result.x, start, rtol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "spg"}, {"bounds": None}, {"constraints": lambda p: 10 - p.sum()}],
    ids=["default", "spg", "unbounded", "constrained"],
)
@pytest.mark.sampled(2)
def test_a_width_that_collapses_onto_its_data_is_no_minimum(options, dtype):
    def solve(draws):
        fun = lambda p: -stats.norm.logpdf(draws, p[1], p[0]).sum()
        return bx.minimize(fun, jnp.array([0.5, 2.0]), **{"bounds": (0, None), **options})

    assert solve(jnp.full(3, 2.0)).status == bx.Status.UNBOUNDED
    narrow = solve(jnp.array([1.999, 2, 2.001]))
    assert narrow.success and abs(narrow.x[0]) == pytest.approx(1e-3 * (2 / 3) ** 0.5, rel=1e-3)


@pytest.mark.parametrize("density", [stats.norm, stats.expon], ids=["overflows", "does not"])
def test_a_likelihood_of_the_wrong_sign_is_unbounded_in_a_batch_too(density):
    fun = lambda p, draws: density.logpdf(draws, scale=p).sum()
    draws = np.random.default_rng(0).exponential(2, (2, 20))
    found = jax.vmap(lambda draws: bx.minimize(fun, 1.0, (draws,), bounds=(0, None)))(draws)
    assert np.all(found.status == bx.Status.UNBOUNDED)


@pytest.mark.parametrize("spelling", ["by hand", "stats"])
def test_counts_of_none_and_of_all_have_shares_at_the_bounds(spelling, dtype):
    """By hand, f is NaN on those bounds. With `xlogy`, only JAX's slope is."""
    k = jnp.array([0.0, 3, 10])
    terms = {
        "by hand": lambda p: k * jnp.log(p) + (10 - k) * jnp.log(1 - p),
        "stats": lambda p: xlogy(k, p) + jax.scipy.special.xlog1py(10 - k, -p),
    }[spelling]
    result = bx.minimize(lambda p: -terms(p).sum(), jnp.full(3, 0.5), bounds=(0, 1))
    assert result.success and result.nfev < 200
    np.testing.assert_allclose(result.x, k / 10, atol=accuracy(dtype, 1e-9, 1e-5))
    if spelling == "stats":
        np.testing.assert_array_equal(result.active_mask, [-1, 0, 1])
        np.testing.assert_allclose(result.jac[::2], [10, -10])


def test_a_count_of_zero_keeps_its_derivative():
    mean = lambda k: bx.minimize(lambda m: jnp.sum(m - xlogy(k, m)), 1.0, bounds=(0, 10)).x
    np.testing.assert_allclose(jax.grad(mean)(jnp.array([0.0, 5])), 0.5)


def test_an_exposure_of_zero_does_no_harm(dtype):
    t, counts = jnp.array([4.0, 0]), jnp.array([6.0, 0])
    result = bx.minimize(lambda m: jnp.sum(m * t - xlogy(counts, m * t)), 1.0, bounds=(0, 10))
    assert result.success and result.x == pytest.approx(1.5, rel=1e-5)


@FORMS
@pytest.mark.sampled(1)
def test_a_dose_of_zero_does_no_harm(form, dtype):
    doses, truth = jnp.array([0, 0.1, 0.3, 1, 3, 10, 30, 100]), jnp.array([100, 4, 0.7])
    model = lambda p: p[0] / (1 + (doses / p[1]) ** p[2])
    loss = form(lambda p: jnp.sum((model(p) - model(truth)) ** 2))
    result = bx.minimize(loss, [90, 1, 1.5], bounds=bx.Box([0, 0, 0.1], [INF, INF, 5]))
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-4)


def test_a_gradient_that_is_not_finite_has_its_own_message(dtype):
    """It is NaN wherever rate < 1, so it is met at the start, or on the way."""

    def fit(rate):
        faulty = lambda r: (r - 0.5) ** 2 + jnp.sqrt((r - 1 + jnp.abs(r - 1)) / 2) ** 5
        loss = lambda p: faulty(p["rate"]) + (p["other"] - p["rate"]) ** 2
        return bx.minimize(loss, {"rate": rate, "other": 1.0}, bounds=(0, 10))

    results = jax.vmap(fit)(jnp.array([0.7, 3, np.nan]))
    assert np.all(results.status == bx.Status.NONFINITE) and results.nfev.max() < 2000
    _, gradient, value = results.message.splitlines()
    assert "2 NONFINITE (at index 0, 1)" in gradient and "root" in gradient
    assert "finite, but its gradient by x['rate'] is not" in gradient
    assert "1 NONFINITE (at index 2)" in value and "Check the data" in value


@pytest.mark.parametrize("n", [2, 200])
@pytest.mark.thorough
def test_a_singular_branch_that_is_not_taken_does_no_harm(n, dtype):
    t = jnp.arange(4.0)
    model = lambda x: jnp.where(t > 0, jnp.log(x[:, None] * t) / t, 0)

    def solve(target):
        loss = lambda x: jnp.sum((model(x) - model(jnp.full(n, target))) ** 2)
        result = bx.minimize(loss, jnp.ones(n), bounds=(0.1, 9))
        return result.x.mean(), result.success

    (mean, success), (slope, _) = jax.jvp(solve, (2.0,), (1.0,))
    assert success and (mean, slope) == pytest.approx((2, 1), rel=1e-3)


def as_fit(model, x, y, start, **options):
    return bx.curve_fit(model, x, y, start, **options)


def as_squares(model, x, y, start, **options):
    return bx.minimize(lambda p, x, y: jnp.sum((model(x, p) - y) ** 2), start, (x, y), **options)


ENTRIES = pytest.mark.parametrize("entry", [as_fit, as_squares])


@ENTRIES
@pytest.mark.sampled(1)
def test_parameters_that_run_away_together_are_no_success(entry, dtype):
    x, box = np.linspace(0.02, 0.4, 15), bx.Box([-INF, -INF, -4], [INF, INF, 4])
    power = lambda x, p: p[0] + p[1] * x ** p[2]
    for rate, height, floor in ((11, 4, 0.6), (20, 2, 3)):
        y = height * np.exp(-rate * x) + floor
        result = entry(power, x, y, np.ones(3), bounds=box)
        assert result.status == bx.Status.UNBOUNDED and "run away together" in result.message
        result = entry(power, x, y, np.array([0, 1, -0.5]), bounds=box)
        assert result.success and result.x[2] < 0


@ENTRIES
@pytest.mark.parametrize(("offset", "unit"), [(30, 1), (0.03, 0.01)])
@pytest.mark.thorough
def test_nor_are_they_where_the_start_is_far_worse_than_the_fit(entry, offset, unit, dtype):
    """A decay bends the wrong way for these data, so it nears a line as its rate goes to zero."""
    x, decay = np.linspace(0, 5, 20), lambda x, p: p[0] + p[1] * jnp.exp(-p[2] * x)
    y = offset - unit * (1.8 * x + 0.02 * x**2 + 0.02 * np.sin(7 * x**2))
    result = entry(decay, x, y, np.ones(3))
    assert result.status == bx.Status.UNBOUNDED and "run away together" in result.message


@ENTRIES
@pytest.mark.thorough
def test_a_factor_whose_curvature_is_beyond_single_precision_is_found(entry, dtype):
    kelvin = np.linspace(290, 330, 9)
    noise = 1 + 0.01 * np.random.default_rng(0).normal(size=9)
    rates = np.exp(-1.2e5 / 8.314 * (1 / kelvin - 1 / 310)) * noise
    result = entry(lambda t, p: p[0] * jnp.exp(-p[1] / (8.314 * t)), kelvin, rates, [1e6, 4e4])
    centred = lambda t, level, energy: np.exp(level - energy / 8.314 * (1 / t - 1 / 310))
    (_, energy), covariance = scipy.optimize.curve_fit(centred, kelvin, rates, [0, 1e5])
    assert result.success and abs(result.x[1] - energy) < 0.1 * covariance[1, 1] ** 0.5
    if entry is as_fit:
        assert result.stderr[1] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.01)


@ENTRIES
@pytest.mark.thorough
def test_a_line_that_its_start_dwarfs_is_fitted(entry):
    x, truth = np.linspace(-5, 5, 50), np.array([1e-30, 0.7, 1.3])
    line = lambda x, p: p[0] * jnp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2)
    result = entry(line, x, line(x, truth), [1.0, 0, 1])
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-7)
