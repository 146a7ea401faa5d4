"""The default method: a cheap stage for every problem, then Newton for what is unfinished."""

import dataclasses
from typing import ClassVar

from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Method, Stage
from boxopt_jax._methods.auto import costs
from boxopt_jax._methods.auto.band_stages import UntilBand, WithBand
from boxopt_jax._methods.auto.costs import DENSE_NEWTON
from boxopt_jax._methods.auto.inverse_hessians import DenseInverse, LimitedInverse
from boxopt_jax._methods.auto.newton import DampedNewton
from boxopt_jax._methods.auto.projected_cg import ProjectedCG
from boxopt_jax._methods.auto.quasi_newton import QuasiNewton
from boxopt_jax._methods.auto.truncated_newton import TruncatedNewton

# A cheap stage hands over after a + b·n evaluations. These only cap what a slow run can waste.
_GAUSS_NEWTON, _BFGS, _LBFGS, _LARGE_LBFGS = (200, 20), (40, 10), (200, 15), (1000, 6)
_SWEEPS = 5  # the same, times n, for conjugate gradients, which need n in exact arithmetic
_QUADRATIC_STEPS = 2 * DENSE_NEWTON  # on which f was quadratic, after which Newton is cheaper


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """Levenberg-Marquardt or quasi-Newton, then Newton from Hessian-vector products."""

    _tests_curvature: ClassVar[bool] = True

    learns_curvature: bool = False
    """Begin with the quasi-Newton stage even on a quadratic, for a warm start to keep."""
    starts_near: bool = False
    """Leave that stage out where a Hessian is formed anyway, since the start is near the end."""

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        stages = self._without_band(problem)
        is_dense = problem.size <= DENSE_NEWTON or stages[0].takes_squares
        if is_dense or not problem.objective.may_have_band:
            return stages
        cheap, newton = stages
        if isinstance(newton, DampedNewton):
            return UntilBand(cheap), WithBand(None), newton
        return UntilBand(cheap), WithBand(newton)

    def _separated(self, stages: tuple[Stage, ...], lazily: bool) -> tuple[Stage, ...]:
        *first, last = stages
        if not isinstance(last, DampedNewton):
            return stages
        newton = dataclasses.replace(last, jacobians=0, concludes=True, is_precise=False)
        if last.jacobians:
            first = [dataclasses.replace(last, hessians=False)]
        # What Gauss-Newton steps could not conclude is seldom regular, and needs the probe.
        if lazily and last.probes and not (last.jacobians and last.concludes):
            first.append(dataclasses.replace(newton, probes=False))
        return (*first, newton)

    def _without_band(self, problem: Problem) -> tuple[Stage, ...]:
        n, objective = problem.size, problem.objective
        dense = DampedNewton(linear=objective.is_quadratic, probes=problem.limits.tol is None)
        newton = dense if n <= DENSE_NEWTON else TruncatedNewton()
        if objective.is_quadratic and not self.learns_curvature:
            if n <= DENSE_NEWTON:
                return (dense,)
            if n <= costs.LARGEST_ORDER:
                return ProjectedCG(budget=_SWEEPS * n), dense
            return ProjectedCG(), newton
        if not self.learns_curvature and costs.affords_gauss_newton(objective):
            concludes = costs.spares_hessian(objective)
            stage = dataclasses.replace(
                dense,
                jacobians=_budget(_GAUSS_NEWTON, n),
                concludes=concludes,
                is_precise=concludes and not objective.shows_squares,
            )
            return stage, stage
        if self.starts_near and n <= DENSE_NEWTON:
            return (dense,)
        if costs.affords_bfgs(objective):
            return QuasiNewton(DenseInverse(), _budget(_BFGS, n)), newton
        is_small, patience = n <= DENSE_NEWTON, min(2 * n, _QUADRATIC_STEPS)
        budget = _budget(_LBFGS if is_small else _LARGE_LBFGS, n)
        return QuasiNewton(LimitedInverse(), budget, patience, in_halves=is_small), newton

    def _applies_default_test(self, problem: Problem) -> bool:
        return True


def _budget(terms: tuple[int, int], size: int) -> int:
    return terms[0] + terms[1] * size
