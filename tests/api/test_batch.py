import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from tests.compilations import compilations

BOX = bx.Box(-1.0, 1.0)
CENTRES = np.linspace(-2, 2, 14).reshape(7, 2)


@pytest.fixture(scope="module")
def mesh():
    return jax.make_mesh((2,), ("batch",))


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def solve(centres, box=BOX, **options):
    return bx.minimize_batch(
        distance, np.zeros(2), (centres,), bounds=box, in_axes=(None, 0, None), **options
    )


@pytest.mark.parametrize("size", [7, 8])
@pytest.mark.usefixtures("any_method")
def test_a_batch_of_any_size_is_split_over_the_mesh(mesh, size):
    centres = jnp.resize(CENTRES, (size, 2)).at[2].set(jnp.nan)
    result = solve(centres, mesh=mesh)
    assert all(isinstance(a, jax.Array) and len(a) == size for a in jax.tree.leaves(result))
    np.testing.assert_array_equal(result.status == bx.Status.NONFINITE, np.arange(size) == 2)
    np.testing.assert_allclose(np.asarray(result.x)[3:], np.clip(centres[3:], -1, 1))
    assert size == 7 or len(result.x.sharding.device_set) == 2


@pytest.mark.usefixtures("any_method")
def test_the_callers_own_mesh_and_sharding_are_accepted(mesh):
    centres = np.resize(CENTRES, (8, 2))
    with jax.set_mesh(mesh):
        result = solve(jax.device_put(centres, jax.P("batch")), mesh=mesh)
    np.testing.assert_allclose(result.x, np.clip(centres, -1, 1))


@pytest.mark.usefixtures("any_method")
def test_chunks_share_one_compilation(mesh, capsys):
    solve(CENTRES, mesh=mesh)  # eight problems at a time, as below
    centres = np.resize(CENTRES, (29, 2))
    with compilations() as events:
        result = solve(centres, bx.Box(-0.5, 0.25), mesh=mesh, chunk_size=9, progress=True)
    assert type(result.x) is np.ndarray
    np.testing.assert_allclose(result.x, np.clip(centres, -0.5, 0.25))
    assert not events
    assert "29/29" in capsys.readouterr().err


@pytest.mark.usefixtures("any_method")
def test_an_empty_batch(mesh):
    assert solve(CENTRES[:0], mesh=mesh, chunk_size=4).x.shape == (0, 2)


@pytest.mark.usefixtures("any_method")
def test_axes_follow_the_rules_of_vmap():
    def fun(params, centre, power):
        return jnp.sum((params["x"] - centre) ** power), params["name"]

    tops = np.linspace(0, 1, 7)
    result = bx.minimize_batch(
        fun,
        {"x": np.zeros((7, 2), np.float32), "name": "first"},
        (CENTRES.T, 2),
        bounds=bx.Box(-1.0, tops),
        in_axes=(0, (1, None), bx.Box(None, 0)),
        has_aux=True,
        chunk_size=3,
    )
    np.testing.assert_allclose(result.x["x"], np.clip(CENTRES, -1, tops[:, None]), atol=1e-6)
    assert np.all(result.x["x"] <= tops[:, None])
    assert result.x["name"] == result.aux == "first"


@pytest.mark.usefixtures("any_method")
def test_it_can_be_differentiated_under_jit(mesh):
    slopes = jax.jit(jax.grad(lambda centres: solve(centres, mesh=mesh).x.sum()))(CENTRES)
    np.testing.assert_allclose(slopes, np.abs(CENTRES) < 1)


def test_dense_newton_on_two_devices_does_not_hang(mesh):
    """jaxlib 0.10.2 deadlocks in a batched Cholesky of this size under `shard_map`."""
    rng = np.random.default_rng(0)
    matrices, truth = rng.normal(size=(64, 96, 64)), rng.uniform(size=(64, 64))
    targets = np.einsum("bij,bj->bi", matrices, truth)
    fun = lambda x, matrix, target: jnp.sum((matrix @ x - target) ** 2)
    result = bx.minimize_batch(
        fun, np.zeros((64, 64)), (matrices, targets), bounds=bx.Box(0.0), mesh=mesh, lanes=32
    )
    assert result.success.all() and (result.nhev >= 64).all()
    np.testing.assert_allclose(result.x, truth, atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({}, ValueError, r"'x0': 2, 'args\[0\]': 7"),
        ({"in_axes": None}, ValueError, "found none"),
        ({"in_axes": (None, 0)}, ValueError, "an entry for each"),
        ({"in_axes": (None, 2, None)}, ValueError, "no axis 2"),
        ({"in_axes": (None, 0, None), "chunk_size": 0}, ValueError, "chunk_size"),
        ({"in_axes": (None, 0, None), "bounds": bx.Box(1, 0)}, ValueError, "lower <= upper"),
        ({"in_axes": (None, 0, None), "mesh": 2}, TypeError, "make_mesh"),
    ],
)
def test_mistakes_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        bx.minimize_batch(distance, np.zeros(2), (CENTRES,), **arguments)
