"""What a sum over residuals shows of itself, beyond its value."""

from typing import NamedTuple

from jax import Array


class Squares(NamedTuple):
    """The parts of f = Σ φᵢ(rᵢ(x)), as three vectors of one length.

    With J the Jacobian of the residuals, the gradient of f is Jᵀ slopes, and its Gauss-Newton
    matrix is Jᵀ diag(weights) J. For f = ½ Σ r², the slopes are r and the weights are one.
    """

    residuals: Array  # r; only its derivative is used
    slopes: Array  # φ′(r)
    weights: Array  # φ″(r), or a stand-in for it that is never negative
    information: Array | None = None  # in a fit, the curvature that the covariance assumes
