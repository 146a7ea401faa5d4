"""The Cauchy point against a brute-force search along the projected path."""

import jax
import numpy as np
import pytest

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._numerics.limited_memory.cauchy import cauchy_point

SIZE = 12
TIMES = np.concatenate([[0], np.geomspace(1e-4, 1e3, 40_000)])


@jax.jit
def search(matrix, gradient, lower, upper, leap):
    form = lambda d, z: (d @ matrix @ d, d @ matrix @ z, z @ matrix @ z)
    return cauchy_point(gradient, form, FlatBox(lower, upper), leap)


def random_model(seed):
    """Some variables start on a bound, one is fixed, and some bounds are missing."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(SIZE, 3))
    matrix = (factor @ factor.T + 0.05 * np.eye(SIZE)) * 10 ** rng.uniform(-1.5, 0.5)
    sides = rng.choice([0, 1, np.inf], (2, SIZE), p=[0.15, 0.7, 0.15]) * rng.random((2, SIZE))
    sides[:, 0] = 0
    return matrix, rng.normal(size=SIZE), -sides[0], sides[1]


def along_path(matrix, gradient, lower, upper):
    path = np.clip(-TIMES[:, None] * gradient, lower, upper)
    values = path @ gradient + 0.5 * np.sum(path @ matrix * path, axis=1)
    rises = np.append(np.diff(values) >= 0, True)
    return path[rises & np.append(True, ~rises[:-1])]  # the local minimisers, in order


def test_the_walk_ends_at_the_first_minimiser_and_a_leap_at_one_of_them():
    for seed in range(60):
        model = random_model(seed)
        minimisers = along_path(*model)
        step, free, _ = map(np.asarray, search(*model, False))
        np.testing.assert_allclose(step, minimisers[0], rtol=1e-3, atol=1e-4)
        np.testing.assert_array_equal(free, (model[2] < step) & (step < model[3]))
        step = np.asarray(search(*model, True).step)
        assert np.isclose(step, minimisers, rtol=1e-3, atol=1e-4).all(axis=1).any()


@pytest.mark.parametrize("leap", [False, True])
def test_the_identity_gives_the_projected_gradient_step(leap):
    _, gradient, lower, upper = random_model(0)
    for size in (0.0, 1.0, 1e6):
        step = search(np.eye(SIZE), size * gradient, lower, upper, leap).step
        np.testing.assert_allclose(step, np.clip(-size * gradient, lower, upper), rtol=1e-14)
