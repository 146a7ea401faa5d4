"""Which curvature a problem can afford.

One rule decides: a richer curvature is taken if its step costs no more than the steps that it
saves. A cost is a count of array elements, and that of the model is read from its traced program.
"""

import functools

from boxopt_jax._core.objective import Objective

# A matrix-free Newton step takes about so many products, and a Hessian takes n.
DENSE_NEWTON = 150
# Of a matrix and of a Jacobian that are formed: eight megabytes for each lane, and a gigabyte.
LARGEST_ORDER, _LARGEST_JACOBIAN = 1000, 2**27
_PAIRS = 40  # vectors that a step of L-BFGS reads: ten pairs, twice
_BLOCKED = 10  # multiplications of a matrix product that take as long as one element elsewhere
# Steps of L-BFGS that one of full BFGS is worth: 1.0 to 2.5 on five problems of 100 variables.
_BFGS_SAVES = 1.5
# One of Gauss-Newton is worth this many, plus √n. Measured: 3 at n = 5, 9 at 300, and 11 at 1,000,
# on problems that are well conditioned. On others it is worth far more.
_GAUSS_NEWTON_SAVES = 4
_OVERDETERMINED = 2  # residuals for each variable, from which a sum of squares counts as a fit
_LONG = 20  # and from which JᵀJ stands for the Hessian, which it misses by about √(n / residuals)


def affords_bfgs(objective: Objective) -> bool:
    """Whether a full matrix pays, in place of a few pairs."""
    n = objective.layout.size
    return n <= DENSE_NEWTON and _pays(objective, objective.work + n**2, _BFGS_SAVES)


def affords_gauss_newton(objective: Objective) -> bool:
    """Whether that matrix is to be had, and pays."""
    n = objective.layout.size
    if n > LARGEST_ORDER or not 0 < n * objective.residual_count <= _LARGEST_JACOBIAN:
        return False
    if objective.shows_squares and n <= DENSE_NEWTON:  # it saves the Hessian, by ending the run
        return True
    if objective.residual_count < _OVERDETERMINED * n:
        return False
    algebra = objective.residual_count * n**2 / _BLOCKED + n**3 / 3
    pays = functools.partial(_pays, objective, saves=_GAUSS_NEWTON_SAVES + n**0.5)
    # The Jacobian is traced only where its price decides.
    is_sure = pays(algebra + n * objective.work)
    return is_sure or (pays(algebra) and pays(algebra + objective.jacobian_work))


def spares_hessian(objective: Objective) -> bool:
    """Whether Gauss-Newton steps may end a run: in a fit, and on data so long that f is one."""
    is_long = objective.residual_count >= _LONG * objective.layout.size
    return objective.shows_squares or (is_long and not objective.is_likelihood)


def _pays(objective: Objective, step: float, saves: float) -> bool:
    return step <= saves * (objective.work + _PAIRS * objective.layout.size)
