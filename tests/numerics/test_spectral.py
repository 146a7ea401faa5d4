import jax
import numpy as np
import pytest

from boxopt_jax._core.problem import FlatBox, Point
from boxopt_jax._numerics.steps import spectral

coefficient, direction = jax.jit(spectral.coefficient), jax.jit(spectral.direction)


def point(x, gradient):
    return Point(np.array(x, float), 0.0, np.array(gradient, float), ())


def test_the_coefficient_is_an_inverse_rayleigh_quotient():
    step, hessian = np.array([1.0, -2.0]), np.array([[3.0, 1.0], [1.0, 5.0]])
    found = coefficient(point([0, 0], [0, 0]), point(step, hessian @ step))
    np.testing.assert_allclose(found, 5 / 19)


@pytest.mark.parametrize("after", [point([1, 0], [-1, 0]), point([0, 0], [0, 0])])
def test_there_is_no_coefficient_without_positive_curvature(after):
    assert coefficient(point([0, 0], [0, 0]), after) == 0


@pytest.mark.parametrize(("given", "used"), [(0.1, 0.1), (3.0, 3.0), (0.0, 2.5), (1e-25, 2.5)])
def test_the_direction_leads_to_the_projected_point(given, used):
    box, here = FlatBox(np.zeros(2), np.full(2, 4.0)), point([3, 4], [2, -7])
    expected = np.clip(here.x - used * here.gradient, 0, 4) - here.x  # ‖x‖ / ‖g_P‖ = 5 / 2
    np.testing.assert_allclose(direction(box, here, given), expected)
