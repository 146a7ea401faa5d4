"""Student's quantile for a level of confidence, where the degrees of freedom are traced."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._tracing.leaves import is_numeric, is_traced

# The quantile is nearly linear in 1 / dof, so a few entries beyond the small numbers suffice.
_DOF = np.concatenate([[np.inf], np.round(np.geomspace(4096, 50, 64)), np.arange(49, 0, -1)])


def checked_level(confidence: Any) -> float:
    if is_traced(confidence) or not is_numeric(confidence) or np.ndim(confidence):
        raise TypeError(f"confidence must be one Python number, such as 0.95, not {confidence!r}.")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}.")
    return float(confidence)


def quantiles(confidence: Any) -> np.ndarray | None:
    """The table that `quantile` reads."""
    return None if confidence is None else _table(checked_level(confidence)).copy()


@functools.lru_cache(maxsize=8)
def _table(level: float) -> np.ndarray:
    from scipy import special  # slow to import

    share = (1 + level) / 2
    return np.append(special.ndtri(share), special.stdtrit(_DOF[1:], share))


def quantile(table: Any, dof: Array | None) -> Array:
    """The two-sided quantile. With no `dof`, that of the normal distribution."""
    if dof is None:
        return jnp.asarray(table)[0]
    return jnp.interp(1 / jnp.maximum(dof, 1), 1 / _DOF, table)
