import numpy as np
import pytest

from boxopt_jax._linalg.norms import norm, normalised


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_lengths_survive_squares_beyond_the_range_of_float32(scale):
    vector = np.array([3 * scale, -4 * scale], np.float32)
    np.testing.assert_allclose(norm(vector), 5 * scale, rtol=1e-6)
    np.testing.assert_allclose(normalised(vector), [0.6, -0.8], rtol=1e-6)


def test_a_zero_vector_stays_zero():
    zero = np.zeros(2, np.float32)
    assert norm(zero) == 0
    np.testing.assert_array_equal(normalised(zero), zero)
