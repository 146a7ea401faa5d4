"""Puts a series in the place of a logarithm in double precision, where XLA does not vectorise that.

It serves finished programs, since it has no derivative, and since the rules of functions such as
`logaddexp` bring logarithms of their own. The series is within two rounding errors.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._compat import releases
from boxopt_jax._tracing import structure

_LONG = 16  # elements: two vectors of the widest kind
_FRACTION = 52  # bits of a double, below its exponent
_LEAST = np.float64(math.sqrt(0.5)).view(np.int64)  # the bits at which a mantissa begins
_TERMS = 10  # of artanh s / s − 1, where s² ≤ 0.0295: the next is below 1e-18


def is_long(eqn: Any) -> bool:
    """Whether it works on doubles, and on enough of them to gain from vectors."""
    doubles = all(atom.aval.dtype == np.float64 for atom in eqn.invars)
    return doubles and eqn.outvars[0].aval.size >= _LONG


def is_slow(eqn: Any) -> bool:
    """Whether it is a logarithm that the series beats."""
    is_scalar = releases.LOGARITHM_IS_SCALAR and jax.default_backend() == "cpu"
    return is_scalar and eqn.primitive in SERIES and is_long(eqn)


def quickened(function: Callable[[], Any]) -> Any:
    """`function()`, with the series."""

    def change(eqn: Any) -> Any:
        with eqn.ctx.manager:
            return structure.replace(eqn, SERIES[eqn.primitive])

    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = structure.rewrite_where(closed.jaxpr, is_slow, change)
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(jaxpr, closed.consts))


def _log(x: Array, excess: Array | None = None) -> Array:
    """ln x = k ln 2 + 2 artanh(f / (2 + f)), where x = 2ᵏ (1 + f) and √½ ≤ 1 + f < √2.

    `excess` is x − 1, if that is known to more digits.
    """
    bits = lax.bitcast_convert_type(x, np.int64)
    k = (bits - _LEAST) >> _FRACTION
    f = lax.bitcast_convert_type(bits - (k << _FRACTION), np.float64) - 1
    f = f if excess is None else jnp.where(k == 0, excess, f)
    s = f / (2 + f)
    rest = functools.reduce(lambda r, j: s * s * (2 / (2 * j + 1) + r), range(_TERMS, 0, -1), 0 * s)
    # 2s is f − sf, so the largest term is exact. Few CPUs convert vectors of 64-bit integers.
    value = k.astype(np.int32).astype(np.float64) * math.log(2) + (f - s * (f - rest))
    beyond = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), value, beyond)


SERIES: dict[Any, Callable[[Array], Array]] = {
    lax.log_p: _log,
    lax.log1p_p: lambda x: _log(1 + x, x),
}
