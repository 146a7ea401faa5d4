"""What an earlier release stored still opens. `version_1.pickle` was written by commit 68c2025."""

import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import boxopt_jax as bx

pytestmark = pytest.mark.quick


@pytest.fixture
def stored():
    return pickle.loads((Path(__file__).parent / "stored" / "version_1.pickle").read_bytes())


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
