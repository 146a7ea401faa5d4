"""How often intervals hold the true value, over many simulated data sets.

Each case is fitted at the level 0.95. "Profile" is `fit.interval`, and "symmetric" is the value
± its quantile times `stderr`.
"""

import argparse
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import boxopt_jax as bx

LEVEL = 0.95
F_SCALES = (0.1, 0.3, 0.5, 0.7, 1, 2, 10)
TIMES = np.linspace(0, 5, 12)


def decay(t, p):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def normal(rng, mean):
    return rng.normal(mean, 0.5)


def with_outliers(rng, mean):
    return rng.normal(mean, np.where(rng.uniform(size=mean.shape) < 0.1, 5, 0.5))


# The true height, rate and floor; the noise; and the options. All parameters are at least zero.
CASES = {
    "noise estimated": ((10, 1, 2), normal, {}),
    "noise known": ((10, 1, 2), normal, {"sigma": 0.5, "absolute_sigma": True}),
    "floor near its bound": ((10, 1, 0.2), normal, {}),
    "floor on its bound": ((10, 1, 0), normal, {}),
    "few counts": ((20, 1, 1), lambda rng, mean: rng.poisson(mean), {"loss": "poisson"}),
    "outliers": ((30, 0.6, 5), with_outliers, {"loss": "soft_l1", "f_scale": 0.5}),
}


def coverage(name, count, seed=0):
    """For each parameter, the share of all data sets whose interval holds the true value."""
    truth, noise, options = CASES[name]
    truth = np.array(truth, float)
    y = noise(np.random.default_rng(seed), np.tile(decay(TIMES, truth), (count, 1)))
    box = bx.Box(0.0, [1000, 20, 100])
    fit = bx.curve_fit(decay, TIMES, y, [15, 0.7, 1], bounds=box, confidence=LEVEL, **options)
    known = options.get("absolute_sigma") or options.get("loss") == "poisson"
    quantile = scipy.stats.t.ppf((1 + LEVEL) / 2, np.inf if known else len(TIMES) - len(truth))
    held = {
        "profile": (fit.interval.lower <= truth) & (truth <= fit.interval.upper),
        "symmetric": abs(fit.x - truth) <= quantile * fit.stderr,
    }
    return {kind: np.mean(np.asarray(own), axis=0).tolist() for kind, own in held.items()}


def robust(loss, f_scale, outliers, count, seed=0):
    """For a line of 50 points with unit noise: the share that two errors of its slope cover, and
    whether the call warned. `outliers` of the points are wrong by 1,000."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 50)
    y = rng.normal(2 * x, 1, (count, 50))
    y += (rng.uniform(size=y.shape) < outliers) * rng.choice([-1e3, 1e3], y.shape)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = bx.curve_fit(lambda x, p: p[0] * x + p[1], x, y, [1, 0], loss=loss, f_scale=f_scale)
    return float(np.mean(abs(fit.x[:, 0] - 2) <= 2 * fit.stderr[:, 0])), bool(caught)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="data sets in each case")
    parser.add_argument("--json", action="store_true", help="end with the shares as one line")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    found = {}
    for name in CASES:
        found[name] = coverage(name, options.count)
        cells = (f"{k} {' '.join(f'{s:.1%}' for s in own)}" for k, own in found[name].items())
        print(f"{name:22}", *cells, sep="  ", flush=True)
    print("f_scale over the noise:", *F_SCALES, "(* marks a warning); then with outliers")
    for loss in ("soft_l1", "huber", "cauchy", "arctan"):
        rows = (robust(loss, c, share, options.count) for share in (0, 0.1) for c in F_SCALES)
        print(f"{loss:8}", *(f"{held:.1%}{'*' * warned}" for held, warned in rows), flush=True)
    if options.json:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
