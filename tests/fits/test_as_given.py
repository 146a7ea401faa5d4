"""Input as people type and load it is fitted, or gets a message. None is misread in silence."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import boxopt_jax as bx
from tests.fits.decays import START, TIMES, assert_same, by_scipy, decay, noisy

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def named(t, p):
    return decay(t, [p["height"], p["rate"], p["floor"]])


@pytest.mark.parametrize("whole", [int, np.int64, lambda n: jnp.array(n)], ids=["int", "np", "jnp"])
def test_whole_numbers_in_a_start_are_parameters(whole):
    values, _ = by_scipy(noisy())
    for floor in (1.0, whole(1)):
        start = {"height": whole(50), "rate": whole(1), "floor": floor}
        fit = bx.curve_fit(named, TIMES, noisy(), start)
        np.testing.assert_allclose([fit.x[name] for name in start], values, rtol=1e-5)


def test_an_index_or_a_count_stays_whole():
    def model(columns, p):
        return sum(named(columns[p["column"]], p) for _ in range(p["terms"]))

    start = {"height": 50, "rate": 1, "floor": 1, "column": 1, "terms": 2}
    fit = bx.curve_fit(model, np.array([0 * TIMES, TIMES]), noisy(), start)
    assert (fit.x["column"], fit.x["terms"], fit.dof) == (1, 2, 21)
    assert fit.x["height"] == pytest.approx(by_scipy(noisy())[0][0] / 2, rel=1e-5)
    with pytest.raises(ValueError, match=r"nothing to fit.*x0\['column'\]"):
        bx.curve_fit(lambda x, p: x[p["column"]], np.ones((2, 24)), noisy(), {"column": 1})


def test_minimize_names_the_leaves_of_a_start_with_nothing_to_move():
    with pytest.warns(RuntimeWarning, match=r"nothing to move: x0\['k'\]") as caught:
        bx.minimize(lambda p: p["w"].sum() + p["k"], {"w": np.zeros(0), "k": 1})
    assert caught[0].filename == __file__


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_dates_are_refused_with_the_way_to_numbers(zone):
    dates = pd.Series(pd.date_range("2020-01-01", periods=24, tz=zone))
    for x in (dates, pd.Index(dates), dates.to_numpy()):
        with pytest.raises(TypeError, match=r"x must hold numbers.*timedelta64"):
            bx.curve_fit(decay, x, noisy(), START)


@pytest.mark.thorough
def test_a_complex_model_for_real_data_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="model is complex and y is not"):
        bx.curve_fit(lambda w, p: p[0] / (1 + 1j * w * p[1]), TIMES, 1 / (1 + TIMES**2), [1, 2])


def test_points_with_an_infinite_sigma_or_no_x_are_left_out():
    keep = TIMES % 8 != 3
    expected = by_scipy(noisy()[keep], TIMES[keep])
    gapped = [t if own else None for t, own in zip(TIMES.tolist(), keep, strict=True)]
    for fit in (
        bx.curve_fit(decay, TIMES, noisy(), START, sigma=np.where(keep, 1, np.inf)),
        bx.curve_fit(decay, gapped, noisy(), START, nan_policy="omit"),
    ):
        assert fit.dof == 18
        assert_same(fit, expected)


def test_a_column_is_named_as_the_fault():
    for x, y in ((TIMES[:, None], noisy()), (TIMES, noisy()[:, None])):
        with pytest.raises(ValueError, match="flatten the column"):
            bx.curve_fit(decay, x, y, START)


def test_deviations_that_look_like_a_covariance_get_a_warning():
    curves, noise = np.tile(noisy(), (24, 1)), 0.6 ** abs(TIMES[:, None] - TIMES)
    with pytest.warns(RuntimeWarning, match="like a covariance"):
        jax.eval_shape(lambda: bx.curve_fit(decay, TIMES, curves, START, sigma=noise).x)
    jax.eval_shape(lambda: bx.curve_fit(decay, TIMES, curves, START, sigma=curves).x)


@pytest.mark.parametrize("option", [{"starts": 10**8}, {"history": 10**10}])
def test_a_request_past_any_use_is_refused_by_name(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} is .* at most"):
        bx.curve_fit(decay, TIMES, noisy(), START, **option)


FORMS = st.sampled_from(
    [
        np.asarray,
        jnp.asarray,
        pd.Series,
        np.ma.array,
        lambda a: a.tolist(),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(">i4"),
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(np.longdouble),
        lambda a: pd.Series(a).astype("Int64"),
        lambda a: a[::-1].copy()[::-1],
    ]
)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(forms=st.tuples(*[FORMS] * 4), x64=st.booleans())
@pytest.mark.thorough
def test_any_container_dtype_or_byte_order_gives_the_same_fit(forms, x64):
    y, sigma = np.round(np.abs(noisy())), 1 + TIMES % 3
    plain = TIMES, y, np.array([50.0, 1, 1]), sigma
    with jax.enable_x64(x64):
        *arguments, own = (form(array) for form, array in zip(forms, plain, strict=True))
        fit = bx.curve_fit(decay, *arguments, sigma=own)
    assert_same(fit, by_scipy(y, sigma=sigma), 2e-4)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    digits=st.tuples(*[st.integers(-12, 12)] * 3),
    offsets=st.tuples(*[st.sampled_from([0, 1e2, 1e5, 1e9])] * 2),
    x64=st.booleans(),
)
def test_any_unit_or_offset_gives_the_same_fit_or_says_why_not(digits, offsets, x64):
    (second, volt, weight), (epoch, level) = 10.0 ** np.array(digits), offsets
    y, sigma = noisy(), 1 + TIMES % 3
    units, origin = np.array([volt, 1 / second, volt]), np.array([0, 0, level])
    x, start = second * (TIMES + epoch), units * (np.array([50.0, 1, 1]) + origin)
    model = lambda t, p: decay(t - t[0], p)
    with jax.enable_x64(x64), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = bx.curve_fit(model, x, volt * (y + level), start, sigma=weight * sigma)
    if x64 or max(offsets) <= 100:
        assert fit.success and not caught
    if fit.success and not caught:
        expected, covariance = by_scipy(y, sigma=sigma)
        errors = np.sqrt(np.diagonal(covariance))
        assert (abs(np.asarray(fit.x) / units - origin - expected) < 0.5 * errors).all()
        np.testing.assert_allclose(np.asarray(fit.stderr) / units, errors, rtol=0.1)


def test_no_call_depends_on_its_thread():
    calls = [{"absolute_sigma": flag} for flag in (False, True, False, True)]
    call = lambda options: bx.curve_fit(decay, TIMES, noisy(), START, **options)
    with ThreadPoolExecutor(4) as pool:
        for together, options in zip(pool.map(call, calls), calls, strict=True):
            jax.tree.map(np.testing.assert_array_equal, together, call(options))


def test_a_start_on_the_singular_edge_of_a_branch_is_left():
    def onset(x, p):
        return jnp.where(x < p[0], p[1], p[1] + jnp.sqrt(p[2] * (x - p[0])))

    x, truth = np.arange(12.0), np.array([2.5, 1, 2])
    fit = bx.curve_fit(onset, x, onset(x, truth), [1.0, 0.5, 1.0])
    assert fit.success and np.allclose(fit.x, truth)


OPTIONS = [{}, {"confidence": 0.9}, {"absolute_sigma": True}, {"history": 3}, {"tol": 1e-6}]


@pytest.mark.thorough
@pytest.mark.parametrize("wrap", [lambda call: call, jax.jit], ids=["eager", "jit"])
def test_no_call_depends_on_those_before(wrap):
    def call(index):
        return wrap(lambda y: bx.curve_fit(decay, TIMES, y, START, **OPTIONS[index]))(noisy())

    first = {}
    for index in [0, 1, 0, *np.random.default_rng(0).permutation(2 * [*range(len(OPTIONS))])]:
        fit = call(index)
        assert (fit.interval is not None, fit.history is not None) == (index == 1, index == 3)
        jax.tree.map(np.testing.assert_array_equal, first.setdefault(index, fit), fit)


@pytest.mark.parametrize(
    ("x", "y", "name"),
    [
        (1.7e9 + 25 * TIMES, noisy(), "x"),
        (1_700_000_000 + 25 * TIMES.astype(int), noisy(), "x"),
        (25 * TIMES, 1e9 + noisy(2), "y"),
        (25 * TIMES, 1e-45 * noisy(), "y"),
    ],
)
def test_data_that_float32_cannot_hold_get_a_warning(x, y, name):
    model = lambda t, p: decay((t - t[0]) / 25, p)
    call = lambda: jax.eval_shape(lambda: bx.curve_fit(model, x, y, START).x)
    call()
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match=f"rounds {name}.*enable_x64"):
        call()


def test_a_float32_fit_warns_of_its_conditioning_only_where_that_is_poor():
    years = np.arange(1959.0, 2010)
    y = 315 + 0.8 * (years - 1959) + 0.012 * (years - 1959) ** 2 + np.sin(years)
    parabola = lambda t, p: p[0] + p[1] * t + p[2] * t**2
    with jax.enable_x64(False):
        centred = bx.curve_fit(parabola, years - 1984, y, np.ones(3))
        with pytest.warns(RuntimeWarning, match="strongly correlated.*centre x"):
            assert bx.curve_fit(parabola, years, y, np.ones(3)).success
    np.testing.assert_allclose(centred.x, np.polyfit(years - 1984, y, 2)[::-1], rtol=1e-4)


def test_a_start_at_which_nothing_has_an_effect_gets_a_warning():
    x = np.linspace(500, 510, 30)
    peak = lambda x, p: p[0] * jnp.exp(-((x - p[1]) ** 2))
    y = peak(x, [2, 505])
    with pytest.warns(RuntimeWarning, match="Nothing was fitted"):
        assert np.isinf(bx.curve_fit(peak, x, y, [1, 1]).stderr).all()
    with warnings.catch_warnings(action="error"):
        assert bx.curve_fit(peak, x, y, [2, 505]).success
