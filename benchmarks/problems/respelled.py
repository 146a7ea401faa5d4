"""The jobs again, with other data, written in another way, for `least_squares` or `minimize`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from benchmarks.jobs import JOBS


def spots(p, y):
    height, row, column, width, background = p
    along = lambda centre: stats.norm.pdf(np.arange(11.0), centre, width)
    expected = 2 * np.pi * width**2 * height * jnp.outer(along(column), along(row)).T + background
    return -jnp.sum(stats.poisson.logpmf(y, expected))


def voxels(t, p):
    shares = jnp.zeros(2).at[0].set(p[1]).at[1].set(1 - p[1])
    return p[0] * jnp.einsum("k,kt->t", shares, jnp.exp(-jnp.outer(p[2:], t)))


def spectra(channels, p):
    total = jnp.polyval(p[:8:-1], channels)
    for height, centre, width in p[:9].reshape(3, 3).T:
        total += height * width**2 / (width**2 + (channels - centre) ** 2)
    return total


def outbreaks(steps, p):
    def rates(state):
        new = p[0] * state[0] * state[1]
        return jnp.zeros(2).at[0].set(-new).at[1].set(new - p[1] * state[1])

    def advance(state, dt):
        state = state + dt * rates(state + 0.5 * dt * rates(state))
        return state, state[1]

    return jax.lax.scan(advance, jnp.ones(2).at[0].add(-p[2]).at[1].set(p[2]), steps)[1]


def mixtures(library, amounts):
    return jnp.einsum("k,kb->b", amounts, jnp.transpose(library))


def counts(x, y):
    design = np.array([np.ones(48), np.arange(48) % 2, np.linspace(-1, 1, 48)])
    logs, size, gammaln = jnp.einsum("k,kn->n", x[:3], design), 1 / x[3], jax.scipy.special.gammaln
    terms = gammaln(y + size) - gammaln(size) - gammaln(y + 1) + size * jnp.log(size) + y * logs
    return jnp.sum((y + size) * jnp.log(size + jnp.exp(logs)) - terms)


def pendulums(torques, state):
    def advance(state, torque):
        pull = torque - 2 * jnp.sin(state[0]) - 0.1 * state[1]
        state = state.at[0].add(0.1 * state[1]).at[1].add(0.1 * pull)
        return state, state

    path = jax.lax.scan(advance, state, torques)[1]
    return jnp.einsum("tk,k->", path**2, np.array([1, 0.1])) + 0.05 * torques @ torques


def kernels(x, y):
    t = np.linspace(0, 10, 24)
    signal = x[0] ** 2 * jnp.exp(-0.5 * np.subtract.outer(t, t) ** 2 / x[1] ** 2)
    covariance = signal.at[np.diag_indices(len(t))].add(x[2] ** 2)
    return -stats.multivariate_normal.logpdf(y, np.zeros(len(t)), covariance)


def patterns(angles, p):
    heights, centres, widths = p[:24].reshape(3, 8)
    squares = ((angles[:, None] - centres) / widths) ** 2
    shapes = p[26] / (1 + squares) + (1 - p[26]) * jnp.exp(-np.log(2) * squares)
    return jnp.einsum("nk,k->n", shapes, heights) + p[24] + p[25] * angles


def events(x, masses):
    peak = jnp.log(x[0]) + stats.norm.logpdf(masses, x[2], x[3])
    falling = jnp.log(x[1] / -jnp.expm1(-10 * x[4])) + stats.expon.logpdf(masses, scale=1 / x[4])
    return x[:2].sum() - jnp.logaddexp(peak, falling).sum()


def regressions(weights, y):
    design = np.random.default_rng(1).normal(size=(400, 20))
    return -stats.bernoulli.logpmf(y, jax.nn.sigmoid(jnp.einsum("nk,k", design, weights))).sum()


def _job(function, **sizes):
    job = JOBS[function.__name__](**sizes | {"seed": 1})
    if job.model is None or job.loss != "linear":
        return job._replace(work=job.work._replace(fun=function), model=None)
    fun = lambda p, y: 0.5 * jnp.sum((function(job.points, p) - y) ** 2)
    return job._replace(work=job.work._replace(fun=fun), model=function, call="least_squares")


RESPELLED = {f"{name}_respelled": functools.partial(_job, globals()[name]) for name in JOBS}
