import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special

import boxopt_jax as bx
from tests.fits.decays import START, TIMES, TRUTH, assert_same, by_scipy, decay, jacobian, noisy

SIGMA = np.linspace(0.5, 2, len(TIMES))


def one(fits, *index):
    return jax.tree.map(lambda leaf: leaf[index], fits)


@pytest.mark.quick
def test_values_and_errors_are_scipys():
    y = noisy()
    fit = bx.curve_fit(decay, TIMES, y, START)
    assert_same(fit, by_scipy(y))
    residuals = decay(TIMES, np.asarray(fit.x), np) - y
    assert fit.dof == 21 and fit.interval is None and isinstance(fit, bx.Result)
    np.testing.assert_allclose(fit.fun, residuals @ residuals / 2)
    np.testing.assert_allclose(fit.reduced_chi2, residuals @ residuals / 21)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).stderr, fit.stderr)


@pytest.mark.parametrize("absolute", [False, True])
def test_weights(absolute):
    options = {"sigma": SIGMA, "absolute_sigma": absolute}
    assert_same(bx.curve_fit(decay, TIMES, noisy(), START, **options), by_scipy(noisy(), **options))


def test_correlated_noise_with_a_gap():
    noise, y = 0.6 ** abs(TIMES[:, None] - TIMES), noisy()
    y[3], keep = np.nan, TIMES != 3
    fit = bx.curve_fit(decay, TIMES, y, START, sigma=noise, nan_policy="omit")
    assert_same(fit, by_scipy(y[keep], TIMES[keep], sigma=noise[keep][:, keep]))


def test_a_robust_loss_is_scipys_with_hubers_estimate_of_the_noise():
    y, options = noisy() + 30 * (TIMES == 7), {"loss": "soft_l1", "f_scale": 1.5}
    values, unscaled = by_scipy(y, absolute_sigma=True, **options)
    known = bx.curve_fit(decay, TIMES, y, START, absolute_sigma=True, **options)
    assert_same(known, (values, unscaled))
    residuals = decay(TIMES, values, np) - y
    root = np.sqrt(1 + (residuals / 1.5) ** 2)
    slopes, curvatures = residuals / root, root**-3
    correction = 1 + 3 / 24 * curvatures.var() / curvatures.mean() ** 2
    factor = correction * np.sum(slopes**2) / 21 / curvatures.mean()
    assert_same(bx.curve_fit(decay, TIMES, y, START, **options), (values, factor * unscaled))


def test_a_bound_leaves_the_covariance_alone_and_a_fixed_parameter_has_none():
    y = noisy()
    fit = bx.curve_fit(decay, TIMES, y, START, bounds=bx.Box(0.0, [np.inf, np.inf, 4]))
    reference = by_scipy(y, bounds=(0, [np.inf, np.inf, 4]))
    assert_same(fit, reference)

    fit = bx.curve_fit(decay, TIMES, y, START, bounds=bx.Box([0, 0, 4], [np.inf, np.inf, 4]))
    columns = jacobian(TIMES, *reference[0])[:, :2]
    expected = np.linalg.inv(columns.T @ columns) * 2 * fit.fun / 22
    assert fit.dof == 22 and fit.stderr[2] == 0
    np.testing.assert_allclose(fit.covariance, np.pad(expected, (0, 1)), rtol=1e-6)


def test_poisson_with_empty_bins(dtype):
    counts = np.random.default_rng(1).poisson(decay(TIMES, [12, 0.3, 0.3], np)).astype(np.uint8)
    assert np.sum(counts == 0) > 5
    fit = bx.curve_fit(decay, TIMES, counts, START, bounds=bx.Box(0.0), loss="poisson")
    half_deviance = lambda p: scipy.special.kl_div(counts * 1.0, decay(TIMES, p, np)).sum()
    score = lambda p: jacobian(TIMES, *p).T @ (1 - counts / decay(TIMES, p, np))
    best = scipy.optimize.root(score, [12, 0.3, 0.3], tol=1e-12).x
    columns = jacobian(TIMES, *best)
    information = columns.T @ (columns / decay(TIMES, best, np)[:, None])
    assert_same(fit, (best, np.linalg.inv(information)), 1e-6 if dtype == "float64" else 2e-4)
    np.testing.assert_allclose(fit.fun, half_deviance(best), rtol=1e-5)
    assert fit.x.dtype == fit.stderr.dtype == fit.reduced_chi2.dtype == dtype


@pytest.mark.parametrize("unit", [1e-18, 1, 1e20])
def test_float32_takes_data_in_any_unit(unit):
    values, covariance = by_scipy(noisy())
    units = np.array([unit, 1, unit])
    for floor in (0, 1, unit):
        with jax.enable_x64(False):
            start = [50 * unit, 0.4, min(floor, unit)]
            fit = bx.curve_fit(decay, TIMES, unit * noisy(), np.array(start), bounds=bx.Box(0.0))
        assert fit.success
        np.testing.assert_allclose(np.asarray(fit.x) / units, values, rtol=1e-4)
        np.testing.assert_allclose(np.asarray(fit.stderr) / units, np.diag(covariance) ** 0.5, 1e-3)


@pytest.mark.thorough
def test_a_linear_model_in_float32_takes_a_batch_in_mixed_units():
    units, y = np.array([1e-18, 1, 1e20]), noisy()
    with jax.enable_x64(False):
        fits = bx.curve_fit(lambda t, p: p[0] * t + p[1], TIMES, np.outer(units, y), [0, 0])
    values, covariance = np.polyfit(TIMES, y, 1, cov=True)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, np.outer(units, values), rtol=1e-4)
    np.testing.assert_allclose(fits.stderr, np.outer(units, np.diag(covariance) ** 0.5), rtol=1e-4)


def test_whole_numbers_lists_and_pandas_give_the_fit_of_floats():
    y = np.round(noisy())
    expected = bx.curve_fit(decay, TIMES, y, START)
    frame = pd.DataFrame({"t": TIMES.astype(int), "y": y}, index=TIMES[::-1])
    for x, own in [
        (TIMES.astype(np.uint8), y.astype(np.uint16)),
        (range(24), y.tolist()),
        (frame["t"], frame["y"]),
        (tuple(TIMES), frame["y"].astype("Float64")),
        (TIMES.astype(">f8"), y.astype(">f8")),
    ]:
        fit = bx.curve_fit(decay, x, own, START)
        np.testing.assert_allclose(fit.x, expected.x, rtol=1e-12)


def test_a_table_is_a_matrix_or_its_named_columns():
    y, frame = noisy(), pd.DataFrame({"t": TIMES.astype("u1"), "site": "north"})
    for model, x in [
        (lambda x, p: decay(x["t"], p), frame),
        (lambda x, p: decay(x.t, p), frame.to_records(index=False)),
        (lambda x, p: decay(x[:, 0], p), frame[["t"]]),
    ]:
        assert_same(bx.curve_fit(model, x, y, START), by_scipy(y))


@pytest.mark.thorough
def test_x_may_be_a_pytree_with_indices_and_a_constant_holds_at_every_x():
    y, groups = noisy(), (TIMES % 3).astype(np.uint8)
    fit = bx.curve_fit(lambda x, p: p[x["group"]], {"group": groups, "name": "a"}, y, START)
    np.testing.assert_allclose(fit.x, [y[groups == k].mean() for k in range(3)])
    fit = bx.curve_fit(lambda x, p: p[0] + 0 * p[1], TIMES, y, (1, 0.5))
    np.testing.assert_allclose(fit.x[0], y.mean())
    assert fit.stderr[1] == np.inf


def test_nan_ends_a_fit_unless_it_is_omitted_like_a_masked_point():
    y, gaps = noisy(), np.isin(TIMES, [0, 9])
    reference = by_scipy(y[~gaps], TIMES[~gaps], sigma=SIGMA[~gaps])
    spoil = lambda array: np.where(gaps, np.nan, array)
    failed = bx.curve_fit(decay, TIMES, spoil(y), START, sigma=SIGMA)
    assert failed.status == bx.Status.NONFINITE and np.isnan(failed.stderr).all()
    assert "NaN in the data" in failed.message and 'nan_policy="omit"' in str(failed)
    for x, own, sigma, policy in [
        (TIMES, spoil(y), np.where(gaps, 0, SIGMA), "omit"),
        (TIMES, y, spoil(SIGMA), "omit"),
        (spoil(TIMES), y, SIGMA, "omit"),
        (TIMES, np.ma.masked_invalid(spoil(y)), np.where(gaps, -1, SIGMA), "propagate"),
        (np.ma.masked_invalid(spoil(TIMES)), y, SIGMA, "propagate"),
    ]:
        fit = bx.curve_fit(decay, x, own, START, sigma=sigma, nan_policy=policy)
        assert_same(fit, reference)
        assert fit.dof == 19


@pytest.mark.quick
def test_a_memory_map_in_chunks_with_gaps_weights_and_starts_of_its_own(tmp_path, capsys):
    cube = np.memmap(tmp_path / "cube", float, "w+", shape=(3, 5, len(TIMES)))
    cube[:] = noisy(3, 5)
    cube[0, 1, :4], cube[1, 2], cube[2, 3, 5] = np.nan, np.nan, np.inf
    sigma = np.arange(1.0, 6.0)[:, None]
    fits = bx.curve_fit(
        decay,
        TIMES,
        cube,
        lambda t, y: [y.max(), 6 / t[jnp.argmin(y)], y.min()],
        sigma=sigma,
        absolute_sigma=True,
        nan_policy="omit",
        chunk_size=4,
        progress=True,
    )
    assert "15/15" in capsys.readouterr().err
    assert fits.covariance.shape == (3, 5, 3, 3) and fits.dof[0, 1] == 17
    assert np.argwhere(fits.status == bx.Status.NONFINITE).tolist() == [[1, 2], [2, 3]]
    for row, column in np.argwhere(fits.status != bx.Status.NONFINITE):
        keep = ~np.isnan(cube[row, column])
        known = {"sigma": np.full(keep.sum(), column + 1), "absolute_sigma": True}
        assert_same(one(fits, row, column), by_scipy(cube[row, column, keep], TIMES[keep], **known))
    assert "13 of 15 problems CONVERGED" in str(fits) and "median error" in str(fits)


@pytest.mark.thorough
def test_a_batch_on_a_mesh():
    ys, mesh = noisy(5), jax.make_mesh((2,), ("batch",))
    fits = bx.curve_fit(decay, TIMES, ys, START, mesh=mesh)
    assert_same(one(fits, 4), by_scipy(ys[4]))


@pytest.mark.thorough
def test_a_start_from_images():
    grid = np.mgrid[:4, :4]
    images = np.arange(3.0)[:, None, None] * grid[0] + grid[1]
    plane = lambda grid, p: p["row"] * grid[0] + p["column"] * grid[1]
    fits = bx.curve_fit(plane, grid, images, lambda _, y: {"row": y[1, 0] + 1, "column": y[0, 0]})
    np.testing.assert_allclose(fits.x["row"], [0, 1, 2], atol=1e-9)


def test_complex_data_count_twice():
    y = noisy() + 1j * noisy(seed=1)
    fit = bx.curve_fit(lambda t, p: (1 + 1j) * decay(t, p), TIMES, y, START)
    assert_same(fit, by_scipy(np.append(y.real, y.imag), np.tile(TIMES, 2)))
    assert fit.dof == 45


@pytest.mark.thorough
def test_several_starts_find_a_frequency():
    wave, y = lambda t, p: jnp.sin(p * t), np.sin(0.9 * TIMES) + 0.1 * np.cos(TIMES**2)
    fit = bx.curve_fit(wave, TIMES, y, 2.5, bounds=(0.1, 3.0), starts=32)
    assert abs(fit.x - 0.9) < 3 * fit.stderr < 0.01 and fit.nfev > 32


def test_mistakes_in_traced_data_cost_only_their_own_fit_and_no_gradient():
    ys, sigmas = noisy(3), np.tile(SIGMA, (3, 1))
    ys[1, 2], sigmas[2, 5] = np.nan, -1

    def summary(times):
        fit = lambda y, sigma: bx.curve_fit(decay, times, y, START, sigma=sigma)
        fits = jax.vmap(fit)(ys, sigmas)
        return jnp.sum(fits.x[:, 1] + fits.stderr[:, 1], where=fits.success), fits.status

    gradient, status = jax.jit(jax.grad(summary, has_aux=True))(TIMES)
    assert status.tolist() == [bx.Status.CONVERGED, bx.Status.NONFINITE, bx.Status.NONFINITE]

    def reference(times):
        values, covariance = by_scipy(ys[0], times, sigma=SIGMA)
        return values[1] + covariance[1, 1] ** 0.5

    direction = 1e-3 * np.cos(TIMES)
    difference = (reference(TIMES + direction) - reference(TIMES - direction)) / 2
    np.testing.assert_allclose(gradient @ direction, difference, rtol=1e-3)


@pytest.mark.thorough
def test_an_unused_covariance_is_not_compiled_and_a_used_one_needs_little_memory():
    times = np.linspace(0, 23, 2000)

    def lowered(keep):
        fit = lambda y: keep(bx.curve_fit(decay, times, y, TRUTH, lanes=4))
        return jax.jit(jax.vmap(fit)).lower(jax.ShapeDtypeStruct((1000, 2000), float))

    values, errors = lowered(lambda fit: fit.x), lowered(lambda fit: fit.stderr)
    assert values.as_text().count("stablehlo.while") < errors.as_text().count("stablehlo.while")
    assert errors.compile().memory_analysis().temp_size_in_bytes < 1000 * 2000 * 8 / 4


ONES = np.ones(24)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"y": ONES[:20]}, ValueError, r"y has shape \(20,\), but the model returns shape \(24,\)"),
        ({"y": ONES[:, None]}, ValueError, "must end with that shape"),
        ({"y": [[1, 2], [3]]}, ValueError, "y must be a rectangular array"),
        ({"y": ["a"] * 24}, TypeError, "y must hold numbers"),
        ({"y": None}, TypeError, "y must hold numbers"),
        ({"x": TIMES.astype("m8[s]")}, TypeError, "x must hold numbers"),
        ({"x": ONES[:0], "y": ONES[:0]}, ValueError, "no usable points"),
        ({"y": ONES * np.nan, "nan_policy": "omit"}, ValueError, "no usable points"),
        ({"y": np.ma.masked_all((2, 24))}, ValueError, "no usable points"),
        ({"sigma": ONES[:5]}, ValueError, r"sigma has shape \(5,\)"),
        ({"sigma": 0}, ValueError, "sigma must be positive, but is 0"),
        ({"sigma": 2 - TIMES}, ValueError, r"sigma must be positive, but is 0.0 at index \[2\]"),
        ({"sigma": np.ones((24, 24))}, ValueError, "positive definite"),
        ({"sigma": 1, "loss": "poisson"}, ValueError, "no sigma"),
        ({"y": [ONES, 3 - TIMES], "loss": "poisson"}, ValueError, r"negative.*index \[1, 4\]"),
        ({"loss": "l2"}, ValueError, "loss: 'l2' is unknown. Use one of linear, soft_l1"),
        ({"f_scale": 0}, ValueError, "f_scale must be positive"),
        ({"nan_policy": "drop"}, ValueError, "nan_policy must be"),
        ({"confidence": 95}, ValueError, "confidence must lie between 0 and 1"),
        ({"sigma": np.tri(24)}, ValueError, "must be symmetric"),
        ({"p0": START[:2]}, IndexError, r"index 2 of parameters of shape \(2,\)"),
        ({"p0": np.ones((5, 3))}, TypeError, r"one argument of shape \(5, 3\)"),
        ({"p0": lambda t, y: np.polyfit(t, y, 2)}, TypeError, "jax.numpy, not NumPy"),
        ({"model": lambda t, p: t if p[0] > 0 else -t}, TypeError, "jnp.where in place"),
        ({"x": pd.DataFrame({"t": TIMES}), "model": lambda x, p: x["u"]}, KeyError, "named 'u'"),
        ({"p0": None}, TypeError, "p0 must be the start"),
        ({"model": lambda t, a, b, c: t}, TypeError, r"SciPy's style.*lambda x, p: f\(x, \*p\)"),
        ({"model": lambda t, *p: t}, TypeError, "SciPy's style"),
        ({"model": lambda t, p: {"a": t}}, TypeError, "model must return an array"),
        ({"model": lambda t, p: np.exp(p[0] * t)}, TypeError, "jax.numpy, not NumPy"),
    ],
)
def test_bad_input_names_its_cause(change, error, cause):
    with pytest.raises(error, match=cause):
        bx.curve_fit(**{"model": decay, "x": TIMES, "y": ONES, "p0": START, **change})
