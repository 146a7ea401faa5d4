import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import boxopt_jax as bx
from tests.fits.decays import START, TIMES, by_scipy, decay, jacobian, noisy


@pytest.fixture(autouse=True)
def _figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return bx.curve_fit(decay, TIMES, noisy(), START)


def test_the_table_rounds_to_the_error_and_remarks(fit):
    rows = {
        "a": (1234.5678, 0.0123, 0, "1234.568 ± 0.012"),
        "b": (1.23456e-17, 4.56e-19, 0, "1.235e-17 ± 4.6e-19"),
        "c": (0.0, 0.25, -1, "0.00 ± 0.25 at its lower bound"),
        "d": (9.0, 1.5, 1, "9.0 ± 1.5 at its upper bound"),
        "e": (2.5, 0.0, 1, "2.5 ± 0 fixed"),
        "f": (1.0, np.inf, 0, "1 ± inf not determined by the data"),
    }
    x, stderr, sides = ({name: np.array(row[k]) for name, row in rows.items()} for k in range(3))
    text = str(dataclasses.replace(fit, x=x, stderr=stderr, active_mask=sides))
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert lines[0].startswith("CONVERGED") and "dof 21" in lines[-1]
    assert lines[2:-1] == [f"{name} {row[3]}" for name, row in rows.items()]


def test_a_summary_passes_over_a_fit_with_no_spare_point(fit):
    fits = jax.tree.map(lambda leaf: np.stack([leaf] * 2), fit)
    fits = dataclasses.replace(fits, reduced_chi2=np.array([np.nan, 1.25]))
    assert str(fits).endswith("chi-square is 1.25.")


def test_a_transformed_fit_still_prints(fit):
    assert str(jax.eval_shape(lambda: fit)).startswith("Fit(")


def test_the_band_is_the_error_of_the_curve(fit):
    top, bottom = bx.plot.fit(decay, pd.Series(TIMES, name="time"), noisy(), fit, sigma=2)
    values, covariance = by_scipy(noisy())
    grid, curve = top.lines[0].get_data()
    assert len(grid) > 300 and bottom.get_xlabel() == "time"
    np.testing.assert_allclose(curve, decay(grid, values, np), rtol=1e-6)
    t, edge = top.collections[-1].get_paths()[0].vertices.T
    variance = np.einsum("ij,jk,ik->i", jacobian(t, *values), covariance, jacobian(t, *values))
    margin = scipy.stats.t.ppf(0.975, 21) * variance**0.5
    np.testing.assert_allclose(abs(edge - decay(t, values, np)), margin, rtol=1e-4)
    residuals = (noisy() - decay(TIMES, values, np)) / 2
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), residuals, atol=1e-5)


def test_a_model_that_holds_only_at_its_points_is_drawn_there(fit):
    top, _ = bx.plot.fit(lambda t, p: jnp.cumsum(decay(t, p)), TIMES, noisy(), fit)
    np.testing.assert_array_equal(top.lines[0].get_xdata(), TIMES)
    images = (TIMES.reshape(4, 6), noisy().reshape(4, 6))
    assert bx.plot.fit(decay, *images, fit)[1].get_xlabel() == "point"


def test_mistakes_are_named(fit):
    with pytest.raises(ValueError, match=r"batch.*jax.tree.map"):
        bx.plot.fit(decay, TIMES, noisy(), jax.tree.map(lambda leaf: leaf[None], fit))
    with pytest.raises(ValueError, match=r"y has shape \(2, 24\)"):
        bx.plot.fit(decay, TIMES, noisy(2), fit)


def test_a_small_limit_keeps_its_digits(fit):
    ends = bx.Box(np.full(3, 0.1), np.full(3, 600.0))
    assert "[0.10, 600]" in str(dataclasses.replace(fit, stderr=np.full(3, 300.0), interval=ends))


@pytest.mark.parametrize("absolute", [False, True])
def test_error_bars_are_on_the_scale_that_the_errors_have(absolute):
    sigma = np.linspace(100, 300, 24)
    fit = bx.curve_fit(decay, TIMES, noisy(), START, sigma=sigma, absolute_sigma=absolute)
    top, _ = bx.plot.fit(decay, TIMES, noisy(), fit, sigma=sigma)
    bars = np.ptp(np.array(top.containers[0].lines[2][0].get_segments())[..., 1], axis=1) / 2
    np.testing.assert_allclose(bars, sigma * (1 if absolute else fit.reduced_chi2**0.5), rtol=1e-6)
