"""The barrier problem for one μ: its Newton step and its merit function.

The paper needs c > 0. A constraint that the start violates is made soft: its slack w > 0 is the
root of w(w − c) = a², and the shift w − c costs μ(w − c)²/2a². The conditions (2.1) then hold with
w in place of c, and they are the paper's own where a = 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.trees import dot
from boxopt_jax._linalg.dense import inverse_root
from boxopt_jax._methods.noptiq.inequalities import Normals, Sample
from boxopt_jax._numerics.limited_memory.compact import Compact

_REGULARISATION = 16  # rounding errors on the diagonal, for constraints that depend on each other


class Iterate(NamedTuple):
    """z = (x, λ), with all that was computed at x."""

    sample: Sample
    values: Array  # c, bounds included
    multipliers: Array  # λ


class Direction(NamedTuple):
    """d = (dx, dλ)."""

    primal: Array
    dual: Array
    response: Array  # (p, n): the change in dx for a unit rise of each general constraint


class Barrier(NamedTuple):
    """For each inequality, its μ and its softness a."""

    weights: Array
    softness: Array

    def slack(self, values: Array) -> tuple[Array, Array]:
        """w, and the R for which dw/w = dc/R. Both are c if the inequality is hard and holds."""
        a = self.softness
        root = jnp.hypot(values, 2 * a)
        return jnp.where(values > 0, values / 2 + root / 2, 2 * a * (a / (root - values))), root

    def newton(self, z: Iterate, normals: Normals, matrix: Compact) -> tuple[Direction, Array]:
        """The solution of (2.2), and whether its factorisations were sound.

        The bounds are eliminated as in (2.5), which leaves the compact inverse (2.7). The general
        constraints then need the p × p factor of (3.2). Solving that for dλ itself keeps the
        right-hand sides small near a solution, where (2.5) would cancel.
        """
        p, scale, multipliers = len(normals.jacobian), matrix.scale, z.multipliers
        slack, root = self.slack(z.values)
        excess = self.weights / slack - multipliers  # dλ if x stayed
        solve, sound = matrix.inverse(
            jnp.where(  # (2.7)
                (normals.box.lower == normals.box.upper) | z.sample.indifferent,
                jnp.inf,
                jnp.add(*normals.at_bounds(multipliers / scale / root)),
            )
        )
        targets = jnp.concatenate([multipliers[:p], (self.weights / slack)[p:]])
        primal = solve((normals.pull(targets) - z.sample.point.gradient) / scale)
        general, response = multipliers[:0], normals.jacobian
        if p:
            balance = jnp.sqrt(multipliers[:p]) / jnp.sqrt(root[:p]) / jnp.sqrt(scale)
            rows = balance[:, None] * normals.jacobian
            images = jax.vmap(solve)(rows)
            coupling = rows @ images.T
            diagonal = 1 + _REGULARISATION * jnp.finfo(rows.dtype).eps * jnp.diagonal(coupling)
            rhs = excess[:p] / (scale * balance) - rows @ primal
            factor = inverse_root(coupling + jnp.diag(diagonal))  # (3.2)
            forces = (factor @ rhs) @ factor
            primal, general = primal + forces @ images, scale * balance * forces
            response = -balance[:, None] * (factor.T @ (factor @ images))
        dual = excess - multipliers * (normals.rates(primal) / root)  # (2.6)
        direction = Direction(primal, jnp.concatenate([general, dual[p:]]), response)
        return direction, sound & jnp.all(jnp.isfinite(primal)) & jnp.all(jnp.isfinite(dual))

    def merit_slope(self, z: Iterate, direction: Direction, rates: Array) -> Array:
        """∇ψᵀd, where `rates` is ∇cᵀdx."""
        slack, root = self.slack(z.values)
        off_centre = z.multipliers * slack - self.weights
        terms = off_centre * (direction.dual / z.multipliers + rates / root)
        terms -= self.weights * (rates / slack)
        return dot(z.sample.point.gradient, direction.primal) + jnp.sum(terms)

    def merit_change(self, z: Iterate, of_values: Array, of_multipliers: Array) -> Array:
        """The change in ψ − f for these changes in c and λ, computed without cancellation."""
        (slack, root), (after, root_after) = self.slack(z.values), self.slack(z.values + of_values)
        primal = (of_values / (root + root_after)) * (1 + after / slack)  # Δw/w
        dual = of_multipliers / z.multipliers
        logarithms = 2 * jnp.log1p(primal) + jnp.log1p(dual)
        shift = 0.5 * (self.softness / after) ** 2 * primal * (2 + primal)
        products = z.multipliers * slack * (primal + dual + primal * dual)
        return jnp.sum(products - self.weights * (logarithms + shift))
