"""The terms φ(r) of a fit's cost, with the derivatives that its method and its errors need.

The robust ones are SciPy's, φ = ½ c² ρ(r²/c²), where c is `f_scale`. For Poisson's likelihood, r is
the expected count, c is the observed one, and φ is half the deviance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Terms(NamedTuple):
    """One entry for each residual."""

    cost: Array  # φ
    slope: Array  # φ′
    weight: Array  # the curvature that a step assumes, never negative: ρ′, or Fisher's weight
    information: Array  # the curvature that the covariance assumes: φ″, or Fisher's weight


Loss = Callable[[Array, Array], Terms]


def linear(r: Array, _: Array) -> Terms:
    one = jnp.ones(r.shape, r.dtype)
    return Terms(0.5 * (r * r), r, one, one)


def soft_l1(r: Array, c: Array) -> Terms:
    root = jnp.sqrt(1 + jnp.square(r / c))
    return Terms(r * (r / (1 + root)), r / root, 1 / root, root**-3)


def huber(r: Array, c: Array) -> Terms:
    inner = jnp.abs(r) <= c
    slope = jnp.where(inner, r, jnp.sign(r) * c)
    weight = c / jnp.where(inner, c, jnp.abs(r))
    return Terms(slope * (r - 0.5 * slope), slope, weight, inner.astype(r.dtype))


def cauchy(r: Array, c: Array) -> Terms:
    z = jnp.square(r / c)
    weight = 1 / (1 + z)
    return Terms(0.5 * c * c * jnp.log1p(z), weight * r, weight, weight * (2 * weight - 1))


def arctan(r: Array, c: Array) -> Terms:
    z = jnp.square(r / c)
    weight = 1 / (1 + z * z)
    return Terms(0.5 * c * c * jnp.arctan(z), weight * r, weight, weight * (4 * weight - 3))


def poisson(expected: Array, counts: Array) -> Terms:
    """NaN where a negative count is expected. An empty bin may expect none."""
    empty, eps = counts == 0, jnp.finfo(expected.dtype).eps
    # An empty bin's logarithm has the factor zero, which must not meet an infinite derivative.
    vanished = empty & (expected >= 0) & (expected < eps)
    size = jnp.where(empty, 1, counts)
    ratio = expected / size
    # With u = μ/y the term is y (u − 1 − ln u), which keeps its digits for large counts.
    excess = size * (ratio - jnp.where(empty, 0, 1))
    cost = excess - counts * jnp.log(jnp.where(vanished, 1, ratio))
    weight = 1 / jnp.where(vanished, eps, expected)
    return Terms(cost, 1 - counts * weight, weight, weight)


LOSSES: dict[str, Loss] = {
    loss.__name__: loss for loss in (linear, soft_l1, huber, cauchy, arctan, poisson)
}
