"""The problems on which speed is measured."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


class Workload(NamedTuple):
    """Problems min fun(x, datum) in one box. `starts` has a row for each, or one for all."""

    fun: Callable
    starts: np.ndarray
    data: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def start_axis(self):
        return 0 if self.starts.ndim == 2 else None

    def start(self, index):
        return self.starts[index] if self.starts.ndim == 2 else self.starts

    def head(self, count):
        return self._replace(starts=self.start(slice(count)), data=self.data[:count])


def peaks(count=16_384, seed=0):
    """Fit height, centre, width and baseline of a Gaussian peak to 32 noisy points."""
    rng, t = np.random.default_rng(seed), np.linspace(-4, 4, 32)
    a, c, w, b = rng.uniform([1, -1.5, 0.4, -0.1], [5, 1.5, 1.5, 0.3], (count, 4)).T[:, :, None]
    data = a * np.exp(-0.5 * ((t - c) / w) ** 2) + b + 0.1 * rng.normal(size=(count, 32))

    def fun(x, y):
        a, c, w, b = x
        return 0.5 * jnp.sum((a * jnp.exp(-0.5 * ((t - c) / w) ** 2) + b - y) ** 2)

    lower, upper = np.array([0, -3, 0.5, 0]), np.array([10.0, 3, 3, 1])
    return Workload(fun, np.array([2, 0, 1, 0.1]), data, lower, upper)


def valleys(count=4096, seed=0, size=16):
    """Chained Rosenbrock functions from random starts."""
    rng = np.random.default_rng(seed)

    def fun(x, a):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (a - x[:-1]) ** 2)

    starts, data = rng.uniform(-2, 1.1, (count, size)), rng.uniform(0.5, 1.5, count)
    return Workload(fun, starts, data, np.full(size, -2.0), np.full(size, 1.1))


def nnls(count=2048, seed=0):
    """Non-negative least squares with one badly scaled 128 × 64 matrix."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(128, 64)) / np.sqrt(128) * np.logspace(0, -1.5, 64)
    truth = np.maximum(rng.normal(size=(count, 64)), 0)
    data = truth @ matrix.T + 0.02 * rng.normal(size=(count, 128))

    def fun(x, y):
        return 0.5 * jnp.sum((jnp.asarray(matrix) @ x - y) ** 2)

    return Workload(fun, np.full(64, 0.5), data, np.zeros(64), np.full(64, np.inf))


def torsion(side=316):
    """Elastic-plastic torsion on a square grid: one problem, whose datum is the load."""
    h = 1 / (side + 1)
    edge = h * np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1))
    distance = np.minimum(edge[:, None], edge).ravel()

    def fun(x, load):
        v = jnp.pad(x.reshape(side, side), 1)
        stretch = jnp.sum(jnp.diff(v, axis=0) ** 2) + jnp.sum(jnp.diff(v, axis=1) ** 2)
        return 0.5 * stretch - load * h**2 * jnp.sum(x)

    return Workload(fun, np.zeros(side**2), np.array([5.0]), -distance, distance)


BATCHES = {"peaks": peaks, "valleys": valleys, "nnls": nnls}
