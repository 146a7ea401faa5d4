"""The surroundings in which examples, notebooks and samples run."""

import contextlib
import os
from pathlib import Path
from unittest import mock

import jax
import matplotlib.pyplot as plt

ROOT = Path(__file__).parent.parent


@contextlib.contextmanager
def as_a_newcomer(directory):
    """JAX's default precision, small sizes, no display, and a directory to write in."""
    plt.switch_backend("agg")
    jax.config.update("jax_enable_x64", False)
    try:
        with mock.patch.dict(os.environ, BOXOPT_SMALL="1"), contextlib.chdir(directory):
            yield
    finally:
        jax.config.update("jax_enable_x64", True)
        plt.close("all")
