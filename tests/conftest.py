import jax
import numpy as np
import pytest

# Before any computation: the tests of several devices need two.
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    """Runs a test in 64-bit mode, and in JAX's default mode."""
    jax.config.update("jax_enable_x64", request.param == "float64")
    yield np.dtype(request.param)
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Each compiled program holds memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()
