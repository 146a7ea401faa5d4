import collections
import gc
import itertools
import os
import zlib
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

from boxopt_jax._methods import METHODS

# Nearly all the suite's time is compilation, so it does without optimised machine code.
FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true"
    FLAGS += " --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", FLAGS)

# Before any computation: the tests of several devices need two.
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000, 20, 100)  # tracing makes many objects, and few cycles

TWO_DEVICES = ("test_batch.py", "test_modes.py")
MAPPINGS = Path("/proc/self/maps")


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    """Runs a test in 64-bit mode, and in JAX's default mode."""
    jax.config.update("jax_enable_x64", request.param == "float64")
    yield np.dtype(request.param)
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["spg", pytest.param("auto", marks=pytest.mark.thorough)])
def any_method(request):
    """For a test of what surrounds a method: "auto" stands for the one that compiles soonest."""
    with mock.patch.dict(METHODS, auto=METHODS[request.param]):
        yield


@pytest.fixture(autouse=True, scope="module")
def _one_device(request):
    """Small solves become single kernels only on one device, which is what most users have."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.name not in TWO_DEVICES:
            patch.setattr(jax, "device_count", lambda: 1)
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code(request):
    """Files share their compiled code, unless it was traced for other devices.

    Each program also holds memory mappings, of which Linux allows a process 65,530.
    """
    is_apart = request.path.name in (*TWO_DEVICES, "test_accelerators.py")
    if is_apart:
        jax.clear_caches()
    yield
    if is_apart or not MAPPINGS.exists() or MAPPINGS.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run every test, in both precisions")


def is_thorough(item):
    """Compiling is most of a test's time, so by default a solve is tested in one precision.

    Unless a mark names it, that alternates from test to test, or for the promises from one named
    method to the next.
    """
    params = item.callspec.params if hasattr(item, "callspec") else {}
    is_promise, precision = item.path.name == "test_promises.py", params.get("dtype")
    if item.get_closest_marker("thorough") or precision is None:
        return item.get_closest_marker("thorough") is not None
    if named := item.get_closest_marker("precision"):
        return precision != named.args[0]
    if is_promise and params.get("method") in ("auto", "auglag"):
        return params["method"] == "auglag"  # which with bounds alone is the default again
    key = params.get("method", "") if is_promise else item.name.replace(str(precision), "")
    return (zlib.crc32(key.encode()) % 2 == 0) == (precision == "float32")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests that share compiled code go to one worker: those of a file, or of one method."""
    if not config.getoption("thorough"):
        kept, seen = [], collections.Counter()
        for item in itertools.filterfalse(is_thorough, items):
            seen[item.function] += 1
            sampled = item.get_closest_marker("sampled")
            kept += [item] if sampled is None or seen[item.function] <= sampled.args[0] else []
        config.hook.pytest_deselected(items=list(set(items) - set(kept)))
        items[:] = kept
    for item in items:
        method = getattr(item, "callspec", None) and item.callspec.params.get("method")
        shared = method if item.path.name == "test_promises.py" else None
        item.add_marker(pytest.mark.xdist_group(f"{item.path.stem}-{shared}"))
        if shared == "auto" and "float32" not in item.name:
            item.add_marker(pytest.mark.quick)
