"""The Newton model of the augmented Lagrangian, and its linear system on one face.

With π = λ − ρc, and (·)₊ cutting off the negative entries of inequalities only, the augmented
Lagrangian is f + Σ (π₊² − λ²)/2ρ. Its model linearises c inside that sum:

    q(d) = gᵀd + ½ dᵀ(W + σM)d + Σ y(d)²/2ρ,    y(d) = (π − ρJd)₊.

At the minimum, (d, y) is Newton's step on the KKT conditions, with 1/ρ as a regularisation that
allows dependent and inconsistent constraints. It is the step of stabilised SQP (Wright, 1998).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._linalg import conjugate_gradients as cg
from boxopt_jax._linalg import dense
from boxopt_jax._methods.auglag.derivatives import Operator

_REGULARISATION = 4  # rounding errors on the diagonal, which make a singular matrix regular
_SWEEPS, _SPARE_PRODUCTS = 5, 10  # rounding delays conjugate gradients by several times n


class Face(NamedTuple):
    """Where the model is one quadratic."""

    free: Array  # the variables that no bound holds
    active: Array  # the constraints that are penalised


class Move(NamedTuple):
    """The answer of a linear solve."""

    step: Array
    convex: Array  # whether the matrix was positive definite
    products: Array


class Model(NamedTuple):
    """q(d), for steps d in `room`."""

    gradient: Array  # g
    hessian: Operator  # W
    jacobian: Operator  # J
    estimates: Array  # π
    penalties: Array  # ρ
    equal: Array  # which constraints are equalities
    metric: Array  # M
    room: FlatBox

    @property
    def is_dense(self) -> bool:
        """Whether its systems are solved by factorisation."""
        return self.hessian.matrix is not None

    def cut(self, estimates: Array) -> Array:
        """(·)₊"""
        return jnp.where(self.equal, estimates, jnp.maximum(estimates, 0))

    def penalty_change(self, change: Array, reference: Array | float = 0.0) -> Array:
        """The change in Σ (π₊²/2ρ + reference·c) for a change in c, without cancellation."""
        before, after = self.cut(self.estimates), self.cut(self.estimates - self.penalties * change)
        smooth = self.equal | ((before > 0) & (after > 0))
        mean = (before + after) / 2
        kinked = (after - before) / self.penalties * mean + reference * change
        return jnp.sum(jnp.where(smooth, (reference - mean) * change, kinked))

    def diagonal(self, face: Face) -> Array:
        """About the diagonal of the matrix on this face, as a preconditioner."""
        if self.is_dense:
            return self.metric
        weights = jnp.where(face.active, jnp.sqrt(self.penalties), 0)
        return self.metric + self.jacobian.column_norms(weights) ** 2

    def solve(
        self,
        face: Face,
        damping: Array,
        slope: Array,
        diagonal: Array,
        accuracy: Array,
        budget: Array,
    ) -> Move:
        """−(W + σM + JᵀρJ)⁻¹ slope, on the face.

        Without matrices, it takes at most `budget` products to bring the residual below
        `accuracy`, in the norm of the inverse `diagonal`.
        """
        slope, penalties = jnp.where(face.free, slope, 0), jnp.where(face.active, self.penalties, 0)
        hessian, rows = self.hessian.matrix, self.jacobian.matrix
        if hessian is None or rows is None:

            def product(v: Array) -> Array:
                penalty = self.jacobian.transpose(penalties * self.jacobian.apply(v))
                return self.hessian.apply(v) + damping * self.metric * v + penalty

            most = jnp.minimum(budget, _SWEEPS * len(slope) + _SPARE_PRODUCTS)
            last = cg.solve(
                cg.restrict(product, face.free),
                cg.start(slope, 1 / diagonal),
                lambda iterate: (iterate.energy > accuracy**2) & (iterate.products < most),
                inverse_diagonal=1 / diagonal,
            )
            return Move(last.step, ~last.ended, last.products)
        gram = (rows.T * penalties) @ rows
        sizes = jnp.abs(jnp.diagonal(hessian)) + jnp.diagonal(gram) + damping * self.metric
        scale = lax.rsqrt(jnp.maximum(sizes, jnp.finfo(sizes.dtype).tiny))
        shift = damping * self.metric * scale * scale + _REGULARISATION * jnp.finfo(scale.dtype).eps
        return Move(
            *dense.solve_restricted(hessian + gram, -slope, face.free, scale, shift), jnp.int32(0)
        )
