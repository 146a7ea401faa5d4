"""Takes a power whose exponent is fitted as exp(y ln x), which a CPU can vectorise.

XLA calls a scalar `pow` for each element, and again for the slope. The form here is off by no more
than a rounding error in y would cause. Single precision has no digits to spare for that.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from boxopt_jax._tracing import structure
from boxopt_jax._tracing.logarithms import is_long


def quickened(jaxpr: Any, variables: Iterable[Any]) -> Any:
    """The same computation, to rounding. `variables` are the inputs that hold x."""
    if not any(eqn.primitive is lax.pow_p for eqn in structure.equations(jaxpr)):
        return jaxpr
    varying, eqns = set(variables), []
    for eqn in jaxpr.eqns:
        moving = [isinstance(atom, core.Var) and atom in varying for atom in eqn.invars]
        varying.update(eqn.outvars if any(moving) else ())
        if eqn.primitive.name == "jit":
            eqn = structure.within(eqn, functools.partial(_inside, moving))
        elif eqn.primitive is lax.pow_p and moving[1] and is_long(eqn):
            with eqn.ctx.manager:
                eqn = structure.replace(eqn, power)
        eqns.append(eqn)
    return jaxpr.replace(eqns=eqns)


def _inside(moving: list[bool], inner: Any) -> Any:
    return quickened(inner, itertools.compress(inner.invars, moving))


@jax.custom_jvp
def power(x: Array, y: Array) -> Array:
    """xʸ. A negative x needs a whole y, and −0 counts as 0."""
    exponent = y * jnp.where(x == 0, -np.inf, _log(x))
    size = jnp.exp(jnp.where((y == 0) | (jnp.abs(x) == 1), 0, exponent))
    sign = jnp.where(y == 2 * jnp.floor(y / 2), 1, jnp.where(y == jnp.floor(y), -1, np.nan))
    return jnp.where(x < 0, sign * size, size)


def _log(x: Array) -> Array:
    """ln |x|, and 0 at 0. The value and all derivatives share this one logarithm."""
    return jnp.log(jnp.where(x == 0, 1, jnp.abs(x)))


power.defjvps(
    lambda change, _, x, y: change * (y * power(x, y - 1)),
    lambda change, value, x, y: change * (value * jnp.where(x < 0, np.nan, _log(x))),
)
