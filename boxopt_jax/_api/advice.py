"""Warnings from the host, for answers that are right by the rules and may still mislead."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from boxopt_jax._core.fit import Fit
from boxopt_jax._tracing.leaves import PyTree, is_traced

_PACKAGE = str(Path(__file__).parents[1])
_CURES = (
    'Switch float64 on with jax.config.update("jax_enable_x64", True), '
    "or {} so that float32 will do."
)
_COARSE = 1e-3  # of the range of the data: a rounding error that begins to show in a fit
_SAMPLE = 2**16  # values that are read, so that a memory map stays on its disk
# Of the parameters' correlations. Here JᵀJ has no digit left in single precision.
_CONDITION = 1 / float(np.finfo(np.float32).eps)


def warn(message: str) -> None:
    """A `RuntimeWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def check_rounding(data: PyTree, name: str) -> None:
    """Warn if JAX will round data to a float32 that cannot tell their values apart."""
    if jax.enable_x64.value:
        return
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fiu" and leaf.dtype != np.float32:
            values = np.asarray(leaf.flat[:_SAMPLE], float)
            if (share := _rounding(values[np.isfinite(values)])) > _COARSE:
                warn(
                    f"JAX rounds {name} to float32, which changes it by {share:.1%} of its range. "
                    + _CURES.format(f"shift and scale {name} in NumPy")
                )


def _rounding(values: np.ndarray) -> float:
    if not values.size or not np.ptp(values):
        return 0.0
    with np.errstate(over="ignore", under="ignore"):
        rounded = values.astype(np.float32)
    rounded[np.abs(rounded) < np.finfo(np.float32).tiny] = 0  # as XLA does
    return min(1.0, float(np.max(np.abs(rounded - values)) / np.ptp(values)))


def checked_conditioning(fit: Any) -> Fit:
    """The fit, after a warning if it is one success in float32 that float32 cannot vouch for."""
    covariance = fit.covariance
    if covariance is None or covariance.dtype != np.float32 or is_traced(covariance):
        return fit
    is_tied = fit.multipliers.constraints is not None or fit.multipliers.equalities is not None
    if is_tied or not np.asarray(fit.success) or np.asarray(fit.dof) <= 0:
        return fit
    covariance = np.asarray(covariance, float)
    errors = np.hstack([np.zeros(0), *map(np.ravel, jax.device_get(jax.tree.leaves(fit.stderr)))])
    # The variance of a parameter in extreme units may leave the range where its error does not.
    free = (np.diagonal(covariance) > 0) & np.isfinite(np.diagonal(covariance))
    correlations = covariance[free][:, free] / np.outer(errors[free], errors[free])
    is_finite = free.any() and np.isfinite(correlations).all()
    if np.isinf(errors).sum() > 1 or (is_finite and np.linalg.cond(correlations) > _CONDITION):
        warn(
            "The parameters are so strongly correlated that this float32 fit may be far from the "
            "minimum. " + _CURES.format("centre x and drop redundant parameters")
        )
    return fit
