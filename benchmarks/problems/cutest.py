"""The CUTEst problems of the sif2jax package, as flat vectors with bounds."""

import functools
import importlib
import importlib.util
import sys
import types
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.flatten_util import ravel_pytree

SETS = ("bounded", "unconstrained", "boxed")
_SOURCES = {
    "bounded": [
        ("_bounded_minimisation", "bounded_minimisation_problems"),
        ("_quadratic_problems", "bounded_quadratic_problems"),
    ],
    "unconstrained": [("_unconstrained_minimisation", "unconstrained_minimisation_problems")],
}


class Instance(NamedTuple):
    fun: Callable
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def budget(self):
        """The LMBOPT paper's limit on nfev + 2(njev + nhev)."""
        return 20 * len(self.start) + 10_000


def import_problems(subpackage):
    """Skips the parent packages, which spend a minute on importing constrained problems."""
    if "sif2jax" not in sys.modules:
        (root,) = importlib.util.find_spec("sif2jax").submodule_search_locations
        for name, path in (("sif2jax", root), ("sif2jax.cutest", f"{root}/cutest")):
            sys.modules[name] = types.ModuleType(name)
            sys.modules[name].__path__ = [path]
        # Some problems take their base classes from the top of the package.
        bases = vars(importlib.import_module("sif2jax._problem"))
        vars(sys.modules["sif2jax"]).update({k: v for k, v in bases.items() if "Abstract" in k})
    return importlib.import_module(f"sif2jax.cutest.{subpackage}")


@functools.cache
def catalogue(kind):
    """The problems of a set, by name."""
    sources = _SOURCES["bounded" if kind == "bounded" else "unconstrained"]
    problems = [p for package, name in sources for p in getattr(import_problems(package), name)]
    return dict(sorted({problem.name: problem for problem in problems}.items()))


def instance(kind, name, seed=0):
    """One problem. "boxed" puts an unconstrained one in a random box, with a perturbed start."""
    problem = catalogue(kind)[name]
    start, unravel = ravel_pytree(problem.y0)
    start, args = np.asarray(start, float), problem.args
    lower, upper = np.full_like(start, -np.inf), np.full_like(start, np.inf)
    if kind == "bounded":
        lower, upper = (np.asarray(ravel_pytree(side)[0], float) for side in problem.bounds)
    if kind == "boxed":
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        size = np.where(start == 0, 1, np.abs(start))
        distance = size * rng.uniform(0.05, 1.5, (2, len(start)))
        distance = np.where(rng.random(distance.shape) < 0.7, distance, np.inf)
        lower, upper = start - distance[0], start + distance[1]
        start = start + 0.02 * size * rng.normal(size=len(start))
    start = np.clip(start, lower, upper)
    return Instance(lambda x: problem.objective(unravel(x), args), start, lower, upper)
