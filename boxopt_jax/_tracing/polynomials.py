"""Writes out a short `jnp.polyval`, the usual base of a spectrum, by Horner's rule.

JAX makes it a loop or an operation of its own, in which `jacobians` cannot follow the points.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from boxopt_jax._tracing import structure
from boxopt_jax._tracing.fingerprint import is_call_of

_MOST = 16  # coefficients, up to which JAX has XLA write the loop out anyway


def written_out(jaxpr: Any) -> Any:
    """The same computation. Without such a polynomial, the same object."""
    return structure.rewrite_where(jaxpr, _is_short, _change)


def _is_short(eqn: Any) -> bool:
    if eqn.params.get("name") != "polyval" or len(eqn.invars) != 2:
        return False
    coefficients = eqn.invars[0].aval
    return (
        coefficients.ndim == 1 and 1 < coefficients.size <= _MOST and is_call_of(eqn, jnp.polyval)
    )


def _change(eqn: Any) -> Any:
    with eqn.ctx.manager:
        return structure.replace(eqn, functools.partial(_horner, eqn.outvars[0].aval.dtype))


def _horner(dtype: Any, coefficients: Array, x: Array) -> Array:
    x = x.astype(dtype)
    return functools.reduce(lambda y, term: y * x + term, coefficients.astype(dtype))
