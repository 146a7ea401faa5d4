"""Large, ill-conditioned problems that couple only neighbours, written as their users would."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Banded(NamedTuple):
    """min fun(x, data) in a box, where the Hessian couples neighbours up to `width` apart."""

    fun: Callable
    start: Any
    data: Any
    lower: Any
    upper: Any
    width: int
    axes: int = 1  # 2 for a square grid


def _spectrum(size, seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, size)
    centres, heights = rng.uniform(0.05, 0.95, (12, 1)), rng.uniform(1, 6, (12, 1))
    lines = np.sum(heights / (1 + ((t - centres) / 0.004) ** 2), axis=0)
    return 2 + np.sin(3 * t) + t**2 + lines + 0.05 * rng.normal(size=size)


def baseline(size, seed=0):
    """A smooth curve below a spectrum."""

    def fun(z, y):
        return jnp.sum((z - y) ** 2) + 1e8 * jnp.sum(jnp.diff(z, 2) ** 2)

    y = _spectrum(size, seed)
    return Banded(fun, np.ones(size), y, -np.inf, y, 2)


def robust(size, seed=0):
    """The same with Cauchy's loss, which is not convex, and a little room above the data."""

    def fun(z, y):
        return jnp.sum(jnp.log1p(((z - y) / 0.2) ** 2)) + 1e8 * jnp.sum(jnp.diff(z, 2) ** 2)

    y = _spectrum(size, seed)
    return Banded(fun, np.ones(size), y, 0.0, y + 0.1, 2)


def corridor(size, seed=0):
    """A path in the plane with little acceleration and an even speed, between winding walls."""
    t, phase = np.linspace(0, 1, size // 2), np.random.default_rng(seed).uniform(0, 6)
    middle = np.stack([10 * t + 0.3 * np.sin(40 * t), np.sin(25 * t + phase) * (1 + t)], axis=1)
    room = np.where((t == 0) | (t == 1), 0, 0.25)[:, None]

    def fun(path, speed):
        velocity = jnp.diff(path, axis=0) * len(path) / 50
        bending = jnp.sum(jnp.diff(velocity, axis=0) ** 2)
        return 1e3 * bending + jnp.sum((jnp.sqrt(jnp.sum(velocity**2, axis=1)) - speed) ** 2)

    return Banded(fun, middle, 0.6, middle - room, middle + room, 5)


def rope(size, seed=0):
    """The shortest hanging rope over an uneven floor, with its ends held."""
    t, phase = np.linspace(0, 1, size + 2)[1:-1], np.random.default_rng(seed).uniform(0, 6)
    floor = 0.1 * np.sin(20 * t + phase) * np.sin(np.pi * t) - 0.05

    def fun(u, load):
        slope = jnp.diff(jnp.pad(u, 1)) * (size + 1)
        return jnp.mean(jnp.sqrt(1 + slope**2)) + load * jnp.mean(u)

    return Banded(fun, np.maximum(floor, 0), 1.5, floor, np.inf, 1)


def counts(size, seed=0):
    """A smooth rate of events from Poisson counts, with long spells of none."""
    t = np.linspace(0, 1, size)
    observed = np.random.default_rng(seed).poisson(20 * np.maximum(np.sin(14 * t), 0) ** 2)

    def fun(rate, k):
        return jnp.sum(rate - k * jnp.log(rate + 0.01)) + 1e6 * jnp.sum(jnp.diff(rate, 2) ** 2)

    return Banded(fun, np.ones(size), observed.astype(float), 0.0, np.inf, 2)


def wells(size, seed=0):
    """A phase field: stiff, with two wells that a field tilts, and capped."""
    t, phase = np.linspace(0, 1, size), np.random.default_rng(seed).uniform(0, 6)

    def fun(u, field):
        return jnp.sum((u**2 - 1) ** 2 - field * u) + (size / 100) ** 2 * jnp.sum(jnp.diff(u) ** 2)

    return Banded(fun, np.zeros(size), np.sin(20 * t + phase), -1.05, 0.95, 1)


PROBLEMS = {f.__name__: f for f in (baseline, robust, corridor, rope, counts, wells)}


class Lines(NamedTuple):
    """A fit of `model(t, p)` to y, where p has a row (height, centre, width) for each line."""

    model: Callable
    t: Any
    y: Any
    truth: Any
    start: Any
    lower: Any
    upper: Any


def lines(count=334, seed=0, summed=True, points=15, offset=0.15):
    """Separate Gaussians, one on each unit of t, up to `offset` from where their fits start.

    The model is their sum at every point, or unless `summed`, each line on its own points alone.
    """
    rng, t = np.random.default_rng(seed), (np.arange(count * points) + 0.5) / points
    place = (np.arange(count)[:, None] + 0.5) * [0, 1, 0]
    truth = place + rng.uniform([0.5, -offset, 0.06], [3, offset, 0.14], (count, 3))

    def model(t, p):
        height, centre, width = p.T[:, :, None]
        t = t if summed else t.reshape(count, points)
        terms = height * jnp.exp(-0.5 * ((t - centre) / width) ** 2)
        return jnp.sum(terms, axis=0) if summed else terms.ravel()

    y = np.asarray(model(t, truth)) + 0.02 * rng.normal(size=len(t))
    start, lower, upper = np.array([[1, 0, 0.1], [0, -np.inf, 0.01], [np.inf] * 3])[:, None] + place
    return Lines(model, t, y, truth, start, lower, upper)
