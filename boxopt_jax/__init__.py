"""Differentiable minimisation inside a box, for JAX."""

from boxopt_jax._core.box import Box
from boxopt_jax._core.result import Result
from boxopt_jax._core.status import Status
from boxopt_jax._methods.lbfgsb import LBFGSB
from boxopt_jax._minimize import minimize
from boxopt_jax._solver import solver

__version__ = "0.1.0"

__all__ = [
    "LBFGSB",
    "Box",
    "Result",
    "Status",
    "minimize",
    "solver",
]
