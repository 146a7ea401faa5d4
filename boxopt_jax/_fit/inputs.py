"""What a fit is given: its options, its traced functions and its arrays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._core.box import Sides
from boxopt_jax._core.layout import Layout
from boxopt_jax._core.problem import Limits
from boxopt_jax._engine.loop import Plan
from boxopt_jax._fit.observations import Observations
from boxopt_jax._tracing.program import Program


class Options(NamedTuple):
    """All that is fixed about a fit, besides its functions. Hashable."""

    plan: Plan
    loss: str
    absolute_sigma: bool
    ad_mode: str
    omit_nan: bool = False
    needs_points: bool = False  # whether a fit with fewer points than parameters fails


class Programs(NamedTuple):
    """The user's functions, of the float leaves. Hashable."""

    layout: Layout
    main: Program  # gives (the residuals or the prediction, aux)
    constraints: Program | None
    equalities: Program | None


class Priors(NamedTuple):
    """A normal measurement of each variable of the flat vector. One without has the weight zero."""

    means: Any
    weights: Any  # one over the standard deviation

    def residuals(self, x: Array) -> Array:
        """In standard deviations."""
        return (x - self.means.astype(x.dtype)) * self.weights.astype(x.dtype)

    @property
    def count(self) -> Array:  # type: ignore[override]
        """The number of measurements."""
        return jnp.sum(self.weights != 0, dtype=jnp.int32)


class Arrays(NamedTuple):
    """The arrays of one fit."""

    floats: list[Any]
    others: list[Any]
    bounds: list[Sides]
    limits: Limits
    parameters: list[list[Any]]  # of each function
    f_scale: Any
    quantiles: np.ndarray | None  # for the level of `confidence`
    priors: Priors | None = None
    observations: Observations | None = None  # None if the function gives residuals
