"""Differentiable minimisation inside a box, for JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from boxopt_jax._api.covariance import covariance
from boxopt_jax._api.curve_fit import curve_fit
from boxopt_jax._api.least_squares import least_squares
from boxopt_jax._api.maximum_likelihood import maximum_likelihood
from boxopt_jax._api.minimize import minimize
from boxopt_jax._api.minimize_batch import minimize_batch
from boxopt_jax._api.solver import solver
from boxopt_jax._core.box import Box
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.result import Result
from boxopt_jax._core.status import Status
from boxopt_jax._methods.auglag import AUGLAG
from boxopt_jax._methods.gencan import GENCAN
from boxopt_jax._methods.lbfgsb import LBFGSB
from boxopt_jax._methods.lmbopt import LMBOPT
from boxopt_jax._methods.noontime import NOONTIME
from boxopt_jax._methods.noptiq import NOPTIQ
from boxopt_jax._methods.spg import SPG
from boxopt_jax._methods.trdc import TRDC

if TYPE_CHECKING:
    from boxopt_jax import plot as plot
    from boxopt_jax import scipy as scipy
    from boxopt_jax import training as training

__version__ = "0.1.0"

__all__ = [
    "AUGLAG",
    "GENCAN",
    "LBFGSB",
    "LMBOPT",
    "NOONTIME",
    "NOPTIQ",
    "SPG",
    "TRDC",
    "Box",
    "Fit",
    "Result",
    "Status",
    "covariance",
    "curve_fit",
    "least_squares",
    "maximum_likelihood",
    "minimize",
    "minimize_batch",
    "solver",
]

# Imported on first use, since each loads another library.
_INTEGRATIONS = ("plot", "scipy", "training")


def __getattr__(name: str) -> ModuleType:
    if name in _INTEGRATIONS:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_INTEGRATIONS, "__version__"]
