"""Timing, and the benchmark's own check of an answer."""

import statistics
import time

import jax
import numpy as np


def seconds(call):
    """The wall time of one call, and its output."""
    begin = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - begin, output


def median_seconds(call, repeats=5):
    """The median wall time of a call that has been made once before."""
    jax.block_until_ready(call())
    return statistics.median(seconds(call)[0] for _ in range(repeats))


def alternating(calls, rounds=7, repeats=1):
    """The median time of each call, by name. They take turns, so that all meet the same noise."""
    times = {name: [] for name in calls}
    for _ in range(rounds + 1):  # the first warms up
        for name, call in calls.items():
            times[name].append(statistics.median(seconds(call)[0] for _ in range(repeats)))
    return {name: statistics.median(own[1:]) for name, own in times.items()}


def optimality(x, gradient, lower, upper):
    """max |clip(x − g) − x| along the last axis, and infinity outside the box or for NaN."""
    x, gradient = np.asarray(x, float), np.asarray(gradient, float)
    with np.errstate(invalid="ignore"):
        terms = np.where(lower == upper, 0, np.abs(np.clip(gradient, x - upper, x - lower)))
    wrong = (x < lower) | (x > upper) | np.isnan(terms)
    return np.max(np.where(wrong, np.inf, terms), axis=-1)
