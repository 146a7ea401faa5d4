"""Inputs on which solvers are known to fail or to lie, with answers derived by hand."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import xlogy

import boxopt_jax as bx


@dataclasses.dataclass(frozen=True)
class Case:
    fun: Callable
    start: tuple
    lower: tuple
    upper: tuple
    answer: tuple
    args: tuple = ()
    unit: tuple | float = 1.0  # errors in x are measured in this
    single: bool = True  # whether float32 can hold it

    def solve(self, **options):
        bounds = bx.Box(list(self.lower), list(self.upper))
        return bx.minimize(self.fun, list(self.start), self.args, bounds=bounds, **options)


def bowl(v, scale, offset, centre, unit):
    x, y = v / jnp.asarray(unit) - jnp.asarray(centre)
    return scale * (x**2 + 10 * y**2) + offset


def soft_bowl(v, scale, offset, centre, unit):
    """The same minimum, but no quadratic, so that the other stages meet it."""
    x, y = v / jnp.asarray(unit) - jnp.asarray(centre)
    return scale * (jnp.sqrt(1 + x**2) + 10 * y**2) + offset


def barrier(v, beyond):
    inside = v[0] < 1
    return jnp.where(inside, -10 * v[0] - jnp.log(jnp.where(inside, 1 - v[0], 1)), beyond)


def logarithm(v):
    return 50 * v[0] - jnp.log(v[0])


def entropy(v):
    return xlogy(v[0], v[0]) + 3 * v[0]


def root(v):
    return jnp.sqrt(v[0]) + (v[1] - 1) ** 2


def fixed_root(v):
    return (v[0] - v[1]) ** 2 + (v[1] - 1) ** 2 + jnp.sqrt(v[2])


def linear(v):
    return 2 * v[0] - 3 * v[1] + 0 * v[2]


def quartic(v):
    return (v[0] - 2) ** 4 + (v[0] - 2 * v[1]) ** 2


def valley(v, steepness):
    return (1 - v[0]) ** 2 + steepness * (v[1] - v[0] ** 2) ** 2


def exponential(v):
    return 1000 + jnp.exp(v[0]) - 3 * v[0] + (v[1] + 1) ** 2


def power(v):
    return (v[0] - 0.1) ** 1.5 + v[0] + (v[1] - 2) ** 2


INF = math.inf
CASES = {}
for shape in (bowl, soft_bowl):
    name = shape.__name__
    for offset in (0.0, -14.0, -100.0, 1e12):
        args = (1.0, offset, (2.0, -1.0), (1.0, 1.0))
        CASES[f"{name} offset {offset:g}"] = Case(
            shape, (0, 0), (-3, -0.5), (3, 3), (2, -0.5), args
        )
    for scale in (1e-12, 1.0, 1e12):
        args = (scale, 0.0, (3.0, -1.0), (1.0, 1.0))
        CASES[f"{name} scale {scale:g}"] = Case(shape, (1, 1), (0, 0), (5, 5), (3, 0), args)
    unit = (1e-12, 1e6)
    args = (1.0, 0.0, (3.0, 2.0), unit)
    CASES[f"{name} units"] = Case(
        shape, (5e-12, 1e6), (0, 0), (1e-11, 1.5e6), (3e-12, 1.5e6), args, unit
    )
    args = (1.0, 0.0, (0.0, 0.0), (1.0, 1.0))
    CASES[f"{name} zero"] = Case(shape, (1, 2), (-INF, -INF), (INF, INF), (0, 0), args)
    args = (1.0, 0.0, (2.0, 1.0), (1.0, 1.0))
    CASES[f"{name} far start"] = Case(shape, (1e6, -1e6), (-INF, -INF), (INF, INF), (2, 1), args)

CASES |= {
    "exponential": Case(exponential, (0, 1), (0, 0), (2, 2), (math.log(3), 0)),
    "steep start": Case(exponential, (40, 1), (0, 0), (50, 2), (math.log(3), 0)),
    "quartic": Case(quartic, (0, 3), (0, 0), (1.5, 4), (1.5, 0.75)),
    "narrow valley": Case(valley, (-1, 2), (-2, -2), (0.8, 2), (0.8, 0.64), (1e4,)),
    "open valley": Case(valley, (-1, 2), (-2, -2), (2, 2), (1, 1), (1e8,), single=False),
    "wall of NaN": Case(barrier, (0,), (0,), (5,), (0.9,), (math.nan,)),
    "wall of infinity": Case(barrier, (0,), (0,), (5,), (0.9,), (INF,)),
    "start beside a wall": Case(barrier, (1 - 1e-12,), (0,), (5,), (0.9,), (INF,), single=False),
    "pole": Case(logarithm, (1,), (0,), (10,), (0.02,)),
    "start beside a pole": Case(logarithm, (1e-9,), (0,), (10,), (0.02,)),
    "pole from afar": Case(logarithm, (1e12,), (0,), (INF,), (0.02,), single=False),
    "infinite slope outwards": Case(root, (1, 0), (0, 0), (4, 4), (0, 1)),
    "infinite slope inwards": Case(entropy, (1,), (0,), (2,), (math.exp(-4),)),
    "start on an infinite slope": Case(entropy, (0,), (0,), (2,), (math.exp(-4),)),
    "undefined outside": Case(power, (0.7, 0), (0.1, 0), (1, 0.3), (0.1, 0.3)),
    "linear": Case(linear, (0.5, 1, 0.25), (0, 0, 0), (1, 1, 1), (0, 1, 0.25)),
    "linear from inside": Case(linear, (0.5, 0.1, 0.25), (0, 0, 0), (1, 1, 1), (0, 1, 0.25)),
    "fixed on an infinite slope": Case(fixed_root, (3, 0, 0), (3, -INF, 0), (3, INF, 0), (3, 2, 0)),
    "start outside": Case(lambda v: (v[0] + 1) ** 2, (-1,), (2,), (INF,), (2,)),
}
