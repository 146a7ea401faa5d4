"""Small fits and likelihoods as a new user writes them, each with an edit of its model.

A function takes `xp`, which is NumPy or JAX's, so that SciPy can have it without JAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Task(NamedTuple):
    """`model(xp, x, p)` predicts y in a fit. In a likelihood, `model(xp, y, p)` is −ln L."""

    model: Callable
    edited: Callable
    draw: Callable  # (generator, x) ↦ y
    x: np.ndarray
    start: list
    lower: list
    upper: list


def _fit(model, edited, x, truth, noise, *rest):
    def draw(rng, x):
        own = np.array(truth) * (1 + 0.03 * rng.normal(size=len(truth)))
        return model(np, x, own) + noise * rng.normal(size=len(x))

    return Task(model, edited, draw, x, *rest)


def melting(xp, t, p):
    folded = 1 / (1 + xp.exp((t - p[4]) / p[5]))
    return (p[0] + p[1] * t) * folded + (p[2] + p[3] * t) * (1 - folded)


def melting_by_enthalpy(xp, t, p):
    folded = 1 / (1 + xp.exp((p[4] + 273) ** 2 / p[5] * (1 / (p[4] + 273) - 1 / (t + 273))))
    return (p[0] + p[1] * t) * folded + (p[2] + p[3] * t) * (1 - folded)


def gaussian_line(xp, x, p):
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def lorentz_line(xp, x, p):
    return p[0] / (1 + ((x - p[1]) / p[2]) ** 2) + p[3]


def ringing(xp, t, p):
    return p[0] * xp.exp(-t / p[1]) * xp.cos(p[2] * t + p[3]) + p[4]


def gaussian_ringing(xp, t, p):
    return p[0] * xp.exp(-((t / p[1]) ** 2)) * xp.cos(p[2] * t + p[3]) + p[4]


def weibull(xp, hours, p):
    hazard = xp.log(p[0] / p[1]) + (p[0] - 1) * xp.log(hours / p[1])
    return xp.sum((hours / p[1]) ** p[0] - hazard)


def log_logistic(xp, hours, p):
    hazard = xp.log(p[0] / p[1]) + (p[0] - 1) * xp.log(hours / p[1])
    return xp.sum(2 * xp.log1p((hours / p[1]) ** p[0]) - hazard)


def two_normals(xp, y, p):
    first, second = (xp.exp(-0.5 * ((y - m) / s) ** 2) / s for m, s in (p[1:3], p[3:]))
    return -xp.sum(xp.log(p[0] * first + (1 - p[0]) * second))


def normal_and_cauchy(xp, y, p):
    first = xp.exp(-0.5 * ((y - p[1]) / p[2]) ** 2) / p[2]
    second = 0.8 / p[4] / (1 + ((y - p[3]) / p[4]) ** 2)
    return -xp.sum(xp.log(p[0] * first + (1 - p[0]) * second))


DESIGN = np.random.default_rng(1).normal(size=(400, 20))


def logistic(xp, y, weights):
    odds = DESIGN[: len(y)] @ weights
    return xp.sum(xp.logaddexp(0, odds) - y * odds)


def ridge_logistic(xp, y, weights):
    return logistic(xp, y, weights) + 0.5 * xp.sum(weights**2)


def _outcomes(rng, cases):
    weights = rng.uniform(size=20) * (rng.uniform(size=20) < 0.6)
    return 1.0 * (rng.logistic(size=len(cases)) < DESIGN[: len(cases)] @ weights)


def _waits(rng, cases):
    short, long = rng.normal(54, 6, len(cases)), rng.normal(80, 6, len(cases))
    return np.where(rng.random(len(cases)) < 0.35, short, long)


# fmt: off
FITS = {
    "melting": _fit(melting, melting_by_enthalpy, np.linspace(20, 90, 71),
                    [1, -0.002, 0.2, 0.001, 55, 3], 0.01, [0.9, 0, 0.3, 0, 50, 5],
                    [-5, -1, -5, -1, 20, 0.1], [5, 1, 5, 1, 90, 30]),
    "line": _fit(gaussian_line, lorentz_line, np.linspace(0, 10, 100), [3, 5, 0.8, 0.4], 0.1,
                 [2, 4.5, 1, 0], [0, 0, 0.05, -5], [50, 10, 5, 5]),
    "ringing": _fit(ringing, gaussian_ringing, np.linspace(0, 6, 200), [2, 2.5, 4, 0.4, 0.3], 0.05,
                    [1, 2, 3.8, 0, 0], [0, 0.1, 1, -4, -5], [10, 20, 10, 4, 5]),
}
LIKELIHOODS = {
    "lifetimes": Task(weibull, log_logistic, lambda rng, x: 300 * rng.weibull(1.7, len(x)),
                      np.arange(150), [1, 100], [0.05, 1], [20, 1e5]),
    "mixture": Task(two_normals, normal_and_cauchy, _waits, np.arange(270), [0.5, 50, 8, 85, 8],
                    [0.01, 30, 1, 30, 1], [0.99, 110, 30, 110, 30]),
    "logistic": Task(logistic, ridge_logistic, _outcomes, np.arange(400), [0.1] * 20, [0] * 20,
                     [np.inf] * 20),
}
# fmt: on
TASKS = FITS | LIKELIHOODS
