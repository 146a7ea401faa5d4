import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import boxopt_jax as bx
from boxopt_jax._core.box import as_box

pytestmark = pytest.mark.quick
X = np.array([-5.0, 5.0, 5.0])


@pytest.mark.parametrize(
    "bounds",
    [
        bx.Box([0, None, -1], [1, 2, None]),
        bx.Box.from_pairs([(0, 1), (None, 2), (-1, None)]),
        ([0, -np.inf, -1], np.array([1, 2, np.inf])),
        [(0, 1), (None, 2), (-1, None)],
        np.array([(0, 1), (-np.inf, 2), (-1, np.inf)]),
        scipy.optimize.Bounds([0, -np.inf, -1], [1, 2, np.inf]),
    ],
)
def test_every_spelling_means_the_same(bounds):
    np.testing.assert_array_equal(as_box(bounds, X).project(X), [0, 2, 5])


def test_scipys_scalar_bounds_fit_a_scalar():
    assert as_box(scipy.optimize.Bounds(0, 1), 3.0).project(3.0) == 1


@pytest.mark.parametrize("pairs", [((0, 1), (2, 3)), [[0, 1], [2, 3]]])
def test_two_pairs_for_two_variables_show_both_spellings(pairs):
    with pytest.raises(ValueError, match=r"Box\(lower=\[0, 1\].*from_pairs\(\[\(0, 1\), \(2, 3\)"):
        as_box(pairs, np.zeros(2))


def test_a_dict_names_some_leaves_and_a_prefix_covers_the_rest():
    x = {"a": {"u": -np.ones(2), "v": -1.0}, "b": np.full((2, 2), 9.0), "c": -9.0, "k": np.int32(7)}
    box = bx.Box(lower={"a": 0}, upper={"b": [1, 2], "a": {"v": 5}})
    projected = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), box.project(x))
    assert projected == {"a": {"u": [0, 0], "v": 0}, "b": [[1, 2], [1, 2]], "c": -9, "k": 7}
    assert box.contains(box.project(x)) and not box.contains(x)


@pytest.mark.parametrize(
    ("box", "message"),
    [
        (bx.Box({"z": 0}), r"names 'z'.*\['a', 'b'\]"),
        (bx.Box({"a": np.zeros(3)}), r"lower bound of x\['a'\] has shape \(3,\)"),
        (bx.Box(None, {"b": np.nan}), r"upper bound of x\['b'\] is NaN"),
        (bx.Box({"a": [0, 2]}, 1), r"x\['a'\]\[1\].*lower <= upper"),
        (bx.Box(np.inf), "no value"),
        (bx.Box("0"), "is a str"),
        (bx.Box((0, 0, 0)), "one entry for each"),
    ],
)
def test_a_mistake_names_the_leaf(box, message):
    with pytest.raises((ValueError, TypeError), match=message):
        box.project({"a": np.zeros(2), "b": 0.0})


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_bound_is_rounded_inwards(wrap):
    lower, upper = np.array([0.7, 0.7]), np.array([1.1, 1.1])  # float32 rounds both outwards
    x = wrap(bx.Box.project)(bx.Box(lower, upper), jnp.array([-9, 9], jnp.float32))
    assert x.dtype == jnp.float32
    np.testing.assert_array_equal(x, np.nextafter(np.float32([0.7, 1.1]), np.float32(1)))


def test_a_fixed_value_that_float32_lacks_is_the_nearest():
    assert bx.Box(0.1, 0.1).project(jnp.float32(5)) == np.float32(0.1)
