"""Bounded fits and likelihoods from many fields, each in the units that its users have.

True values are uniform between `low` and `high`. Every fit of a family has the same rough start.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

INF = np.inf


class Family(NamedTuple):
    """A row of `table` is (low, high, start, lower bound, upper bound) for one parameter."""

    table: list
    loss: Callable  # (parameters, data) ↦ a negative log-likelihood, or a multiple of one
    draw: Callable  # (generator, true parameters) ↦ data
    unit: float = 1.0  # of the loss: one of these is one unit of log-likelihood
    model: Callable | None = None  # (points, parameters), for a fit with Gaussian noise
    points: np.ndarray | None = None
    noise: float | None = None

    def column(self, name):
        index = ("low", "high", "start", "lower", "upper").index(name)
        return np.array(self.table, float)[:, index]


FAMILIES = {}


def curve(points, noise, table, weighted=False):
    """Registers a model that is fitted by least squares, divided by the noise if `weighted`."""
    points, sigma = np.asarray(points, float), noise if weighted else 1.0

    def register(model):
        def loss(p, y):
            return jnp.sum(((model(jnp.array(points), p) - y) / sigma) ** 2)

        def draw(rng, p):
            return np.asarray(model(points, p)) + noise * rng.normal(size=len(points))

        unit = 2 * (noise / sigma) ** 2
        FAMILIES[model.__name__] = Family(table, loss, draw, unit, model, points, noise)
        return model

    return register


def likelihood(draw, table):
    def register(loss):
        FAMILIES[loss.__name__] = Family(table, loss, draw)
        return loss

    return register


# fmt: off
@curve([0, 5, 10, 20, 40, 60, 80, 120, 160, 240, 320, 480, 640, 960], 10,
       [(300, 1500, 700, 0, 4000), (0.02, 0.35, 0.1, 0, 0.6), (0.01, 0.1, 0.02, 0.004, 0.25),
        (5e-4, 2e-3, 1e-3, 1e-5, 3e-3)])
def two_decays(t, p):
    """Diffusion MRI. A share of zero switches its rate off."""
    return p[0] * (p[1] * jnp.exp(-p[2] * t) + (1 - p[1]) * jnp.exp(-p[3] * t))


@curve(np.linspace(4840, 4880, 41), 1e-18,
       [(1e-17, 2e-16, 1e-16, 0, INF), (4857, 4863, 4861, 4850, 4870), (1.5, 3.5, 2, 0.3, 10),
        (1e-17, 4e-17, 1e-17, 0, INF)], weighted=True)
def emission_line(wavelength, p):
    """Astronomy, in erg/s/cm²/Å."""
    return p[0] * jnp.exp(-0.5 * ((wavelength - p[1]) / p[2]) ** 2) + p[3]


@curve(np.geomspace(1e-10, 1e-5, 12), 4,
       [(0, 15, 0, -20, 50), (70, 110, 100, 50, 150), (3e-9, 3e-7, 1e-7, 1e-11, 1e-4),
        (0.6, 2, 1, 0.2, 5)])
def dose_response(molar, p):
    return p[0] + (p[1] - p[0]) / (1 + (molar / p[2]) ** p[3])


@curve(np.geomspace(2e-6, 5e-3, 14), 1e-8,
       [(2e-7, 9e-7, 1e-6, 0, INF), (2e-5, 2e-4, 1e-4, 1e-8, 1), (1e-3, 6e-3, 1e-2, 1e-6, 1)],
       weighted=True)
def substrate_inhibition(molar, p):
    return p[0] * molar / (p[1] + molar + molar**2 / p[2])


@curve(np.arange(1950, 2025, 3), 4e5,
       [(3e7, 9e7, 5e7, 0, INF), (0.05, 0.2, 0.1, 0, 2), (1975, 2005, 2000, 1900, 2100)])
def population(year, p):
    return p[0] / (1 + jnp.exp(-p[1] * (year - p[2])))


@curve(np.linspace(600, 700, 12), 0.05,
       [(5e8, 3e9, 1e9, 0, INF), (1.05e5, 1.12e5, 1e5, 0, 3e5)])
def arrhenius(kelvin, p):
    return p[0] * jnp.exp(-p[1] / (8.314 * kelvin))


@curve(np.linspace(59000.2, 59003.8, 60), 2e-3,
       [(0.01, 0.04, 0.01, 0, 0.5), (59001.7, 59002.3, 59002, 59000, 59004),
        (0.3, 0.6, 0.5, 0.05, 2)])
def eclipse(julian_day, p):
    """A dip in a light curve, far from the origin of time."""
    return 1 - p[0] / jnp.cosh((julian_day - p[1]) / p[2]) ** 2


@curve(np.linspace(0, 5, 25), 0.05,
       [(1, 3, 1, 0, 10), (1, 2, 1, 0, 10), (0.3, 2, 1, 0, 10), (0, 0.5, 0.1, 0, 5)])
def gain_and_amplitude(t, p):
    """Only the product of the first two is determined."""
    return p[0] * p[1] * jnp.exp(-p[2] * t) + p[3]


@curve(np.linspace(0, 2e-3, 80), 0.02,
       [(0.5, 2, 1, 0, 10), (800, 2500, 1000, 0, 1e5), (9e3, 1.1e4, 1e4, 1e3, 1e5),
        (-0.5, 0.5, 0, -np.pi, np.pi)])
def ringdown(seconds, p):
    return p[0] * jnp.exp(-p[1] * seconds) * jnp.cos(p[2] * seconds + p[3])


@curve(np.geomspace(1, 1e6, 30), 5,
       [(20, 100, 10, 0, INF), (500, 3000, 1000, 0, INF), (2e-7, 3e-6, 1e-6, 1e-12, 1e-3)])
def impedance(omega, p):
    """The modulus for a resistor in series with a parallel RC."""
    below = 1 + (omega * p[1] * p[2]) ** 2
    return jnp.sqrt((p[0] + p[1] / below) ** 2 + (omega * p[1] ** 2 * p[2] / below) ** 2)


@curve(np.geomspace(1e-6, 5e-2, 20), 2e-3,
       [(1e-12, 1e-10, 1e-11, 1e-16, 1e-6), (1.1, 1.9, 1.5, 0.8, 3), (0, 4, 1, 0, 100)])
def diode(amperes, p):
    return p[1] * 0.02585 * jnp.log1p(amperes / p[0]) + p[2] * amperes


@curve(np.geomspace(1e6, 1e11, 16), 0.01,
       [(100, 600, 100, 0, INF), (0.25, 0.4, 0.3, 0, 1), (1.2, 2, 1, 0, 5)])
def scaling_law(size, p):
    return p[0] * size ** -p[1] + p[2]


@curve(np.geomspace(1, 15000, 14), 0.008,
       [(0.02, 0.1, 0.05, 0, 0.3), (0.35, 0.5, 0.4, 0.3, 0.7), (0.005, 0.08, 0.02, 1e-4, 1),
        (1.2, 2.2, 1.5, 1.01, 6)])
def water_retention(head, p):
    """Van Genuchten's curve."""
    return p[0] + (p[1] - p[0]) * (1 + (p[2] * head) ** p[3]) ** (1 / p[3] - 1)


@curve(np.linspace(50, 3000, 20), 40,
       [(0, 200, 100, 0, INF), (500, 1500, 500, 0, INF), (200, 900, 1000, 1, 1e4)])
def variogram(metres, p):
    return p[0] + p[1] * (1 - jnp.exp(-metres / p[2]))


@curve([0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30], 3e-4,
       [(0.03, 0.06, 0.04, 0, 0.2), (-0.03, 0, 0, -0.2, 0.2), (-0.03, 0.03, 0, -0.3, 0.3),
        (1, 4, 2, 0.1, 10)])
def yield_curve(years, p):
    """Nelson and Siegel's. At the start the last parameter has no effect."""
    level = (1 - jnp.exp(-years / p[3])) * p[3] / years
    return p[0] + p[1] * level + p[2] * (level - jnp.exp(-years / p[3]))


@curve([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24], 0.2,
       [(0.8, 3, 1, 0.4, 10), (0.05, 0.25, 0.1, 0.001, 0.39), (20, 60, 10, 1, 500)])
def oral_dose(hours, p):
    return 320 * p[0] / (p[2] * (p[0] - p[1])) * (jnp.exp(-p[1] * hours) - jnp.exp(-p[0] * hours))


@curve(np.linspace(0, 10, 60), 0.05,
       [(1, 3, 1, 0, 10), (3, 4, 3, 0, 10), (0.4, 0.8, 1, 0.1, 3), (0, 0.6, 1, 0, 10),
        (6, 7, 7, 0, 10), (0.4, 0.8, 1, 0.1, 3)])
def faint_second_peak(t, p):
    """The second peak is often too faint to see."""
    return sum(a * jnp.exp(-0.5 * ((t - c) / w) ** 2) for a, c, w in (p[:3], p[3:]))


@likelihood(lambda rng, p: p[0] + p[1] * rng.normal(size=8) + ERRORS * rng.normal(size=8),
            [(-5, 15, 0, -INF, INF), (0, 15, 30, 0, INF)])
def meta_analysis(p, effects):
    """A standard deviation that enters as its square, so that zero is always stationary."""
    return -jnp.sum(stats.norm.logpdf(effects, p[0], jnp.sqrt(p[1] ** 2 + jnp.array(ERRORS) ** 2)))


@likelihood(lambda rng, p: np.where(rng.random(120) < p[0], rng.normal(p[1], p[2], 120),
                                    rng.normal(p[3], p[4], 120)),
            [(0.2, 0.6, 0.5, 0, 1), (50, 58, 45, 30, 110), (4, 7, 10, 2, 30),
             (76, 84, 90, 30, 110), (4, 7, 10, 2, 30)])
def waiting_times(p, minutes):
    first, second = stats.norm.pdf(minutes, p[1], p[2]), stats.norm.pdf(minutes, p[3], p[4])
    return -jnp.sum(jnp.log(p[0] * first + (1 - p[0]) * second))


@likelihood(lambda rng, p: np.minimum(p[1] * rng.weibull(p[0], 40), 6e4),
            [(0.8, 4, 1, 0.05, 20), (2e4, 6e4, 1e4, 1, INF)])
def censored_lifetimes(p, hours):
    hazard = jnp.log(p[0] / p[1]) + (p[0] - 1) * jnp.log(hours / p[1])
    return jnp.sum((hours / p[1]) ** p[0] - jnp.where(hours < 6e4, hazard, 0))


@likelihood(lambda rng, p: rng.poisson(p[1], 60) * (rng.random(60) > p[0]) * 1.0,
            [(0, 0.4, 0.5, 0, 1), (0.8, 6, 1, 1e-6, INF)])
def inflated_zeros(p, counts):
    return -jnp.sum(jnp.log(p[0] * (counts == 0) + (1 - p[0]) * stats.poisson.pmf(counts, p[1])))


@likelihood(lambda rng, p: rng.gamma(p[0], p[1], 50),
            [(0.5, 6, 1, 1e-3, INF), (1e-3, 2e-2, 1e-2, 1e-9, INF)])
def rainfall(p, metres):
    return -jnp.sum(stats.gamma.logpdf(metres, p[0], scale=p[1]))


@likelihood(lambda rng, p: rng.multinomial(500, np.exp(p) / np.exp(p).sum()) * 1.0,
            [(-1, 1, 0, -INF, INF)] * 4)
def market_shares(p, sales):
    """A constant added to all utilities changes nothing."""
    return -jnp.sum(sales * (p - jnp.log(jnp.sum(jnp.exp(p)))))


def _chance(p):
    return 0.5 + (0.5 - p[2]) * special.ndtr((jnp.linspace(-3, 3, 9) - p[0]) / p[1])


@likelihood(lambda rng, p: rng.binomial(100, _chance(p)) * 1.0,
            [(-1, 1, 0, -3, 3), (0.6, 1.5, 2, 0.2, 10), (0, 0.05, 0.02, 1e-4, 0.1)])
def psychometric(p, correct):
    return -jnp.sum(correct * jnp.log(_chance(p)) + (100 - correct) * jnp.log1p(-_chance(p)))


def _returns(rng, p):
    variance, returns = p[0] / (1 - p[1] - p[2]), []
    for shock in rng.normal(size=250):
        returns.append(variance**0.5 * shock)
        variance = p[0] + p[1] * returns[-1] ** 2 + p[2] * variance
    return np.array(returns)


@likelihood(_returns, [(2e-6, 2e-5, 1e-5, 1e-10, 1e-2), (0.03, 0.2, 0.1, 0, 1),
                       (0.5, 0.78, 0.8, 0, 0.999)])
def garch(p, returns):
    step = lambda variance, r: (p[0] + p[1] * r**2 + p[2] * variance, variance)
    variances = jax.lax.scan(step, jnp.var(returns), returns)[1]
    return 0.5 * jnp.sum(jnp.log(variances) + returns**2 / variances)


@likelihood(lambda rng, p: rng.poisson(p[0] * np.exp(-DELAYS / p[1]) + p[2]) * 1.0,
            [(20, 300, 100, 0, INF), (1e-9, 4e-9, 1e-9, 1e-11, 1e-7), (0, 2, 1, 0, INF)])
def photon_counts(p, counts):
    mean = p[0] * jnp.exp(-jnp.array(DELAYS) / p[1]) + p[2]
    return jnp.sum(mean - special.xlogy(counts, mean))
# fmt: on


ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
DELAYS = np.linspace(0, 2e-8, 48)
