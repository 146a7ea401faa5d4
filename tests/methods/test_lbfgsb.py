"""L-BFGS-B against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import boxopt_jax as bx

SIZE = 12


def chain(x, steepness, scale):
    return scale * jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


value_and_grad = jax.jit(jax.value_and_grad(chain))


def instance(seed, size=SIZE):
    """Scaled so that ‖g‖ = 1 at the start, where SciPy's first matrix is then the same as ours."""
    rng = np.random.default_rng(seed)
    lower, upper = rng.uniform(-2, -0.5, size), rng.uniform(0.6, 2, size)
    start, steepness = rng.uniform(lower, upper), rng.uniform(2, 100)
    scale = 1 / np.linalg.norm(value_and_grad(start, steepness, 1.0)[1])
    return start, (steepness, float(scale)), lower, upper


def both(start, args, lower, upper, max_iter=1000):
    ours = bx.minimize(
        chain,
        start,
        args,
        bounds=bx.Box(lower, upper),
        method="L-BFGS-B",
        tol=1e-8,
        max_iter=max_iter,
    )
    theirs = scipy.optimize.minimize(
        lambda x: tuple(map(np.asarray, value_and_grad(x, *args))),
        start,
        jac=True,
        bounds=scipy.optimize.Bounds(lower, upper),
        method="L-BFGS-B",
        options={"ftol": 0, "gtol": 1e-8, "maxiter": max_iter},
    )
    return ours, theirs


@pytest.mark.parametrize("seed", range(8))
def test_the_first_iterates_are_scipys(seed):
    """Fifteen iterations fill the memory and overwrite part of it."""
    ours, theirs = both(*instance(seed), max_iter=15)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-8)
    assert (ours.nit, ours.nfev) == (theirs.nit, theirs.nfev)


@pytest.mark.parametrize("size", [SIZE, 80])
def test_answers_and_counts_are_scipys(size):
    """The larger size takes the Cauchy search that leaps."""
    runs = [both(*instance(seed, size)) for seed in range(8)]
    for ours, theirs in runs:
        assert ours.success
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4)
    counts = np.array([(ours.nfev, theirs.nfev) for ours, theirs in runs]).sum(axis=0)
    assert counts[0] == pytest.approx(counts[1], rel=0.05)


def test_no_array_is_quadratic_in_n():
    def solve(x):
        return bx.minimize(chain, x, (10.0, 1.0), bounds=bx.Box(0.0, 0.9), method="lbfgsb").x

    program = str(jax.make_jaxpr(solve)(np.zeros(1009)))
    assert "[20,1009]" in program
    assert "1009,1009" not in program


@pytest.mark.parametrize(
    "option",
    [{"memory": 0}, {"max_search": 2.5}, {"flatness": 1.0}, {"sufficient_decrease": 0.95}],
)
def test_an_option_out_of_range_is_named(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` must be"):
        bx.LBFGSB(**option)
