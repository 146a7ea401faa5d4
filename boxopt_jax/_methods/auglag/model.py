"""The Newton model of the augmented Lagrangian, and its minimum inside the box.

With π = λ − ρc, and (·)₊ cutting off the negative entries of inequalities only, the augmented
Lagrangian is f + Σ (π₊² − λ²)/2ρ. Its model linearises c inside that sum:

    q(d) = gᵀd + ½ dᵀ(W + σM)d + Σ y(d)²/2ρ,    y(d) = (π − ρJd)₊.

At the minimum, (d, y) is Newton's step on the KKT conditions, with 1/ρ as a regularisation that
allows dependent and inconsistent constraints. It is the step of stabilised SQP (Wright, 1998).
"""

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.trees import dot
from boxopt_jax._linalg.dense import is_small
from boxopt_jax._linalg.system import Iterative
from boxopt_jax._numerics.steps import box_quadratic, quadratic_model
from boxopt_jax._numerics.steps.box_quadratic import Rules, Solution
from boxopt_jax._numerics.steps.quadratic_model import Face, Rows

Model = quadratic_model.Model[Rows]

# ρ magnifies the errors of a factor, so σ starts higher and goes further than without rows.
_RULES = Rules(primal_dual=4, projected=12, growth=8.0, first=0.6, last=-2.0)
_SMALL_RULES = _RULES._replace(primal_dual=2)  # a small matrix needs few of the safer rounds


def to_accuracy(model: Model, share: Array | float, slope: Array) -> Model:
    """The model, with conjugate gradients that leave this share of the slope."""
    if not isinstance(model.system, Iterative):
        return model
    tolerance = share**2 * dot(slope, model.system.preconditioner * slope)
    return model._replace(system=model.system._replace(tolerance=tolerance))


def minimise(
    model: Model, multipliers: Array, damping: Array, forcing: Array, allowed: Array
) -> tuple[Model, Solution]:
    """Start on the face that the multipliers point to, and precondition the model for that."""
    system, gradient, room, rows = model
    zeros, slope = jnp.zeros_like(gradient), gradient - rows.jacobian.transpose(multipliers)
    # A variable on a bound with no slope counts as free, so that concavity along it shows.
    free = (room.lower < room.upper) & (~room.is_held(zeros, slope) | (slope == 0))
    face = Face(free, rows.equal | (multipliers > 0) | (rows.estimates > 0))
    rules = _SMALL_RULES if is_small(len(gradient)) else _RULES
    if isinstance(system, Iterative):
        norms = rows.jacobian.column_norms(jnp.where(face.active, jnp.sqrt(rows.penalties), 0))
        system = system._replace(preconditioner=1 / (system.diagonal + norms**2))
        slope = gradient - rows.jacobian.transpose(jnp.where(face.active, rows.estimates, 0))
        slope, rules = jnp.where(room.is_held(zeros, slope), 0, slope), _RULES
        model = to_accuracy(model._replace(system=system), forcing, slope)
    return model, box_quadratic.minimise_from(model, face, damping, allowed > 0, allowed, rules)
