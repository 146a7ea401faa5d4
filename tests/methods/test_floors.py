"""With constraints, a variable leaves a tiny floor beside which the derivatives are singular."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import boxopt_jax as bx

pytestmark = pytest.mark.precision("float64")
ENERGIES = np.array([0, 0, -3.2, -0.3, 2, 2.3])
ATOMS, TOTALS = np.array([[2, 0, 2, 1, 1, 0], [0, 2, 1, 1, 0, 1]]), np.array([2, 1.5])
WEIGHTS = np.array([5.2, 2.4, 0.6, 0.4, 6.6, 7.3])


def equilibrium(floor, energies, method="auto"):
    return bx.minimize(
        lambda n, g: n @ (g + jnp.log(n / jnp.sum(n))),
        np.full(6, 0.3),
        (energies,),
        bounds=bx.Box(floor, np.inf),
        equalities=lambda n, g: ATOMS @ n - TOTALS,
        method=method,
    )


def assert_is_equilibrium(result, energies, accuracy):
    """By the law of mass action, each chemical potential is the sum of those of the atoms."""
    n = np.asarray(result.x, float)
    potentials = energies + np.log(n / n.sum())
    of_atoms = np.linalg.lstsq(ATOMS.T, potentials)[0]
    assert result.success
    np.testing.assert_allclose(ATOMS.T @ of_atoms, potentials, atol=accuracy)
    np.testing.assert_allclose(ATOMS @ n, TOTALS, atol=accuracy)


@pytest.mark.parametrize("floor", [1e-6, 1e-15, 1e-30])
def test_an_equilibrium_is_the_same_for_every_floor(floor, dtype):
    accuracy = 1e-8 if dtype == np.float64 else 1e-3
    assert_is_equilibrium(equilibrium(floor, ENERGIES), ENERGIES, accuracy)


def test_a_trace_amount_has_digits_of_its_own():
    result = equilibrium(1e-300, 15 * ENERGIES)
    assert_is_equilibrium(result, 15 * ENERGIES, 1e-5)
    assert result.x.min() < 1e-20


def test_a_trace_amount_that_cannot_be_resolved_is_no_failure(dtype):
    """The atoms all end in two species, and two others are below the root of the least float."""
    floor, factor = (1e-300, 100) if dtype == np.float64 else (1e-30, 12)
    result = equilibrium(floor, factor * ENERGIES)
    assert result.success
    np.testing.assert_allclose(result.x[np.array([0, 2, 4])], [0, 1, 0], atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["noptiq", bx.AUGLAG(dense_limit=0)])
def test_so_it_is_in_a_batch_with_other_methods(method):
    results = jax.vmap(lambda floor: equilibrium(floor, ENERGIES, method))(np.array([1e-6, 1e-30]))
    for k in range(2):
        assert_is_equilibrium(jax.tree.map(lambda a, k=k: a[k], results), ENERGIES, 1e-6)


def shares(p, mixture):
    terms = p * (WEIGHTS + jnp.log(p)), -WEIGHTS * jnp.sqrt(p), -WEIGHTS * jnp.log(p)
    return mixture @ jnp.sum(jnp.array(terms), axis=1)


@pytest.mark.parametrize("floor", [1e-30, 1e-100])
@pytest.mark.parametrize("start", [np.eye(6)[0], np.arange(6) / 3], ids=["on it", "above it"])
def test_shares_leave_the_floor_whatever_the_singularity(floor, start):
    """The answers follow from equal slopes."""
    for mixture, expected in zip(np.eye(3), [softmax(-WEIGHTS), WEIGHTS**2, WEIGHTS], strict=True):
        result = bx.minimize(
            shares,
            start,
            (mixture,),
            bounds=bx.Box(floor, np.inf),
            equalities=lambda p, _: jnp.sum(p) - 1,
        )
        assert result.success
        np.testing.assert_allclose(result.x, expected / expected.sum(), rtol=1e-7)
