"""Run code written for SciPy's L-BFGS-B by changing one name."""

import os

import numpy as np
import scipy.optimize

import boxopt_jax as bx

HOPS = 10 if os.environ.get("BOXOPT_SMALL") else 50
bounds = [(-3, 3), (0.5, None)]


def ripples(x):
    """Plain NumPy, with many local minima."""
    return np.sum(np.square(x) + 2 * (1 - np.cos(4 * np.asarray(x))))


theirs = scipy.optimize.minimize(ripples, [1.4, 1.4], method="L-BFGS-B", bounds=bounds)
ours = bx.scipy.minimize(ripples, [1.4, 1.4], method="L-BFGS-B", bounds=bounds)
print(f"SciPy:      f = {theirs.fun:.8f} at {theirs.x}")
print(f"boxopt_jax: f = {ours.fun:.8f} at {ours.x}")

# As the local method of a global search. It compiles nothing more.
local = {"method": bx.scipy.minimize, "bounds": bounds}
best = scipy.optimize.basinhopping(
    ripples, [1.4, 1.4], HOPS, stepsize=1.5, minimizer_kwargs=local, rng=0
)
print(f"basinhopping: f = {best.fun:.8f} at {best.x}")
