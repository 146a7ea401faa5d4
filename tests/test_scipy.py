import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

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


def numpy_valley(x):
    return valley(np.asarray(x))


def numpy_slope(x):
    return scipy.optimize.rosen_der(np.asarray(x))


def valley_and_slope(x):
    return jax.value_and_grad(valley)(x)


FORMS = {
    "traced": {"fun": valley},
    "traced, jac=True": {"fun": valley_and_slope, "jac": True},
    "host": {"fun": numpy_valley},
    "host, jac": {"fun": numpy_valley, "jac": numpy_slope},
    "host, jac=True": {"fun": lambda x: (numpy_valley(x), list(numpy_slope(x))), "jac": True},
    "host that calls JAX": {"fun": lambda x, jitted=jax.jit(valley): float(jitted(x))},  # noqa: B008
    "differences on request": {"fun": valley, "jac": "3-point"},
}
both_paths = pytest.mark.parametrize("fun", [valley, numpy_valley])


@pytest.mark.parametrize("form", FORMS)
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


@pytest.mark.parametrize("fun", [bowl, lambda x, *args: bowl(np.asarray(x), *args)])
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


def test_differences_take_over_where_the_chain_rule_gives_nan():
    result = bx.scipy.minimize(lambda x: jnp.linalg.norm(x) ** 2 - 2 * x[0], [0, 0])
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-7)


def test_an_objective_that_keeps_its_values_sees_no_tracer():
    values = []

    def recorded(x):
        values.append(valley(x))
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
        ({"method": "TNC"}, OptimizeWarning, "TNC"),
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
        ({"constraints": {"type": "eq"}}, "bx.minimize"),
        ({"fun": lambda x: x}, "one real scalar"),
        ({"jac": lambda x: np.zeros(3)}, "each of the 2 variables"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        bx.scipy.minimize(**{"fun": valley, "x0": START, **arguments})


def test_changed_surroundings_are_seen_without_compiling():
    data = {"centre": np.array([1.0, 2.0])}

    def distance(x, weight):
        return weight * jnp.sum(jax.nn.relu(x - data["centre"]) ** 2 + (x - data["centre"]) ** 2)

    np.testing.assert_allclose(bx.scipy.minimize(distance, START, 1.0).x, [1, 2])
    data["centre"] += 1
    with compilations() as events:
        np.testing.assert_allclose(bx.scipy.minimize(distance, [0, 0], 2.0).x, [2, 3])
    assert not events


@pytest.mark.parametrize("form", ["traced", "traced, jac=True", "host", "host, jac"])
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
