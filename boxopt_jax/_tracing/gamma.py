"""Puts forms that a CPU can vectorise in the place of JAX's logarithms of Γ and B.

Likelihoods of counts are made of them. XLA's `lgamma` and its derivatives call a scalar sine for
each element. From JAX 0.12 on, `betaln` is a thousand operations that keep the relative accuracy
near its zeros, which a sum of terms does not need. The values here differ only by rounding.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from boxopt_jax._tracing import structure
from boxopt_jax._tracing.fingerprint import is_call_of

_SHIFT = 10  # from here on the series is accurate to double precision
# B₂ₖ / 2k, of the asymptotic series: Abramowitz and Stegun, 6.3.18.
_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)
_TAYLOR = 11  # terms of the sine, enough for an angle of π/2


def quickened(jaxpr: Any) -> Any:
    """The same computation, to rounding. Without `lgamma`, the same object."""
    if not any(map(_is_lgamma, structure.equations(jaxpr))):
        return jaxpr
    jaxpr = structure.rewrite(jaxpr, _change_betaln)
    return structure.rewrite_where(jaxpr, _is_lgamma, _change_lgamma)


def _is_lgamma(eqn: Any) -> bool:
    return eqn.primitive is lax.lgamma_p and eqn.invars[0].aval.dtype in (np.float32, np.float64)


def _change_betaln(eqn: Any) -> Any:
    if eqn.params.get("name") != "_betaln" or not is_call_of(eqn, special.betaln):
        return eqn
    with eqn.ctx.manager:
        return structure.replace(eqn, _elementwise(betaln))


def _change_lgamma(eqn: Any) -> Any:
    with eqn.ctx.manager:
        return structure.replace(eqn, lgamma)


def _elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function, whose derivatives of every order are each one array of factors.

    Otherwise a linearisation keeps every term of a series, and takes far longer to compile.
    """

    def slope(k: int, *inputs: Array) -> Array:
        def of_one(x: Array) -> Array:
            return function(*inputs[:k], x, *inputs[k + 1 :])

        return jax.jvp(of_one, (inputs[k],), (jnp.ones_like(inputs[k]),))[1]

    def rule(inputs: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Any]:
        moving = (k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero))
        terms = (changes[k] * _elementwise(functools.partial(slope, k))(*inputs) for k in moving)
        return wrapped(*inputs), functools.reduce(jnp.add, terms)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


class _Reduced(NamedTuple):
    """An argument, reflected to a positive one, and raised by recurrence to a large one."""

    is_reflected: Array
    angle: Array  # π times its distance from the nearest whole number
    large: Array
    product: Array  # Γ(large) over Γ of the positive argument
    slope: Array  # of that product

    @classmethod
    def of(cls, x: Array) -> "_Reduced":
        z = jnp.where(x <= 0, 1 - x, x)
        is_small = z < _SHIFT
        small = jnp.where(is_small, z, 1)
        # The factors z, z + 1, ... are paired from both ends, and the pairs differ by constants.
        last = _SHIFT - 1
        pair = small * (small + last)
        product, slope = pair, jnp.ones_like(z)
        for factor in (pair + k * (last - k) for k in range(1, _SHIFT // 2)):
            product, slope = product * factor, slope * factor + product
        return cls(
            is_reflected=x <= 0,
            angle=math.pi * jnp.where(x <= 0, x - jnp.floor(x + 0.5), 0.5),
            large=jnp.where(is_small, z + _SHIFT, z),
            product=jnp.where(is_small, product, 1),
            slope=jnp.where(is_small, slope * (2 * small + last), 0),
        )


@jax.custom_jvp
def lgamma(x: Array) -> Array:
    """ln |Γ(x)|."""
    is_reflected, angle, z, product, _ = _Reduced.of(x)
    divisor = jnp.where(is_reflected, jnp.abs(_sine(angle)) / math.pi, 1)
    stirling = (z - 0.5) * (jnp.log(z) - 1) + (0.5 * math.log(2 * math.pi) - 0.5) + _remainder(z)
    rest = jnp.log(jnp.where(is_reflected, divisor / product, product))
    return jnp.where(is_reflected, -stirling, stirling) - rest


def digamma(x: Array) -> Array:
    """ψ(x), the derivative of that."""
    is_reflected, angle, z, product, slope = _Reduced.of(x)
    inverse = 1 / z
    value = jnp.log(z) - inverse * (0.5 + inverse * _polynomial(_SERIES, inverse * inverse))
    cotangent = jnp.where(is_reflected, _sine(0.5 * math.pi - jnp.abs(angle)) / _sine(angle), 0)
    return value - slope / product - math.pi * cotangent


lgamma.defjvps(lambda change, _, x: change * _elementwise(digamma)(x))


def betaln(a: Array, b: Array) -> Array:
    """ln |B(a, b)|. Two large terms that would cancel are taken together, by Stirling's series."""
    of_a, of_b, is_ordered = lgamma(a), lgamma(b), a <= b
    small, large = jnp.where(is_ordered, a, b), jnp.where(is_ordered, b, a)
    would_cancel = (small > 0) & (large >= _SHIFT)
    p, q = jnp.where(would_cancel, small, 1), jnp.where(would_cancel, large, _SHIFT)
    together = p - (q - 0.5) * jnp.log1p(p / q) - p * jnp.log(p + q)
    together += _remainder(q) - _remainder(p + q) + jnp.where(is_ordered, of_a, of_b)
    return jnp.where(would_cancel, together, of_a + of_b - lgamma(a + b))


def _remainder(z: Array) -> Array:
    """What Stirling's formula leaves of ln Γ(z)."""
    inverse = 1 / z
    return inverse * _polynomial([c / (2 * k + 1) for k, c in enumerate(_SERIES)], inverse**2)


def _sine(angle: Array) -> Array:
    taylor = [(-1) ** k / math.factorial(2 * k + 1) for k in range(_TAYLOR)]
    return angle * _polynomial(taylor, angle * angle)


def _polynomial(coefficients: Any, x: Array) -> Any:
    """By Horner's rule, with the lowest power first."""
    first, *rest = coefficients
    return first + x * _polynomial(rest, x) if rest else first
