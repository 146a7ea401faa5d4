import numpy as np
import pytest

import boxopt_jax as bx
from tests.flat_problems import box_minimum, largest_array, quadratic, random_quadratic

MATRIX, VECTOR = random_quadratic(8, seed=0, condition=100.0)
STEPS = 25


def textbook_values(memory):
    """The values along the iterates of SPG2, from x = 0 on [−0.2, 1]."""
    x, length, values = np.zeros(8), None, [0.0]
    for _ in range(STEPS - 1):
        gradient = MATRIX @ x + VECTOR
        length = length or 1 / np.linalg.norm(np.clip(x - gradient, -0.2, 1) - x)
        step = np.clip(x - length * gradient, -0.2, 1) - x
        while True:
            value, slope = quadratic(x + step, MATRIX, VECTOR), gradient @ step
            if value <= max(values[-memory:]) + 1e-4 * slope:
                break
            share = -slope / (2 * (value - values[-1] - slope))
            step = step * np.clip(share, 0.1, 0.9)
        x, length = x + step, step @ step / (step @ MATRIX @ step)
        values.append(value)
    return values


@pytest.mark.parametrize("memory", [1, 10])
def test_the_iterates_are_the_textbook_ones(memory):
    options = {"method": bx.SPG(memory=memory), "tol": 1e-10, "history": STEPS}
    result = bx.minimize(quadratic, np.zeros(8), (MATRIX, VECTOR), bounds=(-0.2, 1), **options)
    values = np.asarray(result.history[0])
    np.testing.assert_allclose(values, textbook_values(memory), rtol=1e-8)
    assert np.any(np.diff(values) > 0) == (memory > 1)
    assert result.success
    np.testing.assert_allclose(result.x, box_minimum(MATRIX, VECTOR, -0.2, 1), atol=1e-9)


def test_memory_is_linear_in_n():
    assert largest_array("spg", 1000) <= 2000


@pytest.mark.parametrize(("name", "value"), [("memory", 0), ("memory", 2.5), ("armijo", 1)])
def test_options_are_checked(name, value):
    with pytest.raises(ValueError, match=f"SPG: `{name}`"):
        bx.SPG(**{name: value})
