import jax
import jax.numpy as jnp
import numpy as np
import pytest

from boxopt_jax._api.request import Request

pytestmark = pytest.mark.quick


def traced(fun, *args):
    request = Request(fun)
    objective, inputs, _ = request.translate(np.ones(3), args, None)
    return objective, inputs.parameters


def value(fun, *args):
    objective, parameters = traced(fun, *args)
    return objective.value(jnp.ones(3), parameters)[0]


def test_a_rebound_closure_is_not_served_stale():
    weight, data = 1.0, np.ones(3)
    fun = lambda x: weight * jnp.sum(x * data)
    assert value(fun) == 3
    weight = 2.0
    assert value(fun) == 6
    data = np.zeros(3)
    assert value(fun) == 0


def test_an_array_changed_in_place_is_not_served_stale():
    data = np.ones(3)
    fun = lambda x: jnp.sum(x * (2 * data))
    assert value(fun) == 6
    data[0] = 2
    assert value(fun) == 8


def test_a_method_sees_its_objects_new_state():
    class Model:
        def loss(self, x):
            return self.weight * jnp.sum(x)

    model = Model()
    for model.weight in (1.0, 2.0):
        assert value(model.loss) == 3 * model.weight


def test_python_numbers_are_inputs_unless_their_value_is_needed():
    scaled = lambda x, k: k * jnp.sum(x)
    assert [value(scaled, 2), value(scaled, 3)] == [6, 9]
    assert traced(scaled, 2)[0] == traced(scaled, 3)[0]
    head = lambda x, k, how: getattr(jnp, how)(x[:k])
    assert [value(head, 2, "sum"), value(head, 3, "sum"), value(head, 3, "max")] == [2, 3, 1]


def test_programs_are_equal_only_if_they_compute_the_same():
    make = lambda k, data: traced(lambda x: jnp.sum(x * data) ** k)[0]
    assert make(2.0, np.ones(3)) == make(2.0, np.zeros(3))
    assert make(2.0, np.ones(3)) != make(3.0, np.ones(3))


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x, a: jnp.sum((a @ x - 1) ** 2), True),
        (lambda x, a: x @ jnp.exp(a) @ x / 2 + jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2), True),
        (lambda x, a: jnp.sum(x), True),
        (lambda x, a: jnp.sum(x**3), False),
        (lambda x, a: x[0] * x[1] * x[2], False),
        (lambda x, a: jnp.sum(jnp.maximum(x, 0) ** 2), False),
        (lambda x, a: jnp.sum(jnp.where(x > 0, x, 2 * x) ** 2), False),
        (lambda x, a: jnp.sum(1 / x), False),
        (lambda x, a: jnp.sum(x * x.astype(int)), False),
    ],
)
def test_a_quadratic_is_recognised(fun, expected):
    assert traced(fun, np.eye(3))[0].is_quadratic == expected


def test_least_squares_problems_share_their_hessian_under_vmap():
    matrix = np.random.default_rng(0).normal(size=(5, 3))

    def product(x, y):
        objective, parameters = traced(lambda x, y: jnp.sum((matrix @ x - y) ** 2), y)
        return objective.curvature(x, parameters)(jnp.ones(3))

    shared = jax.vmap(product, out_axes=None)(jnp.ones((2, 3)), jnp.ones((2, 5)))
    np.testing.assert_allclose(shared, 2 * matrix.T @ matrix @ np.ones(3))


def test_a_closure_over_numpy_data_works_in_both_precisions():
    data = np.arange(3.0)
    fun = lambda x: jnp.sum((data - x) ** 2)
    assert value(fun) == 2
    with jax.enable_x64(False):
        assert value(fun) == 2
