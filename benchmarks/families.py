"""Solve each family of ordinary fits with default options, and judge the answers with SciPy.

A success is false if SciPy, in float64 and within 1% of each parameter's range around the answer,
gains more log-likelihood than rounding explains. "Better" and "worse" compare the minimum with
SciPy's from the same start: `least_squares` (trf) for a curve, and else L-BFGS-B.
"""

import argparse
import functools
import itertools
import json
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import boxopt_jax as bx
from benchmarks.problems.families import FAMILIES

# Log-likelihood that an answer may leave. These are 0.0014 and 0.14 standard errors.
ALLOWED = {"float64": 1e-6, "float32": 1e-2}
ENTRIES = ("minimize", "curve_fit")  # the second takes the families that have a model
_NEIGHBOURHOOD = 0.01


@functools.cache
def draw(name, count, seed):
    """The data of `count` problems. Float32 holds them, so both precisions solve the same."""
    family, rng = FAMILIES[name], np.random.default_rng([seed, zlib.crc32(name.encode())])
    truths = rng.uniform(family.column("low"), family.column("high"), (count, len(family.table)))
    with jax.enable_x64(True):
        return np.array([family.draw(rng, truth) for truth in truths], np.float32).astype(float)


def solve(name, data, dtype, entry="minimize"):
    family = FAMILIES[name]
    start, box = family.column("start"), bx.Box(family.column("lower"), family.column("upper"))

    def one(y):
        if entry == "curve_fit":
            return bx.curve_fit(family.model, family.points.astype(dtype), y, start, bounds=box)
        return bx.minimize(family.loss, start, (y,), bounds=box)

    jax.clear_caches()  # they hold the family's constants in the other precision
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(jax.jit(jax.vmap(one))(data.astype(dtype)))


class Judge:
    """SciPy on one family, in float64, with each parameter in units of its range."""

    def __init__(self, name):
        self.family = family = FAMILIES[name]
        self.span = family.column("high") - family.column("low")
        self.lower, self.upper = family.column("lower"), family.column("upper")
        self.evaluate = jax.jit(jax.value_and_grad(lambda p, y: family.loss(p, y) / family.unit))
        if family.model:
            residuals = lambda p, y: (family.model(jnp.array(family.points), p) - y) / family.noise
            self.residuals, self.jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def value(self, x, y):
        return float(self.evaluate(np.asarray(x, float), y)[0])

    def descend(self, x, y, radius):
        """The least value that L-BFGS-B meets within `radius` ranges of x."""
        x, values = np.clip(np.asarray(x, float), self.lower, self.upper), []

        def scaled(z):
            value, gradient = self.evaluate(np.clip(x + self.span * z, self.lower, self.upper), y)
            values.append(float(value))
            return values[-1] - values[0], np.asarray(gradient) * self.span

        room = (np.array([self.lower, self.upper]) - x) / self.span
        bounds = scipy.optimize.Bounds(*np.clip(room, -radius, radius))
        options = {"ftol": 1e-11, "gtol": 1e-7, "maxfun": 300}
        scipy.optimize.minimize(scaled, 0 * x, jac=True, bounds=bounds, options=options)
        return np.nanmin(values)

    def peer(self, y):
        start = self.family.column("start")
        if not self.family.model:
            return self.descend(start, y, np.inf)
        bounds = (self.lower, self.upper)
        return scipy.optimize.least_squares(
            self.residuals, start, self.jacobian, bounds, x_scale="jac", args=(y,)
        ).cost


@functools.cache
def _judge(name):
    return Judge(name)


@functools.cache
def _peer_values(name, count, seed):
    return np.array([_judge(name).peer(y) for y in draw(name, count, seed)])


def run(name, dtype, count, seed=0, entry="minimize", peer=True):
    data = draw(name, count, seed)
    results = solve(name, data, dtype, entry)
    with jax.enable_x64(True):
        judge = _judge(name)
        values = np.array([judge.value(x, y) for x, y in zip(results.x, data, strict=True)])
        near = [judge.descend(x, y, _NEIGHBOURHOOD) for x, y in zip(results.x, data, strict=True)]
        left = np.where(results.success, values - near, 0)
        figures = {
            "solved": int(results.success.sum()),
            "false": np.flatnonzero(~(left <= ALLOWED[dtype] + _forced(name, dtype))).tolist(),
            "failed": np.flatnonzero(~results.success).tolist(),
            "evaluations": round(float(np.mean(results.nfev + results.nhev)), 1),
        }
        if peer:
            gap = values - _peer_values(name, count, seed)
            margin = 0.05 + _forced(name, dtype)
            figures |= {"better": int(np.sum(gap < -margin)), "worse": int(np.sum(gap > margin))}
    return figures


def _forced(name, dtype):
    """The log-likelihood that is lost by rounding the parameters themselves to `dtype`."""
    family = FAMILIES[name]
    if family.model is None:
        return 0.0
    middle = (family.column("low") + family.column("high")) / 2
    slopes = np.asarray(_judge(name).jacobian(middle, 0.0))
    return float(np.sum((slopes * np.spacing(middle.astype(dtype))) ** 2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FAMILIES))
    parser.add_argument("--entry", nargs="+", choices=ENTRIES, default=ENTRIES)
    parser.add_argument("--dtype", nargs="+", default=list(ALLOWED))
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    table = {}
    for name, entry, dtype in itertools.product(options.names, options.entry, options.dtype):
        if entry == "minimize" or FAMILIES[name].model:
            row = run(name, dtype, options.count, options.seed, entry)
            table[f"{name} {entry} {dtype}"] = row
            cells = (f"{key} {str(value)[:30]}" for key, value in row.items())
            print(f"{name:22}{entry:10}{dtype}", *cells, flush=True)
    print(json.dumps(table))
