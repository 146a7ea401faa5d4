import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import boxopt_jax as bx
from boxopt_jax._core.problem import FlatBox
from boxopt_jax._engine import starts

BOX = bx.Box(-2.0, 2.0)


def wells(x, tilt):
    """A well near −1 and one near 1. A positive tilt makes the first the deeper."""
    return (x**2 - 1) ** 2 + tilt * x + 1


def deepest(tilt):
    bounds = sorted([0, -2 * np.sign(tilt)])
    options = {"xatol": 1e-12}
    return optimize.minimize_scalar(wells, bounds=bounds, args=(tilt,), options=options).x


def solve(tilt, x0=1.5, count=5, **options):
    return bx.minimize(wells, x0, (tilt,), bounds=BOX, starts=count, **options)


def test_the_best_of_the_single_solves_is_returned_with_the_work_of_all():
    box = FlatBox(jnp.array([-2.0]), jnp.array([2.0]))
    points = [1.5, *starts.spread(box, jnp.array([1.5]), starts._sobol(4, 1))[:, 0].tolist()]
    singles, result = [solve(0.3, x0, 1) for x0 in points], solve(0.3)
    assert singles[0].x > 0 and result.success
    assert result.x == pytest.approx(deepest(0.3))
    for name in ("nit", "nfev", "njev", "nhev"):
        assert getattr(result, name) == sum(getattr(single, name) for single in singles)


def test_of_equal_minima_that_from_x0_is_kept():
    assert [solve(0.0, x0).x for x0 in (1.1, -1.1)] == pytest.approx([1, -1])


def test_a_failed_start_is_passed_over_and_no_success_is_reported_as_such():
    assert solve(0.3, np.nan).x == pytest.approx(deepest(0.3))
    assert solve(np.nan).status == bx.Status.NONFINITE
    capped = solve(0.3, max_iter=0)
    assert capped.status == bx.Status.MAX_ITER and capped.nfev == 5
    assert capped.fun < wells(1.5, 0.3)


@pytest.mark.thorough
def test_under_vmap_each_problem_has_the_derivative_of_its_own_best():
    tilts = np.array([0.3, -0.2, 0.1])
    x, slopes = jax.vmap(jax.value_and_grad(lambda tilt: solve(tilt, lanes=4).x))(tilts)
    np.testing.assert_allclose(x, list(map(deepest, tilts)), atol=1e-7)
    np.testing.assert_allclose(slopes, -1 / (12 * x**2 - 4))


def test_the_points_suit_each_kind_of_box(dtype):
    lower = jnp.array([-1, 1e-6, -1e4, 0, -np.inf, 3, -1e30], dtype)
    upper = jnp.array([3, 1e2, -1, np.inf, np.inf, 3, 1e30], dtype)
    x0 = jnp.array([0, 1, -5, 1e-9, 1e4, 0, 1], dtype)
    points = np.asarray(
        starts.spread(FlatBox(lower, upper), x0, starts._sobol(64, 7).astype(dtype))
    )
    assert np.all((lower <= points) & (points <= upper) & np.isfinite(points))
    for values, ends in [
        (points[:, 0], (-1, 3)),
        (np.log10(points[:, 1]), (-6, 2)),
        (np.log10(-points[:, 2]), (0, 4)),
    ]:
        np.testing.assert_array_equal(np.histogram(values, 8, ends)[0], 8)
    for index in (3, 4, 6):
        assert np.sum(points[:, index] < x0[index]) == 32
        assert 0.5 < np.median(np.abs(points[:, index] / x0[index] - 1)) < 3


def test_more_starts_keep_the_earlier_ones():
    np.testing.assert_array_equal(starts._sobol(9, 3)[:2], starts._sobol(2, 3))


@pytest.mark.parametrize("count", [0, 2.0, True, None])
def test_a_bad_count_is_named(count):
    with pytest.raises(ValueError, match="starts must be"):
        solve(0.3, count=count)
