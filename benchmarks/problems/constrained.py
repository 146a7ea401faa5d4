"""The small constrained CUTEst problems of the sif2jax package, and the judge of an answer."""

import functools
import sys
import types
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

from benchmarks.problems.cutest import import_problems

MAX_VARIABLES, MAX_CONSTRAINTS = 100, 200
VIOLATION, RESIDUAL = 1e-6, 1e-5  # the most that a solution may have
_SLOW = "sif2jax.cutest._constrained_minimisation.cleuven7"  # 360 variables
_SOURCES = [
    ("_constrained_minimisation", "constrained_minimisation_problems"),
    ("_quadratic_problems", "constrained_quadratic_problems"),
]


class Instance(NamedTuple):
    fun: Callable
    inequalities: Callable
    equalities: Callable
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sizes: tuple[int, int]  # how many inequalities and equalities

    def constraints(self, x):
        return jnp.concatenate([self.inequalities(x), self.equalities(x)])

    def first_order(self, x):
        """f, its gradient, the constraints and their Jacobian."""
        return (
            *jax.value_and_grad(self.fun)(x),
            self.constraints(x),
            jax.jacfwd(self.constraints)(x),
        )

    def hessian(self, x, factor, weights):
        return jax.hessian(lambda x: factor * self.fun(x) + weights @ self.constraints(x))(x)


def catalogue():
    """The problems of sif2jax by name, of every size, but for one that takes minutes to import."""
    sys.modules.setdefault(_SLOW, types.SimpleNamespace(CLEUVEN7=lambda: None))
    problems = [p for package, name in _SOURCES for p in getattr(import_problems(package), name)]
    return dict(sorted({problem.name: problem for problem in problems if problem}.items()))


def instances():
    """The small problems, by name."""
    small = {
        name: instance(problem)
        for name, problem in catalogue().items()
        if _size(jax.eval_shape(lambda p=problem: p.y0)) <= MAX_VARIABLES
    }
    return {name: found for name, found in small.items() if sum(found.sizes) <= MAX_CONSTRAINTS}


def _size(tree):
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def instance(problem):
    """A problem of sif2jax, on flat vectors."""
    start, unravel = ravel_pytree(problem.y0)
    start, args = np.asarray(start, float), problem.args

    def part(index, x):
        return jnp.asarray(ravel_pytree(problem.constraint(unravel(x))[index])[0], float)

    functions = functools.partial(part, 1), functools.partial(part, 0)
    sizes = tuple(jax.eval_shape(function, start).size for function in functions)
    sides = problem.bounds or (np.full_like(start, -np.inf), np.full_like(start, np.inf))
    lower, upper = (np.asarray(ravel_pytree(side)[0], float) for side in sides)
    fun = lambda x: jnp.asarray(problem.objective(unravel(x), args), float)
    return Instance(fun, *functions, np.clip(start, lower, upper), lower, upper, sizes)


def judge(problem, x, gradient, values, jacobian):
    """The violation, and the share of the gradient that the best multipliers leave.

    It uses neither the solver's multipliers nor the listed optimum, some of which are wrong.
    """
    p = problem.sizes[0]
    gaps = np.concatenate([values[:p], x - problem.lower, problem.upper - x])
    violation = max(np.max(-gaps), np.max(np.abs(values[p:]), initial=0), 0)
    normals = np.vstack([jacobian[:p], np.eye(len(x)), -np.eye(len(x))])
    normals = np.vstack([normals, jacobian[p:], -jacobian[p:]])
    gaps = np.maximum(np.pad(gaps, (0, len(normals) - len(gaps))), 0)
    normals, gaps = normals[gaps < np.inf], gaps[gaps < np.inf]
    if not all(np.isfinite(part).all() for part in (x, gradient, values, normals)):
        return np.inf, np.inf
    # A multiplier times the gap of its constraint counts as a residual too.
    gaps /= np.maximum(1, np.abs(np.sign(normals) * x).max(axis=1))
    matrix = np.vstack([normals.T, np.diag(gaps)[gaps > 0]])
    matrix /= np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
    target = np.pad(gradient / max(1, np.abs(gradient).max()), (0, len(matrix) - len(x)))
    weights, _ = scipy.optimize.nnls(matrix, target, maxiter=100 * len(gaps))
    return float(violation), float(np.abs(target - matrix @ weights).max())
