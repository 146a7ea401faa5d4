import math
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    rosen,
    rosen_der,
)

import boxopt_jax as bx
from tests.compilations import compilations

START, PAIRS, ANSWER = [-1.0, 2.0], [(-2, 0.8), (None, 2)], [0.8, 0.64]


@pytest.fixture(autouse=True)
def _as_a_scipy_user():
    """JAX's default of 32 bits, and no warning that a test does not expect."""
    jax.config.update("jax_enable_x64", False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", OptimizeWarning)
        yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)


def valley(x, steepness=100.0):
    return (1 - x[0]) ** 2 + steepness * (x[1] - x[0] ** 2) ** 2


def jax_valley(x):
    return valley(jnp.asarray(x))


def numpy_valley(x):
    return valley(np.asarray(x))


def numpy_slope(x):
    return scipy.optimize.rosen_der(np.asarray(x))


def valley_and_slope(x):
    return jax.value_and_grad(valley)(x)


jitted_valley = jax.jit(valley)
FORMS = {
    "traced": {"fun": jax_valley},
    "traced, jac=True": {"fun": valley_and_slope, "jac": True},
    "host": {"fun": numpy_valley},
    "host, jac": {"fun": numpy_valley, "jac": numpy_slope},
    "host, jac=True": {"fun": lambda x: (numpy_valley(x), list(numpy_slope(x))), "jac": True},
    "host that calls JAX": {"fun": jax.enable_x64(True)(lambda x: float(jitted_valley(x)))},
    "differences on request": {"fun": valley, "jac": "3-point"},
}
both_paths = pytest.mark.parametrize("fun", [jax_valley, numpy_valley])


def thorough(case):
    """JAX code compiles the whole solver anew for each objective."""
    return pytest.param(case, marks=pytest.mark.thorough)


def forms(*names):
    return [thorough(name) if name == "traced, jac=True" else name for name in names]


@pytest.mark.parametrize("form", forms(*FORMS))
def test_each_form_of_objective_gives_scipys_kind_of_result(form):
    ours = bx.scipy.minimize(x0=START, bounds=PAIRS, method="L-BFGS-B", **FORMS[form])
    theirs = scipy.optimize.minimize(valley, START, bounds=PAIRS, method="L-BFGS-B")
    assert type(ours) is OptimizeResult
    assert ours.keys() >= theirs.keys()
    assert (ours.success, ours.status) == (True, 0)
    for vector in (ours.x, ours.jac):
        assert type(vector) is np.ndarray and vector.dtype == np.float64 and vector.flags.writeable
    np.testing.assert_allclose(ours.x, ANSWER, atol=1e-8)
    np.testing.assert_allclose(ours.jac, [-0.4, 0], atol=1e-5)
    assert ours.fun == pytest.approx(valley(ours.x), rel=1e-13)
    assert type(ours.hess_inv) is type(theirs.hess_inv)


@both_paths
def test_hess_inv_approximates_the_inverse_hessian(fun):
    result = bx.scipy.minimize(fun, START)
    exact = np.linalg.inv(scipy.optimize.rosen_hess(np.ones(2)))
    np.testing.assert_allclose(result.hess_inv.todense(), exact, rtol=0.1)


@pytest.mark.parametrize(
    "bounds",
    [
        ((-2, 0.8), (-2, 2)),
        [[None, 0.8], [-np.inf, np.inf]],
        np.array([[-2, 0.8], [-2, 2]]),
        [(np.array([-2.0]), np.array([0.8])), (-2, 2)],
        [(-2, 0.8)],
        zip([-2, -2], [0.8, 2], strict=True),
        Bounds([-2, -2], [0.8, 2], keep_feasible=True),
        Bounds(ub=0.8),
        bx.Box(upper=[0.8, None]),
    ],
)
def test_every_spelling_of_bounds(bounds):
    np.testing.assert_allclose(bx.scipy.minimize(valley, START, bounds=bounds).x, ANSWER)


def bowl(x, scale, offset, unit):
    return scale * ((x[0] / unit[0] - 2) ** 2 + 10 * (x[1] / unit[1] + 1) ** 2) + offset


@pytest.mark.parametrize("fun", [bowl, thorough(lambda x, *args: bowl(jnp.asarray(x), *args))])
@pytest.mark.parametrize(
    ("scale", "offset", "unit"),
    [(1.0, 1e12, (1, 1)), (1e-12, 0.0, (1, 1)), (1e12, 0.0, (1, 1)), (1.0, 0.0, (1e-12, 1e6))],
)
def test_scale_and_offset_cause_no_early_success(fun, scale, offset, unit):
    unit = np.array(unit, float)
    bounds = Bounds(unit * [-3, -0.5], unit * 3)
    result = bx.scipy.minimize(fun, [0, 0], (scale, offset, unit), bounds=bounds)
    assert result.success
    # Values near 1e12 are 1e-4 apart, which limits what differences can find.
    np.testing.assert_allclose(result.x / unit, [2, -0.5], atol=1e-2 if offset else 1e-7)


@pytest.mark.parametrize(
    ("fun", "start", "bounds", "answer"),
    [
        (lambda x: 50 * x[0] - np.log(x[0]), [1, 0], [(0, 10), (0, 0)], [0.02, 0]),
        (lambda x: np.sqrt(x[0]) + (x[1] - 1) ** 2, [1, 0], [(0, 4)] * 2, [0, 1]),
        (
            lambda x: -10 * x[0] - np.log(1 - x[0]) if x[0] < 1 else np.inf,
            [0, 1],
            [(0, 5), (1, 1 + 1e-15)],
            [0.9, 1],
        ),
        (lambda x: (x[0] - 1e-4) ** 2 * np.exp(1e3 * x[0]) + x[1], [0, 1], [(0, 1)] * 2, [1e-4, 0]),
    ],
)
def test_differences_stay_inside_the_box(fun, start, bounds, answer):
    seen = []

    def recorded(x):
        seen.append(np.array(x))
        return fun(seen[-1])

    with np.errstate(divide="ignore", over="ignore"):
        result = bx.scipy.minimize(recorded, start, bounds=bounds)
    lower, upper = np.transpose(bounds)
    assert np.all((lower <= seen) & (seen <= upper))
    assert result.success and result.nfev == len(seen)
    np.testing.assert_allclose(result.x, answer, atol=1e-7)


def test_cancellation_at_a_minimum_of_zero_is_no_failure():
    result = bx.scipy.minimize(lambda x: float(np.sum(np.exp(x) - 1 - x)), np.ones(5))
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-6)


@pytest.mark.thorough
def test_differences_take_over_where_the_chain_rule_gives_nan():
    result = bx.scipy.minimize(lambda x: jnp.linalg.norm(x) ** 2 - 2 * x[0], [0, 0])
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-7)


@both_paths
def test_an_objective_that_keeps_its_values_sees_no_tracer(fun):
    values = []

    def recorded(x):
        values.append(fun(x))
        return values[-1]

    result = bx.scipy.minimize(recorded, START, bounds=PAIRS)
    assert len(values) == result.nfev
    assert result.fun in np.array(values)


def test_an_objective_may_overwrite_its_argument():
    def spoiling(x):
        x -= 1
        x[0] *= 2
        return np.array([x @ x])

    np.testing.assert_allclose(bx.scipy.minimize(spoiling, START).x, [1, 1])


@pytest.mark.parametrize("calls", [0, 12])
@pytest.mark.parametrize("error", [KeyError("mine"), KeyboardInterrupt()])
def test_an_exception_reaches_the_caller_as_raised(error, calls):
    remaining = iter(range(calls))

    def failing(x):
        if next(remaining, None) is None:
            raise error
        return numpy_valley(x)

    with pytest.raises(type(error)) as caught:
        bx.scipy.minimize(failing, START)
    assert caught.value is error


@both_paths
def test_both_styles_of_callback(fun):
    points, results = [], []
    plain = bx.scipy.minimize(fun, START, bounds=PAIRS)
    result = bx.scipy.minimize(fun, START, bounds=PAIRS, callback=points.append)
    assert len(points) == result.nit == plain.nit
    np.testing.assert_array_equal(result.x, plain.x)

    def stop_at_three(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    stopped = bx.scipy.minimize(fun, START, bounds=PAIRS, callback=stop_at_three)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 3)
    np.testing.assert_array_equal([r.x for r in results], points[:3])
    assert stopped.fun == results[-1].fun


@both_paths
def test_limits_and_failures_have_scipys_codes(fun):
    capped = bx.scipy.minimize(fun, START, options={"maxiter": 2})
    assert (capped.status, capped.nit) == (1, 2)
    spent = bx.scipy.minimize(fun, START, options={"maxfun": 21})
    assert spent.status == 1 and spent.nfev <= 21
    assert bx.scipy.minimize(fun, [np.nan, 0]).status == 2


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_wrong_gradient_is_no_success(tol):
    result = bx.scipy.minimize(numpy_valley, START, jac=lambda x: -numpy_slope(x), tol=tol)
    assert (result.success, result.status) == (False, 2)


def test_a_biased_gradient_does_not_lead_uphill_for_long():
    weights = np.array([1, 1e3, 1])
    fun, jac = lambda x: 5 + weights @ x**2, lambda x: 2 * weights * x + [0.01, 0.1, 0.01]
    result = bx.scipy.minimize(fun, np.zeros(3), jac=jac)
    assert result.fun == 5 and result.nit <= 40  # two rounds, of which each soon ends


def test_tolerances():
    def solve(**options):
        return bx.scipy.minimize(numpy_valley, START, **options)

    loose, tight = solve(tol=0.1), solve(tol=0.1, options={"gtol": 1e-6})
    assert loose.success and np.abs(loose.jac).max() <= 0.1
    assert tight.success and np.abs(tight.jac).max() <= 1e-6 and tight.nit > loose.nit
    level = solve(options={"ftol": 1e-2})
    assert level.success and "REDUCTION" in level.message and level.nit < tight.nit
    assert solve(tol=1e-30).success  # as in SciPy, where f stops falling


def test_options_of_the_method_and_of_the_differences():
    seen = []

    def recorded(x):
        seen.append(np.array(x))
        return valley(seen[-1])

    options = {"maxcor": 3, "maxls": 30, "eps": 1e-6, "disp": False, "iprint": -1}
    result = bx.scipy.minimize(recorded, START, bounds=PAIRS, options=options)
    assert result.success and result.hess_inv.n_corrs == 3
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-6)
    assert any(np.array_equal(x, [-1 + 1e-6, 2]) for x in seen)


@pytest.mark.parametrize(
    ("arguments", "category", "words"),
    [
        ({"options": {"maxiters": 3}}, OptimizeWarning, "maxiters"),
        ({"options": {"disp": True, "workers": 2}}, OptimizeWarning, "disp, workers"),
        ({"method": "Powell"}, OptimizeWarning, "Powell"),
        ({"jac": "cs"}, OptimizeWarning, "cs"),
        ({"hess": scipy.optimize.rosen_hess}, RuntimeWarning, "hess"),
        ({"method": "L-BFGS-B", "constraints": {"type": "eq"}}, RuntimeWarning, "constraints"),
    ],
)
def test_what_is_not_honoured_gets_a_warning(arguments, category, words):
    with pytest.warns(category, match=words) as caught:
        assert bx.scipy.minimize(valley, START, **arguments).success
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x0": [START]}, "one dimension"),
        ({"bounds": [(0, 1)] * 3}, "does not broadcast"),
        ({"bounds": [(1, 0), (0, 1)]}, "lower <= upper"),
        ({"method": "newtonian"}, "unknown"),
        ({"options": {"maxls": 0}}, "maxls"),
        ({"constraints": {"type": "eq"}}, 'constraint 0 needs a "fun"'),
        ({"constraints": LinearConstraint(np.eye(3), 0)}, "3 columns for 2 variables"),
        ({"constraints": NonlinearConstraint(np.sin, [0, 0, 0], 1)}, "has 2 values"),
        ({"constraints": NonlinearConstraint(np.sin, 1, 0)}, "lb <= ub"),
        ({"fun": lambda x: x}, "one real scalar"),
        ({"jac": lambda x: np.zeros(3)}, "each of the 2 variables"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        bx.scipy.minimize(**{"fun": valley, "x0": START, **arguments})


@pytest.mark.usefixtures("any_method")
def test_changed_surroundings_are_seen_without_compiling():
    data = {"centre": np.array([1.0, 2.0])}

    def distance(x, weight):
        return weight * jnp.sum(jax.nn.relu(x - data["centre"]) ** 2 + (x - data["centre"]) ** 2)

    np.testing.assert_allclose(bx.scipy.minimize(distance, START, 1.0).x, [1, 2])
    data["centre"] += 1
    with compilations() as events:
        np.testing.assert_allclose(bx.scipy.minimize(distance, [0, 0], 2.0).x, [2, 3])
    assert not events


@pytest.mark.parametrize("form", forms("traced", "traced, jac=True", "host", "host, jac"))
def test_as_the_method_of_scipy_it_compiles_once(form):
    arguments = {"method": bx.scipy.minimize, "bounds": PAIRS, **FORMS[form]}
    objective, calls = arguments.pop("fun"), []

    def fun(x):
        calls.append(None)
        return objective(x)

    first = scipy.optimize.minimize(fun, START, **arguments)
    assert (len(calls) < first.nfev) == form.startswith("traced")
    with compilations() as events:
        best = scipy.optimize.basinhopping(fun, START, 3, minimizer_kwargs=arguments, rng=0)
    assert not events
    np.testing.assert_allclose([first.x, best.x], [ANSWER] * 2, atol=1e-8)


# Ways of writing an objective that work with SciPy.


@pytest.mark.parametrize("numbers", [np, jnp])
def test_an_objective_that_catches_every_exception(numbers):
    def guarded(x):
        try:
            return numbers.square(x[1] - 1) + math.exp(x[0]) - 2 * x[0]
        except Exception:
            return numbers.asarray(1e10)

    result = bx.scipy.minimize(guarded, [0, 0])
    assert result.success
    np.testing.assert_allclose(result.x, [math.log(2), 1], atol=1e-3 if numbers is jnp else 1e-7)


@pytest.mark.parametrize("numbers", [np, jnp])
@pytest.mark.usefixtures("any_method")
def test_a_negative_integer_power_in_args(numbers):
    fun = lambda x, k: numbers.sum((x - 1) ** 2 + 10**k * x**2)
    np.testing.assert_allclose(bx.scipy.minimize(fun, [0, 0], (-1,)).x, 1 / 1.1)


@both_paths
def test_what_an_objective_stores_is_an_array(fun):
    class Model:
        def loss(self, x):
            self.weights = x
            return fun(x)

    model, history = Model(), []
    result = bx.scipy.minimize(model.loss, START)
    assert result.success and type(model.weights) is np.ndarray
    np.testing.assert_allclose(model.weights, result.x, atol=1e-2)
    result = bx.scipy.minimize(lambda x: history.append(x.copy()) or fun(x), START)
    assert np.array(history).shape == (result.nfev, 2)


def test_what_jax_code_computes_and_stores_is_that_of_the_solution():
    stored = {}

    def fun(x):
        stored["x"] = jnp.asarray(x)
        return valley(stored["x"])

    np.testing.assert_allclose(bx.scipy.minimize(fun, START).x, stored["x"])


@pytest.mark.parametrize("numbers", [np, jnp])
def test_an_index_beyond_x_raises(numbers):
    with pytest.raises(IndexError):
        bx.scipy.minimize(lambda x: numbers.square(x[2]), START)


def test_a_complex_value_loses_its_imaginary_part_as_in_scipy():
    with pytest.warns(np.exceptions.ComplexWarning):
        result = bx.scipy.minimize(lambda x: np.vdot(x - 1 + 1j, x - 1 + 1j), START)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.thorough
def test_jax_code_that_needs_a_jax_array():
    result = bx.scipy.minimize(lambda x: valley(x.at[0].mul(1.0)), START, bounds=PAIRS)
    np.testing.assert_allclose(result.x, ANSWER)


@jax.jit
def filtered(x):
    """A model that accepts float32 alone."""
    signal = jax.lax.conv(x[None, None], np.ones((1, 1, 1), np.float32), (1,), "SAME")[0, 0]
    return jax.lax.scan(lambda c, s: (c / 2 + s,) * 2, np.float32(0), signal)[1]


@pytest.mark.parametrize("wrap", [lambda value: value, float])
@pytest.mark.thorough
def test_a_float32_model(wrap):
    def fun(x):
        assert wrap is not float or not jax.config.jax_enable_x64
        return wrap(jnp.sum((filtered(x) - jnp.array([1, 2])) ** 2))

    result = bx.scipy.minimize(fun, [0, 0])
    assert result.success and result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, [1, 1.5], atol=1e-5)


@pytest.mark.thorough
def test_a_fixed_key_draws_the_users_numbers():
    """At the start the value does not depend on the numbers, so it cannot tell."""
    draw = lambda: jax.random.normal(jax.random.key(0), (2,))
    result = bx.scipy.minimize(lambda x: jnp.sum(x**2 - 2 * x * draw()), [0, 0])
    assert result.success
    np.testing.assert_allclose(result.x, draw(), atol=1e-5)


@pytest.mark.parametrize("numbers", [np, jnp])
@pytest.mark.sampled(1)
def test_a_gradient_that_the_chain_rule_loses_on_the_way(numbers):
    doses = numbers.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
    response = lambda p: p[0] / (1 + (doses / p[1]) ** p[2])
    fun = lambda p: ((response(p) - response([100, 4, 0.7])) ** 2).sum()
    result = bx.scipy.minimize(fun, [90, 1, 1.5], bounds=[(None, None), (0.01, None), (0.1, 5)])
    assert result.success
    np.testing.assert_allclose(result.x, [100, 4, 0.7], rtol=1e-4)


@pytest.mark.parametrize("size", [2, 30_000])
def test_numpy_code_sees_numpy_arrays_on_its_own_thread(size):
    seen, weights = [], np.linspace(1, 2, size)

    def fun(x):
        seen.append((type(x), x.dtype, threading.get_ident(), jax.config.jax_enable_x64))
        return weights @ (x - 1) ** 2

    jac = None if size == 2 else lambda x: 2 * weights * (x - 1)
    result = bx.scipy.minimize(fun, np.zeros(size), jac=jac)
    assert set(seen) == {(np.ndarray, np.dtype(float), threading.get_ident(), False)}
    assert result.success and result.nfev == len(seen)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_an_objective_may_call_minimize():
    def profile(outer):
        return bx.scipy.minimize(lambda x: np.sum((x - outer) ** 2 + (x - 1) ** 2), [0, 0]).fun

    np.testing.assert_allclose(bx.scipy.minimize(profile, [3, 2]).x, 1, atol=1e-6)


def test_a_fixed_variable_has_no_slope_from_differences():
    result = bx.scipy.minimize(valley, START, bounds=[(0.5, 0.5), (None, None)])
    np.testing.assert_allclose(result.x, [0.5, 0.25])
    np.testing.assert_allclose(result.jac, [np.nan, 0], atol=1e-6)
    assert bx.scipy.minimize(valley, START, bounds=[(1, 1), (2, 2)]).nfev == 1


def test_without_bounds_hess_inv_serves_as_the_array_of_bfgs():
    inverse = bx.scipy.minimize(valley, START).hess_inv
    np.testing.assert_array_equal(np.diag(inverse), [inverse[0, 0], inverse.todense()[1, 1]])


def test_tnc_has_its_own_options_and_codes():
    options = {"ftol": -1, "stepmx": 0, "maxfun": 5}
    result = bx.scipy.minimize(valley, START, method="TNC", options=options)
    assert result.status == 3 and result.njev >= 5


# Differences.


@pytest.mark.parametrize("width", [60, 1e-3])
def test_the_step_follows_the_width_of_a_peak_far_from_zero(width):
    times = 1.7e9 + np.linspace(-5, 5, 101) * width
    peak = lambda p: p[1] * np.exp(-0.5 * ((times - p[0]) / width) ** 2)
    fun = lambda p: np.sum((peak(p) - peak([1.7e9, 2])) ** 2)
    result = bx.scipy.minimize(fun, [1.7e9 + 0.7 * width, 1])
    assert result.success
    assert abs(result.x[0] - 1.7e9) < 1e-3 * width and result.x[1] == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("jac", [False, True])
def test_variables_in_units_far_apart(jac):
    units = np.array([1e-12, 1e6])
    fun = lambda x: np.sum((x / units - [3, 2]) ** 2)
    slope = (lambda x: 2 * (x / units - [3, 2]) / units) if jac else None
    result = bx.scipy.minimize(fun, [5e-12, 1e6] if jac else [0, 0], jac=slope)
    assert result.success
    np.testing.assert_allclose(result.x / units, [3, 2])


@pytest.mark.parametrize(
    ("spoil", "error"),
    [
        (lambda value, rng: value + 1e-6 * rng.normal(), 1e-3),
        (lambda value, rng: round(value, 4), 1e-2),
        (lambda value, rng: float(np.float32(1 + value)), 1e-3),
    ],
)
def test_the_step_outgrows_noise(spoil, error):
    rng = np.random.default_rng(0)
    result = bx.scipy.minimize(lambda x: spoil(np.sum((x - 1.234) ** 2), rng), [0, 0])
    assert result.success
    np.testing.assert_allclose(result.x, 1.234, atol=error)


def test_a_singular_slope_on_a_bound_is_not_taken_for_noise():
    fun = lambda x: 50 * x[0] - math.log(x[0]) + math.sqrt(x[1]) + (x[2] - 1) ** 2
    result = bx.scipy.minimize(fun, [1, 1, 0], bounds=[(1e-9, None), (0, None), (None, None)])
    assert result.success and result.nfev < 500
    np.testing.assert_allclose(result.x, [0.02, 0, 1], atol=1e-8)


@pytest.mark.parametrize("maxfun", [50, 100, 5000])
def test_maxfun_buys_what_it_does_in_scipy(maxfun):
    """From about 150 calls until both have converged, rounding decides which run is ahead."""
    arguments = {"x0": [-1.2, 1, 1], "method": "L-BFGS-B", "options": {"maxfun": maxfun}}
    ours, theirs = (module.minimize(rosen, **arguments) for module in (bx.scipy, scipy.optimize))
    assert ours.status == theirs.status and ours.nfev <= theirs.nfev + 0.1 * maxfun
    assert ours.fun <= 1.2 * theirs.fun


# Noise and kinks.


@pytest.mark.parametrize("noise", [1e-6, 1e-3])
def test_a_run_that_noise_stops_is_a_success(noise):
    rng = np.random.default_rng(0)
    result = bx.scipy.minimize(lambda x: rosen(x) + noise * rng.normal(), [0, 0, 0], jac=rosen_der)
    assert result.success and rosen(result.x) < 10 * noise


@pytest.mark.parametrize("form", ["differences", "jac", thorough("traced")])
def test_a_run_that_a_kink_stops_is_a_success(form):
    numbers, centre = jnp if form == "traced" else np, np.array([0.3, -2])
    jac = (lambda x: np.where(x >= centre, 1.0, -1.0)) if form == "jac" else None
    result = bx.scipy.minimize(lambda x: numbers.abs(x - centre).sum(), [1, 1], jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=1e-6)


def test_a_cap_that_scipy_would_not_reach_is_no_failure():
    fun = lambda x: np.sum(x**4)
    theirs = scipy.optimize.minimize(fun, [1, 2], method="L-BFGS-B")
    ours = bx.scipy.minimize(fun, [1, 2], options={"maxiter": theirs.nit + 3})
    assert ours.success and ours.nit == theirs.nit + 3 and ours.fun <= theirs.fun


def _gaussian_process(features, targets):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.RBF() + kernels.WhiteKernel()
    model = GaussianProcessRegressor(kernel, n_restarts_optimizer=2, random_state=0)
    return model.fit(features, targets).predict(features)


def _huber(features, targets):
    from sklearn.linear_model import HuberRegressor

    return HuberRegressor().fit(features, targets).predict(features)


def _logistic(features, targets):
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression().fit(features, targets > 0).predict_proba(features)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("client", [_gaussian_process, _huber, _logistic])
@pytest.mark.parametrize("seed", range(3))
def test_scikit_learn_as_a_client(client, seed, monkeypatch):
    rng, solves = np.random.default_rng(seed), []
    features = rng.normal(size=(60, 2))
    targets = np.sin(2 * features[:, 0]) + features[:, 1] + 0.1 * rng.standard_t(3, 60)
    expected = client(features, targets)

    def stand_in(*args, **kwargs):
        solves.append(bx.scipy.minimize(*args, **kwargs))
        return solves[-1]

    monkeypatch.setattr(scipy.optimize, "minimize", stand_in)
    np.testing.assert_allclose(client(features, targets), expected, atol=1e-3)
    assert solves and all(result.success for result in solves)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("seed", "span", "count", "power"), [(16, 1, 30, None), (21, 10, 15, 2), (29, 1, 60, 2)]
)
def test_noise_in_the_values_does_not_stop_a_run_that_has_a_slope(seed, span, count, power):
    """For exact data, the covariance of a Gaussian process is all but singular."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    def both(fun, start, bounds):
        options = {"method": "L-BFGS-B", "jac": True, "bounds": bounds}
        ours = bx.scipy.minimize(fun, start, **options)
        assert ours.success and ours.fun == fun(ours.x)[0]
        assert ours.fun <= scipy.optimize.minimize(fun, start, **options).fun + 0.1
        return ours.x, ours.fun

    x = np.random.default_rng(seed).uniform(0, span, (count, 1 + (count == 60)))
    y = np.sin(x[:, 0]) + (0.3 * x[:, -1] ** power if power else 0)
    kernel = kernels.ConstantKernel() * kernels.RationalQuadratic()
    GaussianProcessRegressor(kernel, optimizer=both).fit(x, y)


# Constraints. All these problems have one shape, so that they share their compiled solver.


def hs71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def as_dicts(numbers):
    return [
        {"type": "ineq", "fun": lambda x, least: numbers.prod(x) - least, "args": (25,)},
        {"type": "eq", "fun": lambda x: numbers.sum(x**2) - 40, "jac": lambda x: 2 * x},
    ]


HS71 = {"x0": [1, 5, 5, 1], "bounds": [(1, 5)] * 4}
BOTH = NonlinearConstraint(lambda x: [-np.prod(x), x @ x], [-np.inf, 40], [-25, 40])


@pytest.mark.parametrize(
    ("method", "fun", "constraints"),
    [
        (None, hs71, as_dicts(np)),
        ("SLSQP", lambda x: hs71(jnp.asarray(x)), as_dicts(jnp)),
        ("trust-constr", hs71, BOTH),
    ],
)
def test_constraints_are_solved_as_by_slsqp(method, fun, constraints):
    theirs = scipy.optimize.minimize(hs71, constraints=as_dicts(np), tol=1e-10, **HS71)
    ours = bx.scipy.minimize(fun, method=method, constraints=constraints, **HS71)
    assert ours.success and ours.status == (method == "trust-constr")
    assert ours.constr_violation < 1e-8
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)
    np.testing.assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-4)


@pytest.mark.parametrize("constraints", [BOTH, as_dicts(np), ()])
@pytest.mark.filterwarnings("ignore:delta_grad")
def test_trust_constr_reports_on_each_constraint_and_the_bounds(constraints):
    arguments = {"method": "trust-constr", "constraints": constraints, **HS71}
    options = {"gtol": 0, "xtol": 1e-10, "barrier_tol": 1e-10}
    theirs = scipy.optimize.minimize(hs71, options=options, **arguments)
    ours = bx.scipy.minimize(hs71, **arguments)
    assert ours.optimality < 1e-5 and ours.niter == ours.nit
    for name in ("v", "constr", "grad", "lagrangian_grad"):
        for own, reference in zip(ours[name], theirs[name], strict=True):
            np.testing.assert_allclose(own, reference, atol=1e-4)


def test_linear_constraints_with_a_callback_and_numpy_arrays_alone():
    seen, points = [], []
    fun = lambda x: seen.append(x) or np.sum((x - [3, 2, 0, 0]) ** 2)
    linear = LinearConstraint(
        scipy.sparse.csr_array([[1, 1, 1, 1], [1, 0, 0, 0]]), [1, -np.inf], [1, 0.7]
    )
    result = bx.scipy.minimize(
        fun, np.zeros(4), bounds=Bounds(0), constraints=linear, callback=points.append
    )
    assert result.success and len(points) == result.nit and len(seen) == result.nfev
    assert {type(x) for x in seen} == {np.ndarray} and np.min(seen) >= 0
    np.testing.assert_allclose(result.x, [0.7, 0.3, 0, 0], atol=1e-8)


def test_constraints_that_cannot_hold_are_no_success():
    clash = LinearConstraint(np.ones((2, 4)), [8, 9], [8, np.inf])
    result = bx.scipy.minimize(hs71, constraints=clash, **HS71)
    assert not result.success and result.constr_violation > 0.4


def test_l_bfgs_b_ignores_constraints():
    constraint = {"type": "eq", "fun": lambda x: x[0]}
    with pytest.warns(RuntimeWarning, match="cannot handle constraints"):
        result = bx.scipy.minimize(valley, START, method="L-BFGS-B", constraints=constraint)
    np.testing.assert_allclose(result.x, 1)
