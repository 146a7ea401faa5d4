"""What an earlier release stored still opens.

`version_1.pickle` was written by commit 68c2025, and `version_2.pickle` by commit 03e047c.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
import scipy.stats

import boxopt_jax as bx

pytestmark = pytest.mark.quick


def load(version):
    return pickle.loads((Path(__file__).parent / f"stored/version_{version}.pickle").read_bytes())


@pytest.fixture
def stored():
    return load(1)


def test_a_result_opens_whole(stored):
    result = jax.tree.map(np.asarray, stored["result"])
    assert type(result) is bx.Result and "CONVERGED" in repr(result)
    np.testing.assert_allclose([*result.x["a"], result.x["b"]], [1, 1.5, 3], atol=1e-5)
    lower, upper, constraints = result.multipliers
    np.testing.assert_allclose([lower["a"], upper["a"]], [[0, 0], [1, 0]], atol=1e-5)
    assert constraints is None and result.history.fun[0] == 13.5
    assert result.aux["twice"] == pytest.approx(6, abs=1e-4)


def test_a_box_and_the_methods_open(stored):
    inside = stored["box"].project({"a": np.array([-1.0, 9]), "b": 9.0})
    np.testing.assert_array_equal([*inside["a"], inside["b"]], [0, 2, 5])
    assert stored["methods"] == [
        bx.GENCAN(armijo=0.01),
        bx.LBFGSB(memory=3),
        bx.LMBOPT(memory=4),
        bx.NOONTIME(max_size=50),
        bx.NOPTIQ(memory=2),
        bx.SPG(memory=7),
        bx.TRDC(first_radius=2.0),
    ]


def test_training_goes_on_from_a_checkpoint(stored):
    optimizer, params = (
        bx.training.projected(optax.adam(0.1), bx.Box(0.0, 1.0)),
        np.float32([0.6, 1]),
    )
    updates, state = optimizer.update(-np.ones(2, np.float32), stored["training"], params)
    np.testing.assert_allclose(updates, [0.1, 0], atol=1e-5)
    assert state[0].count == 2


def test_a_fit_opens_whole():
    """It is a batch of two lines, of which the second is twice the first."""
    fit, x, y = load(2)["fit"], np.arange(5.0), np.array([1.1, 2.9, 5.2, 6.8, 9.0])
    values, covariance = np.polyfit(x, y, 1, cov=True)
    assert type(fit) is bx.Fit and "2 of 2 problems CONVERGED" in repr(fit)
    for name, value, variance in zip(("slope", "offset"), values, np.diag(covariance), strict=True):
        np.testing.assert_allclose(fit.x[name], [value, 2 * value])
        np.testing.assert_allclose(fit.stderr[name], np.sqrt(variance) * np.array([1, 2]))
        half = scipy.stats.t.ppf(0.975, 3) * fit.stderr[name]
        np.testing.assert_allclose(fit.interval.upper[name] - fit.x[name], half, rtol=1e-4)
    np.testing.assert_allclose(fit.covariance[0], covariance[::-1, ::-1])
    np.testing.assert_array_equal(fit.dof, [3, 3])
    assert fit.aic is fit.bic is None and "aic" not in fit.to_pandas()
    assert fit[1].propagate(lambda p: 2 * p["slope"])[1] == pytest.approx(
        2 * fit.stderr["slope"][1]
    )


def test_the_multipliers_of_equalities_and_their_method_open():
    stored = load(2)
    np.testing.assert_allclose(
        [*stored["tied"].x, stored["tied"].multipliers.equalities], [1, 1, 2]
    )
    assert stored["method"] == bx.AUGLAG(penalty=20.0)
