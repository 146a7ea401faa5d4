"""Every method lowers for accelerators, batched and differentiated. Nothing here runs on one."""

import re

import jax
import jax.numpy as jnp
import pytest

import boxopt_jax as bx
from boxopt_jax._linalg import dense
from boxopt_jax._methods import METHODS

SETTINGS = [("auto", 30, None), ("auto", 3, lambda x, y: 1 - x @ x), ("lbfgsb", 3, None)]
SETTINGS += [("auto", 300, None), *((name, 3, None) for name in METHODS if name != "lbfgsb")]


@pytest.mark.parametrize(("method", "n", "constraints"), SETTINGS)
@pytest.mark.sampled(3)
def test_lowering_has_no_host_callback_and_full_precision(method, n, constraints, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # take an accelerator's paths

    def score(y):
        fun = lambda x, y: jnp.sum(jnp.cosh(x - y)) + jnp.sum(jnp.diff(x) ** 2)
        options = {"bounds": (0, 1), "method": method, "constraints": constraints}
        return bx.minimize(fun, jnp.zeros(n), (y,), **options).x.sum()

    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(jax.vmap(jax.grad(score))), platforms=("cuda", "tpu"))
        text = export(jax.ShapeDtypeStruct((5, n), jnp.float32)).mlir_module()
    assert "stablehlo.while" in text and "callback" not in re.sub(r"#loc.*", "", text)
    assert "precision = [DEFAULT" not in text


@pytest.mark.parametrize("default", ["cpu", "gpu"])
def test_the_guard_against_batched_lapack_follows_the_platform_of_the_code(default, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: default)
    solve = jax.jit(jax.vmap(lambda matrix: dense.solve_definite(matrix, matrix[0])))
    for platform in ("cpu", "cuda"):
        export = jax.export.export(solve, platforms=[platform])
        text = export(jax.ShapeDtypeStruct((5, 30, 30), jnp.float64)).mlir_module()
        assert ("stablehlo.while" in text) == (platform == "cpu")


@pytest.mark.usefixtures("any_method")
def test_an_exported_fit_is_stored_and_takes_a_batch_of_any_size():
    t = jnp.linspace(0, 1, 10)
    fit = lambda y: bx.curve_fit(lambda t, p: p[0] * jnp.exp(p[1] * t), t, y, [1.0, 1.0], history=2)
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 10"), jnp.float64)
    stored = jax.export.deserialize(jax.export.export(jax.jit(fit))(like).serialize())
    rates = jnp.array([-1.0, 0.5, 2.0])
    fits = stored.call(3 * jnp.exp(rates[:, None] * t))
    assert isinstance(fits, bx.Fit) and fits.success.all() and jnp.allclose(fits.x[:, 1], rates)
    assert jax.export.export(jax.jit(bx.Box))(0.0, 1.0).serialize()
