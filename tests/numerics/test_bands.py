"""Finding, factoring and minimising with a band, against dense references."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._linalg import banded, sparsity
from boxopt_jax._linalg.sparse import Sparse, Workspace
from boxopt_jax._linalg.system import Dense, Iterative
from boxopt_jax._numerics.steps import band_quadratic

N = 240
SHAPES = ((N,),)
OFFSETS = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))


def random_band(width, seed=0):
    root = np.tril(np.random.default_rng(seed).normal(size=(N, N))) * (width >= OFFSETS)
    return root @ root.T + np.eye(N)


@functools.partial(jax.jit, static_argnums=1)
def find(matrix, shapes=SHAPES):
    pattern = sparsity.look(matrix.__matmul__, shapes, matrix.dtype)
    fitting = pattern._replace(width=jnp.minimum(pattern.width, sparsity.capacity(shapes)))
    _, band = sparsity.in_order(matrix.__matmul__, fitting, shapes, None, matrix.dtype, N)
    return pattern, pattern.order, band


def lower_triangle(entries, width):
    rows, columns = np.nonzero(np.tril(int(width) >= OFFSETS))
    matrix = np.zeros((N, N))
    matrix[rows, columns] = np.asarray(entries)[rows * (int(width) + 1) + rows - columns]
    return matrix


def arrangements():
    ring = 3 * np.eye(N) - np.roll(np.eye(N), 1, 0) - np.roll(np.eye(N), -1, 0)
    parts = np.arange(N).reshape(-1, 3).T.ravel()
    unsampled = random_band(1)
    unsampled[50, 55] = unsampled[55, 50] = 0.1
    yield from ((random_band(width), width) for width in (0, 1, 5, 40))
    yield from ((ring, 2), (random_band(4)[np.ix_(parts, parts)], 4), (unsampled, 7))
    yield np.kron(np.eye(N // 4), np.eye(4) + 1), 3


@pytest.mark.parametrize(("matrix", "width"), list(arrangements()))
def test_the_band_is_found_and_factored(matrix, width):
    _, order, band = find(matrix)
    ordered = matrix[np.ix_(order, order)]
    assert band.exact and band.width == width and band.products <= 4 * width + 2
    np.testing.assert_allclose(lower_triangle(band.entries, width), np.tril(ordered), atol=1e-13)

    diagonal, rhs = np.random.default_rng(0).random((2, N))
    factor = jax.jit(banded.cholesky)(band.entries, band.width, diagonal, band.entries + np.nan)
    solution = jax.jit(banded.solve_upper)(factor, jax.jit(banded.solve_lower)(factor, rhs))
    assert factor.definite
    np.testing.assert_allclose((ordered + np.diag(diagonal)) @ solution, rhs, atol=1e-11)
    too_low = np.full(N, -1.001 * np.linalg.eigvalsh(matrix)[0])
    assert not jax.jit(banded.cholesky)(band.entries, band.width, too_low, band.entries).definite


def test_arrays_are_aligned_along_their_longest_axes():
    times = np.arange(N).reshape(-1, 3)
    flat = np.concatenate([times[:, :2].ravel(), times[:, 2]])
    _, _, band = find(random_band(3)[np.ix_(flat, flat)], ((N // 3, 2), (N // 3,)))
    assert band.exact and band.width == 3


@pytest.mark.parametrize("border", [[0], [7, N - 2, N - 1]])
def test_a_border_keeps_its_diagonal(border):
    matrix, inner = random_band(2), ~np.isin(np.arange(N), border)
    expected = np.where(np.outer(inner, inner) | (OFFSETS == 0), matrix, 0)
    pattern, _, band = find(np.where(np.outer(inner, inner) | (OFFSETS == 0), matrix, 0.3))
    assert pattern.bordering == len(border) and band.matches and not band.exact
    np.testing.assert_allclose(lower_triangle(band.entries, 2), np.tril(expected), atol=1e-13)


def test_dense_and_scattered_matrices_have_no_band():
    shuffled = np.random.default_rng(0).permutation(N)
    for matrix in (random_band(N), random_band(3)[np.ix_(shuffled, shuffled)]):
        assert find(matrix)[0].width > sparsity.capacity(SHAPES)


@jax.jit
def minimize(matrix, band, gradient, lower, upper):
    system = Sparse(matrix.__matmul__, jnp.abs(band.diagonal), band, Workspace.of(band))
    room, noise = FlatBox(lower, upper), jnp.zeros(N)
    model = band_quadratic.Model(system, gradient, room, noise, jnp.asarray(True))
    return band_quadratic.minimise(model, band_quadratic.Start.cold(N, matrix.dtype), 3000)


@functools.partial(jax.jit, static_argnums=0)
def solve(kind, matrix, band, rhs, free, shift):
    diagonal = jnp.abs(band.diagonal)
    system = {
        "dense": Dense(matrix, diagonal),
        "products": Iterative(matrix.__matmul__, diagonal, 1 / diagonal, 1e-24),
        "band": Sparse(matrix.__matmul__, diagonal, band, Workspace.of(band)),
    }[kind]
    return system.apply(rhs), *system.solve(rhs, free, shift, 500)[:3]


@pytest.mark.parametrize(("kind", "products"), [("dense", 0), ("band", 1), ("products", 100)])
def test_each_kind_of_system_agrees_with_a_dense_solve(kind, products):
    matrix, (rhs, shift, lot) = random_band(3), np.random.default_rng(0).random((3, N))
    band, free = find(matrix)[2], lot < 0.8
    shifted, expected = matrix + np.diag(shift * np.diag(matrix)), np.zeros(N)
    expected[free] = np.linalg.solve(shifted[np.ix_(free, free)], rhs[free])
    image, solution, definite, spent = solve(kind, matrix, band, rhs, free, shift)
    np.testing.assert_allclose(image, matrix @ rhs, atol=1e-12)
    np.testing.assert_allclose(solution, expected, atol=1e-11)
    assert definite and not solution[~free].any() and products / 10 <= spent <= products

    # Only the free variables decide whether it is definite.
    for place, is_definite in ((np.argmax(free), False), (np.argmin(free), True)):
        assert solve(kind, matrix, band, rhs, free, shift - 9 * np.eye(N)[place])[2] == is_definite


@pytest.mark.parametrize("dense", [0, 0.02])
@pytest.mark.parametrize("stiffness", [1, 1e3])
def test_the_subproblem_agrees_with_bounded_least_squares(stiffness, dense):
    rng = np.random.default_rng(1)
    rows = [np.eye(N), stiffness * np.diff(np.eye(N), 2, axis=0), dense * rng.random((1, N)) / 20]
    root, data = np.concatenate(rows), np.pad(np.sin(np.arange(N) / 15), (0, N - 1))
    lower, upper = -rng.uniform(0.4, 0.8, N), np.where(np.arange(N) < 150, 0.5, np.inf)
    matrix = root.T @ root
    solution = minimize(matrix, find(matrix)[2], -root.T @ data, lower, upper)
    reference = scipy.optimize.lsq_linear(root, data, (lower, upper), "bvls", tol=1e-14)
    assert solution.is_newton and solution.fits and np.any(reference.active_mask)
    np.testing.assert_allclose(solution.step, reference.x, atol=1e-5)
    np.testing.assert_array_equal(solution.start.sides, reference.active_mask)


def test_an_indefinite_subproblem_is_shifted_and_goes_downhill():
    matrix, gradient = random_band(2) - 3 * np.eye(N), np.cos(np.arange(N))
    solution = minimize(matrix, find(matrix)[2], gradient, -np.ones(N), np.ones(N))
    step = solution.step
    assert not solution.is_newton and np.all(np.abs(step) <= 1)
    assert gradient @ step + step @ matrix @ step / 2 <= -0.8 * solution.reduction < 0


def test_only_the_neighbours_of_a_concave_place_are_shifted():
    matrix, gradient = random_band(2), np.random.default_rng(0).normal(size=N)
    matrix[30, 30] *= -1

    @jax.jit
    def step(matrix, band):
        system = Sparse(matrix.__matmul__, jnp.abs(band.diagonal), band, Workspace.of(band))
        room, start = FlatBox(*jnp.array([[-1e6], [1e6]]) * jnp.ones(N)), band_quadratic.Start.cold
        model = band_quadratic.Model(system, gradient, room, jnp.zeros(N), jnp.asarray(True))
        return band_quadratic.minimise(model, start(N, float), 100)

    found = step(matrix, find(matrix)[2])
    shift = np.asarray(found.start.shift)
    assert shift[30] > 1 and np.all(shift[:15] < 0.1) and np.all(shift[120:] < 1e-4)
    shifted = matrix + np.diag(shift * np.abs(np.diag(matrix)))
    assert np.linalg.eigvalsh(shifted)[0] > 0
    np.testing.assert_allclose(found.step, -np.linalg.solve(shifted, gradient), atol=1e-10)
    np.testing.assert_allclose(found.image, matrix @ found.step, atol=1e-10)
