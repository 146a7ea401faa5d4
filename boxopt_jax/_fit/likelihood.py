"""A minimum of −ln L as a `Fit`, whose errors come from the Hessian."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.fit import Fit
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import largest
from boxopt_jax._engine.loop import Plan
from boxopt_jax._engine.minimization import Minimization, Minimum
from boxopt_jax._fit import confidence, profile, quality, uncertainty
from boxopt_jax._fit.uncertainty import Errors
from boxopt_jax._linalg.inverse_gram import from_hessian
from boxopt_jax._methods.auglag.derivatives import differentiate
from boxopt_jax._methods.auto.curvature import units
from boxopt_jax._tracing import blocks

_MARGIN = 4  # times the error that the slope which is left makes in the Hessian


@dataclasses.dataclass(frozen=True)
class Likelihood(Minimization):
    """Its inputs are those of a minimisation, the number of terms or None, and the quantiles."""

    def pose(self, inputs: tuple[Any, ...], choices: None = None) -> Minimum:
        return _Maximum(self.plan, self.objective, *inputs)


class _Maximum(Minimum):
    def __init__(self, plan: Plan, objective: Any, *inputs: Any) -> None:
        super().__init__(objective, *inputs[:2])
        self._plan, (self._points, self._quantiles) = plan, inputs[2:]

    def report(self, run: Run, factor: Array | None = None) -> Fit:
        problem, result, errors, interval = self.problem, super().report(run), None, None
        freedom = jnp.sum(problem.box.lower < problem.box.upper, dtype=jnp.int32)
        if problem.size <= uncertainty.MOST_PARAMETERS:
            find = functools.partial(_errors, problem, run)
            errors, freedom = blocks.call(find, run.status == Status.CONVERGED)
        elif run.dual is not None:
            freedom -= jnp.sum(run.dual.active, dtype=jnp.int32)
        if errors is not None and self._quantiles is not None:
            quantile = confidence.quantile(self._quantiles, None)
            interval = profile.interval(self._plan, problem, run, quantile, 1.0, errors, 1.0)
        return Fit(
            **vars(result),
            **uncertainty.shaped(errors, problem.objective.layout),
            dof=None if self._points is None else self._points - freedom,  # type: ignore[arg-type]
            reduced_chi2=None,  # type: ignore[arg-type]
            interval=interval,
            **quality.criteria(2 * run.point.value, freedom, self._points),  # type: ignore[arg-type]
        )


def _errors(problem: Problem, run: Run) -> tuple[Errors, Array]:
    """From the Hessian of the Lagrangian, along the active constraints; and how many are free."""
    x, normals = lax.stop_gradient(run.point.x), None
    free, unit = problem.box.lower < problem.box.upper, units(x)
    if run.dual is None:
        hessian = problem.scaled_hessian(run.point, unit)
    else:
        at, _ = differentiate(problem, run, run.dual.multipliers, jnp.ones((), x.dtype), True)
        assert at.hessian.matrix is not None and at.jacobian.matrix is not None
        hessian = unit[:, None] * at.hessian.matrix * unit
        normals = jnp.where(run.dual.active[:, None], at.jacobian.matrix * unit, 0)
    # Along a curve of equal minima, as of a · b, the Hessian is singular only where the slope is 0.
    roots, slope = lax.stop_gradient((jnp.sqrt(jnp.abs(jnp.diagonal(hessian))), unit * run.slope))
    terms = roots * jnp.maximum(roots * jnp.abs(x) / unit, 1)
    left = largest(jnp.where(problem.box.is_interior(x) & (roots > 0), slope / terms, 0))
    inverse, is_concave = from_hessian(hessian, free, problem.eps, normals, _MARGIN * left)
    deviation = jnp.where(is_concave, jnp.inf, 1).astype(x.dtype)
    return uncertainty.errors(inverse, deviation, unit, run.status), inverse.freedom
