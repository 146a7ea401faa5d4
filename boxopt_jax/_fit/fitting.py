"""A fit as a job for the engine, and the way from its run to a `Fit`."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from boxopt_jax._compat import meshes
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status
from boxopt_jax._engine.job import Job
from boxopt_jax._engine.loop import Plan
from boxopt_jax._engine.outcome import to_result
from boxopt_jax._fit import confidence, profile, quality, uncertainty
from boxopt_jax._fit.cost import Cost
from boxopt_jax._fit.inputs import Arrays, Options, Programs
from boxopt_jax._fit.quality import Moments
from boxopt_jax._fit.uncertainty import Errors
from boxopt_jax._fit.units import Units
from boxopt_jax._tracing import blocks


@dataclasses.dataclass(frozen=True)
class Fitting(Job):
    """Its inputs are `Arrays`."""

    options: Options
    programs: Programs

    @property
    def plan(self) -> Plan:  # type: ignore[override]
        return self.options.plan

    @property
    def placement(self) -> meshes.Placement:
        return self.programs.main.placement

    def pose(self, inputs: Arrays, choices: Units | None = None) -> "Fitted":
        own = self.placement.vary(inputs._replace(parameters=[]))  # the programs see to their own
        arrays = meshes.plain(own._replace(parameters=inputs.parameters))
        return Fitted(self.options, self.programs, arrays, choices)


class Fitted(Cost):
    """A cost, with the errors of its minimum."""

    @property
    def takes_jacobian(self) -> bool:  # type: ignore[override]
        objective = self.problem.objective
        is_small = uncertainty.is_small(self.layout.size, self.length) and not self.is_robust
        return is_small and not objective.is_constrained and objective.residual_count > 0

    def report(self, run: Run, factor: Array | None = None) -> Fit:
        solved, box = run.status == Status.CONVERGED, self.given.box
        errors = interval = moments = None
        if self.is_robust or self.arrays.quantiles is not None:
            moments = blocks.call(lambda: self.moments(run.point.x), solved)
        dof = self.points - jnp.sum(box.lower < box.upper, dtype=jnp.int32)
        if self.layout.size <= uncertainty.MOST_PARAMETERS:
            find = functools.partial(self._errors, run, moments, factor)
            errors, dof = blocks.call(find, solved) if factor is None else find()
        elif run.dual is not None:
            dof += jnp.sum(run.dual.active, dtype=jnp.int32)
        if errors is not None and moments is not None and self.arrays.quantiles is not None:
            known = self._known_deviation
            quantile = confidence.quantile(self.arrays.quantiles, dof if known is None else None)
            dispersion = moments.dispersion(dof) if known is None else known**2
            interval = profile.interval(
                self.options.plan, self.problem, run, quantile, dispersion, errors, self.variables
            )
        figures = self.figures(run.point.value, self.points, dof, moments)
        return self.assemble(run, errors, interval=interval, **figures)

    def assemble(self, run: Run, errors: Errors | None, **fields: Any) -> Fit:
        """The run in the user's units, with its errors and these other fields."""
        restored = run if self.units is None else self.units.restore(run)
        result = to_result(self.given, restored, self.arrays.others)
        return Fit(**vars(result), **uncertainty.shaped(errors, self.layout), **fields)

    def moments(self, x: Array) -> Moments:
        """Those of the residuals at x."""
        return Moments.of(self.terms(self.residuals(self.layout.unflatten(x))), self.points)

    def figures(self, cost: Array, points: Array, dof: Array, moments: Any) -> dict[str, Any]:
        """The fields of a `Fit` that say how good it is."""
        unit = 1.0 if self.units is None else self.units.residual
        found = quality.figures(cost, unit, points, dof, self._known_deviation is not None)
        if (data := self.data) is not None and not (data.weights is None and data.whitener is None):
            found["_deviation"] = jnp.asarray(unit * self.deviation(cost, dof, moments), cost.dtype)
        return found | {"_curvature": moments.spare_curvature(dof) if self.is_robust else None}

    def deviation(self, cost: Array, dof: Array, moments: Any) -> Any:
        """The standard deviation of a residual, as it is known or estimated."""
        if (known := self._known_deviation) is not None:
            return known
        if self.is_robust:
            return jnp.sqrt(moments.dispersion(dof))
        return jnp.where(dof > 0, jnp.sqrt(2 * cost / jnp.maximum(dof, 1)), jnp.inf)

    @property
    def _known_deviation(self) -> Any:
        if not (self.options.absolute_sigma or self.counts):
            return None
        return 1.0 if self.units is None else 1 / self.units.residual

    @property
    def is_robust(self) -> bool:
        """Whether the loss gives outliers less weight."""
        return self.options.loss != "linear" and not self.counts

    @property
    def variables(self) -> Any:
        """The units of the method's variables."""
        return 1.0 if self.units is None else self.units.variables

    def information(self, residuals: Array) -> Array:
        """The weights that the covariance assumes."""
        return self.terms(residuals).information

    def _errors(self, run: Run, moments: Any, factor: Array | None) -> tuple[Errors, Array]:
        """The errors in the user's units, and the degrees of freedom."""
        inverse = uncertainty.inverse_information(self.problem, run, self.information, factor)
        dof = self.points - inverse.freedom
        deviation = self.deviation(run.point.value, dof, moments)
        return uncertainty.errors(inverse, deviation, self.variables, run.status), dof
