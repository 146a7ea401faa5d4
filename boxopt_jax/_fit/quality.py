"""How good a fit is: its noise, and the figures by which models are compared."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._fit.losses import Terms


class Moments(NamedTuple):
    """Sums over the residuals that count. Those of several curves add up."""

    points: Array
    slopes: Array  # Σ φ′²
    curvature: Array  # Σ φ″
    curvature_squared: Array

    @classmethod
    def of(cls, terms: Terms, points: Array) -> "Moments":
        """Each residual that is not among the `points` has the curvature 1."""
        unused = len(terms.slope) - points
        sums = (jnp.sum(terms.information**power) - unused for power in (1, 2))
        return cls(points, jnp.sum(terms.slope**2), *sums)

    def dispersion(self, dof: Array) -> Array:
        """The factor by which twice the rise in cost is χ²: E φ′² / E φ″.

        It has Huber's correction for few points. For plain squares it is the reduced χ².
        """
        curvature, square = self.curvature / self.points, self.curvature_squared / self.points
        correction = 1 + (1 - dof / self.points) * (square / curvature**2 - 1)
        defined = (dof > 0) & (curvature > 0)
        estimate = self.slopes / jnp.where(defined, dof * curvature, 1)
        return jnp.where(defined, correction * estimate, jnp.inf)

    def spare_curvature(self, dof: Array) -> Array:
        """The mean of φ″, without the points that any fit can pass through."""
        return 1 - (self.points - self.curvature) / jnp.maximum(dof, 1)


def criteria(deviance: Array, parameters: Array, points: Any) -> dict[str, Array | None]:
    """`aic` and `bic`, from −2 ln L. The second needs the number of points."""
    count = parameters.astype(deviance.dtype)
    bic = None if points is None else deviance + count * jnp.log(points.astype(deviance.dtype))
    return {"aic": deviance + 2 * count, "bic": bic}


def figures(cost: Array, unit: Any, points: Array, dof: Array, is_known: bool) -> dict[str, Any]:
    """Those of a `Fit` whose cost is in this `unit` squared, and whose noise may be known."""
    count, twice = points.astype(cost.dtype), 2 * cost * unit * unit
    deviance = twice if is_known else count * (jnp.log(2 * cost / count) + 2 * jnp.log(unit))
    reduced = jnp.where(dof > 0, twice / jnp.maximum(dof, 1), jnp.nan)
    return {"dof": dof, "reduced_chi2": reduced, **criteria(deviance, points - dof, points)}
