"""Batches from the field, each written as its users would write it.

True values are uniform in their ranges. All problems of a batch have the same rough start, and a
box several times wider than the ranges.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import boxopt_jax as bx
from benchmarks.problems.workloads import Workload


class Job(NamedTuple):
    """Problems min work.fun(x, datum). In a fit, `model(points, x)` predicts the datum."""

    work: Workload
    peers: tuple[str, ...]  # the tools that a user might pick
    model: Callable | None = None
    points: object = None
    loss: str = "linear"
    call: str = "curve_fit"  # that takes the model

    @property
    def box(self):
        return bx.Box(self.work.lower, self.work.upper)

    def minimize(self, datum, **options):
        return bx.minimize(self.work.fun, self.work.starts, (datum,), bounds=self.box, **options)

    def curve_fit(self, data, **options):
        options = {"bounds": self.box, "loss": self.loss, **options}
        return bx.curve_fit(self.model, self.points, data, self.work.starts, **options)

    def least_squares(self, datum, **options):
        residuals = lambda p, y: self.model(self.points, p) - y
        return bx.least_squares(residuals, self.work.starts, (datum,), bounds=self.box, **options)

    def solve(self, datum, **options):
        """By the call that suits the job."""
        return getattr(self, self.call if self.model else "minimize")(datum, **options)


def _predictions(model, points, truths):
    return np.asarray(jax.jit(jax.vmap(lambda p: model(points, p)))(truths))


def _fit(model, points, data, start, lower, upper, peers, loss="linear"):
    def fun(p, y):
        if loss == "poisson":
            expected = model(points, p)
            return jnp.sum(expected - y * jnp.log(expected))
        return 0.5 * jnp.sum((model(points, p) - y) ** 2)

    start, lower, upper = (np.asarray(row, float) for row in (start, lower, upper))
    return Job(Workload(fun, start, data, lower, upper), peers, model, points, loss)


def spots(count=8192, seed=0):
    """Single molecules under a microscope: a round Gaussian on 11 × 11 pixels, Poisson counts."""
    rng, grid = np.random.default_rng(seed), np.mgrid[:11, :11].astype(float)

    def model(grid, p):
        height, row, column, width, background = p
        squared = (grid[0] - row) ** 2 + (grid[1] - column) ** 2
        return height * jnp.exp(-squared / (2 * width**2)) + background

    truths = rng.uniform([50, 4, 4, 1, 2], [400, 6, 6, 1.8, 20], (count, 5))
    data = rng.poisson(_predictions(model, grid, truths)).astype(float)
    start, lower, upper = [200, 5, 5, 1.3, 10], [1, 0, 0, 0.3, 0.01], [5000, 10, 10, 5, 200]
    return _fit(model, grid, data, start, lower, upper, ("jaxopt", "lbfgsb"), "poisson")


def voxels(count=16_384, seed=0):
    """Diffusion MRI: a fast and a slow decay."""
    rng = np.random.default_rng(seed)
    t = np.array([0, 5, 10, 20, 30, 50, 75, 100, 150, 250, 400, 600, 800, 1000.0])

    def model(t, p):
        signal, share, fast, slow = p
        return signal * (share * jnp.exp(-fast * t) + (1 - share) * jnp.exp(-slow * t))

    truths = rng.uniform([300, 0.02, 0.01, 5e-4], [1500, 0.35, 0.1, 2e-3], (count, 4))
    data = _predictions(model, t, truths) + 10 * rng.normal(size=(count, len(t)))
    start, lower, upper = [800, 0.15, 0.03, 1e-3], [0, 0, 0.004, 1e-5], [5000, 0.7, 0.3, 0.004]
    return _fit(model, t, data, start, lower, upper, ("trf", "jaxopt", "optimistix"))


def spectra(count=256, seed=0):
    """Three Lorentz lines on a sloping base, in 1,500 channels."""
    rng, channels = np.random.default_rng(seed), np.linspace(0, 100, 1500)

    def model(channels, p):
        heights, centres, widths = p[:9].reshape(3, 3, 1)
        lines = heights / (1 + ((channels - centres) / widths) ** 2)
        return lines.sum(axis=0) + p[9] + p[10] * channels

    low = [0.5, 0.5, 0.5, 23, 48, 73, 1, 1, 1, 0, -0.002]
    high = [1.5, 1.5, 1.5, 27, 52, 77, 3, 3, 3, 0.5, 0.002]
    truths = rng.uniform(low, high, (count, 11))
    data = _predictions(model, channels, truths) + 0.04 * rng.normal(size=(count, len(channels)))
    start = [1, 1, 1, 25, 50, 75, 2, 2, 2, 0.2, 0]
    lower = [0, 0, 0, 15, 40, 65, 0.2, 0.2, 0.2, -2, -0.02]
    upper = [10, 10, 10, 35, 60, 85, 10, 10, 10, 2, 0.02]
    return _fit(model, channels, data, start, lower, upper, ("trf", "jaxopt", "optimistix"))


def outbreaks(count=4096, seed=0):
    """The infected share of an SIR model, over 40 midpoint steps of two days."""
    rng, steps = np.random.default_rng(seed), np.full(40, 2.0)

    def model(steps, p):
        contact, recovery, first = p

        def rates(state):
            new = contact * state[0] * state[1]
            return jnp.array([-new, new - recovery * state[1]])

        def advance(state, dt):
            state = state + dt * rates(state + 0.5 * dt * rates(state))
            return state, state[1]

        return jax.lax.scan(advance, jnp.array([1 - first, first]), steps)[1]

    truths = rng.uniform([0.25, 0.05, 0.002], [0.5, 0.15, 0.02], (count, 3))
    data = _predictions(model, steps, truths) + 0.01 * rng.normal(size=(count, len(steps)))
    start, lower, upper = [0.35, 0.1, 0.01], [0.05, 0.01, 1e-5], [1, 0.5, 0.1]
    return _fit(model, steps, data, start, lower, upper, ("jaxopt", "trf", "optimistix"))


def mixtures(count=16_384, seed=0):
    """Non-negative amounts of 12 overlapping spectra in 200 bands. Half of them are zero."""
    rng, bands = np.random.default_rng(seed), np.linspace(0, 1, 200)[:, None]
    library = np.exp(-0.5 * ((bands - np.linspace(0.1, 0.9, 12)) / 0.107) ** 2)

    def model(library, amounts):
        return library @ amounts

    truths = rng.uniform(size=(count, 12)) * (rng.uniform(size=(count, 12)) < 0.5)
    data = truths @ library.T + 0.01 * rng.normal(size=(count, len(bands)))
    start, lower, upper = np.full((3, 12), [[0.25], [0], [np.inf]])
    return _fit(model, library, data, start, lower, upper, ("nnls", "jaxopt"))


def counts(count=4096, seed=0):
    """Gene expression: negative binomial regression on 48 samples, with its dispersion."""
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(48), np.arange(48) % 2, np.linspace(-1, 1, 48)])

    def fun(x, y):
        mean, size = jnp.exp(design @ x[:3]), 1 / x[3]
        return -jnp.sum(stats.nbinom.logpmf(y, size, size / (size + mean)))

    truths = rng.uniform([2, -1, -0.5, 0.05], [6, 1, 0.5, 0.5], (count, 4))
    mean, size = np.exp(truths[:, :3] @ design.T), 1 / truths[:, 3:]
    data = rng.negative_binomial(size, size / (size + mean)).astype(float)
    lower, upper = np.array([-5, -5, -5, 1e-3]), np.array([15, 5, 5, 10.0])
    return Job(Workload(fun, np.array([4, 0, 0, 0.2]), data, lower, upper), ("lbfgsb", "jaxopt"))


def pendulums(count=1024, seed=0):
    """Control: 30 limited torques that bring a pendulum from a random state towards rest."""
    rng, dt = np.random.default_rng(seed), 0.1

    def fun(torques, state):
        def advance(state, torque):
            angle, speed = state
            state = state + dt * jnp.array([speed, torque - 2 * jnp.sin(angle) - 0.1 * speed])
            return state, state[0] ** 2 + 0.1 * state[1] ** 2 + 0.05 * torque**2

        return jnp.sum(jax.lax.scan(advance, state, torques)[1])

    states, one = rng.uniform([-2, -1], [2, 1], (count, 2)), np.ones(30)
    return Job(Workload(fun, 0 * one, states, -one, one), ("jaxopt", "lbfgsb"))


def kernels(count=512, seed=0):
    """The amplitude, length and noise of a Gaussian process on 24 points."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 10, 24)

    def covariance(x, xp=jnp):
        amplitude, length, noise = x
        signal = amplitude**2 * xp.exp(-0.5 * ((t[:, None] - t) / length) ** 2)
        return signal + noise**2 * xp.eye(len(t))

    def fun(x, y):
        factor = jnp.linalg.cholesky(covariance(x))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return 0.5 * white @ white + jnp.sum(jnp.log(jnp.diag(factor)))

    truths = rng.uniform([0.5, 0.7, 0.1], [2, 2, 0.4], (count, 3))
    factors = np.linalg.cholesky([covariance(truth, np) for truth in truths])
    data = (factors @ rng.normal(size=(count, len(t), 1)))[..., 0]
    lower, upper = np.array([0.05, 0.1, 0.01]), np.array([10, 10, 3.0])
    return Job(Workload(fun, np.array([1, 1, 0.3]), data, lower, upper), ("lbfgsb",))


def patterns(count=64, seed=0):
    """Powder diffraction: eight pseudo-Voigt lines, summed in a loop, in 2,000 channels."""
    rng, angles, places = (
        np.random.default_rng(seed),
        np.linspace(0, 90, 2000),
        np.arange(10, 90, 10),
    )

    def model(angles, p):
        total = p[24] + p[25] * angles
        for k in range(8):
            square = ((angles - p[8 + k]) / p[16 + k]) ** 2
            total += p[k] * (p[26] / (1 + square) + (1 - p[26]) * jnp.exp(-np.log(2) * square))
        return total

    def row(height, shift, width, *others):
        return np.concatenate([[height] * 8, places + shift, [width] * 8, others])

    truths = rng.uniform(
        row(0.5, -0.5, 0.5, 0, 0, 0.2), row(2, 0.5, 1, 0.3, 2e-3, 0.8), (count, 27)
    )
    data = _predictions(model, angles, truths) + 0.03 * rng.normal(size=(count, len(angles)))
    lower, upper = row(0, -4, 0.1, -1, -0.02, 0), row(10, 4, 4, 2, 0.02, 1)
    return _fit(model, angles, data, row(1, 0, 1, 0.1, 0, 0.5), lower, upper, ("trf", "optimistix"))


def events(count=256, seed=0):
    """An extended unbinned likelihood: a peak on a falling background, with 1,000 events."""
    rng = np.random.default_rng(seed)

    def fun(x, masses):
        signal, background, mean, width, slope = x
        falling = slope * jnp.exp(-slope * masses) / -jnp.expm1(-10 * slope)
        density = signal * stats.norm.pdf(masses, mean, width) + background * falling
        return signal + background - jnp.sum(jnp.log(density))

    share, mean, width, slope = rng.uniform(
        [0.1, 4.5, 0.2, 0.1], [0.4, 5.5, 0.5, 0.4], (count, 4)
    ).T[..., None]
    uniform = rng.uniform(size=(2, count, 1000))
    falling = -np.log1p(uniform[0] * np.expm1(-10 * slope)) / slope
    data = np.where(uniform[1] < share, rng.normal(mean, width, falling.shape), falling)
    lower, upper = np.array([0, 0, 3, 0.05, 0.01]), np.array([2000, 2000, 7, 2, 2.0])
    return Job(Workload(fun, np.array([200, 800, 5, 0.5, 0.2]), data, lower, upper), ("lbfgsb",))


def regressions(count=1024, seed=0):
    """Logistic regression with 20 non-negative weights on 400 cases, with one design matrix."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(400, 20))

    def fun(weights, y):
        logits = design @ weights
        return jnp.sum(jnp.logaddexp(0, logits) - y * logits)

    truths = rng.uniform(size=(count, 20)) * (rng.uniform(size=(count, 20)) < 0.5)
    data = (rng.logistic(size=(count, 400)) < truths @ design.T).astype(float)
    start, lower, upper = np.full((3, 20), [[0.1], [0], [10]])
    return Job(Workload(fun, start, data, lower, upper), ("lbfgsb",))


_ALL = spots, voxels, spectra, outbreaks, mixtures, counts, pendulums, kernels
JOBS = {job.__name__: job for job in (*_ALL, patterns, events, regressions)}
