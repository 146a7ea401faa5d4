"""What a fit returns."""

import dataclasses

import numpy as np
from jax import Array

from boxopt_jax._core import fit_table
from boxopt_jax._core.box import Box
from boxopt_jax._core.result import Result, holds_statuses, register
from boxopt_jax._tracing.leaves import PyTree

_GAPS = (
    ' NaN in the data ends a fit this way, unless `curve_fit` has nan_policy="omit". So do no '
    "usable points, a `sigma` that is not positive, and negative counts, observed or expected."
)


@register
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """The outcome of a fit: a `Result` whose `fun` is the cost ½ Σ ρ, with error bars.

    One fit prints as a table, and a batch as a summary.

    Attributes:
        covariance: The n × n covariance of the parameters, in the order of `ravel_pytree`, as
            SciPy's `pcov`. It heeds fixed parameters and active constraints, but not bounds. An
            undetermined parameter has ∞ on the diagonal and zero elsewhere. None above n = 2,000.
        stderr: The roots of its diagonal, shaped like `x`: zero for a fixed parameter, and
            infinite for one that the data do not determine. None above n = 2,000.
        dof: The points used, less the parameters that are not fixed, plus the independent
            constraints that are active.
        reduced_chi2: 2 `fun` / `dof`, or NaN if `dof` is not positive.
        interval: With `confidence`, a `Box` of profile-likelihood limits, which are NaN if the fit
            failed or a limit was not found. Otherwise None.
    """

    covariance: Array | None
    stderr: PyTree
    dof: Array
    reduced_chi2: Array
    interval: Box | None

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, a count of each status. Host only."""
        lines = super().message.split("\n")
        return "\n".join(line + _GAPS * ("at the start" in line) for line in lines)

    def __repr__(self) -> str:
        if not holds_statuses(self.status) or not np.size(self.status):
            return super().__repr__()
        return fit_table.describe(self)
