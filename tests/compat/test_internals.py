"""A name that JAX drops costs speed, and fails a test here."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

from boxopt_jax._compat import internals, traces


@pytest.mark.quick
def test_this_jax_has_every_name_and_deprecates_none():
    assert not [path for path, found in internals.NAMES.items() if found is None]


@pytest.mark.parametrize("fate", ["gone", "moved"])
@pytest.mark.sampled(1)
def test_problems_are_solved_with_every_name_hidden(fate):
    script, root = Path(__file__).with_name("without_internals.py"), Path(__file__).parents[2]
    command = [sys.executable, "-c", script.read_text("utf-8"), fate, *internals.NAMES]
    done = subprocess.run(command, cwd=root, timeout=300, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.quick
def test_jit_is_told_from_the_other_transformations(hidden, monkeypatch):
    if hidden:
        monkeypatch.setattr(internals, "trace_state", None)
    seen = []

    def look(x):
        seen.append((traces.is_transformed(), traces.is_under_jit()))
        return jnp.sum(x)

    for function in (look, jax.vmap(look), jax.grad(look), jax.jit(jax.vmap(look))):
        function(jnp.ones(2))
    assert seen == [(False, False), (not hidden, False), (not hidden, False), (True, True)]
