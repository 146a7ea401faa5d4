"""Every method lowers for accelerators, batched and differentiated. Nothing here runs on one."""

import re

import jax
import jax.numpy as jnp
import pytest

import boxopt_jax as bx
from boxopt_jax._methods import METHODS

SETTINGS = [(method, 3, None) for method in METHODS]
SETTINGS += [("auto", 30, None), ("auto", 300, None), ("auto", 3, lambda x, y: 1 - x @ x)]


@pytest.mark.parametrize(("method", "n", "constraints"), SETTINGS)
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
