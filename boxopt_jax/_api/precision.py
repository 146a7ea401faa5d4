"""Second opinions on float32, from the host: on the data, on a fit and on a minimum."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from boxopt_jax._core.advice import warn
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.problem import Point
from boxopt_jax._core.result import Result
from boxopt_jax._engine.eager import Surroundings
from boxopt_jax._engine.job import Job
from boxopt_jax._methods.auto.costs import DENSE_NEWTON
from boxopt_jax._tracing.leaves import PyTree, is_array, is_float, is_visible

_CURES = (
    'Switch float64 on with jax.config.update("jax_enable_x64", True), '
    "or {} so that float32 will do."
)
_EPS = float(np.finfo(np.float32).eps)
_COARSE = 1e-3  # of the range of the data: a rounding error that begins to show in a fit
_SAMPLE = 2**16  # values that are read, so that a memory map stays on its disk
_FITS = 32  # of a batch, whose conditioning is looked at: enough to tell what most are like
_CONDITION = 1 / _EPS  # of the parameters' correlations. Here JᵀJ has no digit left
_DOUBTFUL = 0.01 * _CONDITION  # of a Hessian, from which float64 is asked
_NEARBY = 1e-3 * np.sqrt([0.1, 0.5])  # moves over which a parabola is exact to rounding
_NOISY = 100 * _EPS  # of f: more rounding than a long sum makes, so its terms cancel
# What float64 must change, of x or else of f, for a warning. Half a standard error is rarely less.
_MOVED, _MISSTATED = 1e-2, 1e-4


def check_rounding(data: PyTree, name: str) -> None:
    """Warn if JAX will round data to a float32 that cannot tell their values apart."""
    if jax.enable_x64.value:
        return
    for leaf in jax.tree.leaves(data):
        is_wide = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fiu"
        if is_wide and leaf.dtype != np.float32 and (share := _rounding(_head(leaf))) > _COARSE:
            warn(
                f"JAX rounds {name} to float32, which changes it by {share:.1%} of its range. "
                + _CURES.format(f"shift and scale {name} in NumPy")
            )


def _head(array: Any) -> np.ndarray:
    values = np.asarray(np.asarray(array).flat[:_SAMPLE], float)
    return values[np.isfinite(values)]


def _rounding(values: np.ndarray) -> float:
    if not values.size or not np.ptp(values):
        return 0.0
    with np.errstate(over="ignore", under="ignore"):
        rounded = values.astype(np.float32)
    rounded[np.abs(rounded) < np.finfo(np.float32).tiny] = 0  # as XLA does
    return min(1.0, float(np.max(np.abs(rounded - values)) / np.ptp(values)))


def _successes(result: Result) -> np.ndarray:
    """Their flat indices, if the result is in float32 and Python may read it."""
    if not is_visible(result.success) or not is_visible(result.fun) or result.fun.dtype != "f4":
        return np.zeros(0, int)
    return np.flatnonzero(result.success)


def sample(results: Result) -> int | None:
    """The float32 success that stands for a batch."""
    found = _successes(results)
    return int(found[len(found) // 2]) if found.size else None


def check_conditioning(fit: Fit) -> None:
    """Warn of a success, or of most in a batch, that float32 cannot confirm."""
    is_tied = fit.multipliers.constraints is not None or fit.multipliers.equalities is not None
    if fit.covariance is None or is_tied or not (found := _successes(fit)).size:
        return
    chosen, n = found[:: -(-len(found) // _FITS)], fit.covariance.shape[-1]
    count = np.size(fit.success)
    rows = zip(
        np.asarray(fit.covariance).reshape(count, n, n)[chosen].astype(float),
        fit._flat_stderr.reshape(count, n)[chosen].astype(float),
        np.asarray(fit.dof).ravel()[chosen],
        strict=True,
    )
    if 2 * sum(dof > 0 and _is_collinear(*own) for *own, dof in rows) > len(chosen):
        warn(
            "The parameters are so strongly correlated that this float32 fit may be far from the "
            "minimum. " + _CURES.format("centre x and drop redundant parameters")
        )


def _is_collinear(covariance: np.ndarray, errors: np.ndarray) -> bool:
    # The variance of a parameter in extreme units may leave the range where its error does not.
    free = (np.diagonal(covariance) > 0) & np.isfinite(np.diagonal(covariance))
    correlations = covariance[free][:, free] / np.outer(errors[free], errors[free])
    is_finite = free.any() and np.isfinite(correlations).all()
    return bool(
        np.isinf(errors).sum() > 1 or (is_finite and np.linalg.cond(correlations) > _CONDITION)
    )


def check_minimum(
    job: Job, inputs: PyTree, result: Result, solve: Callable[[PyTree], Result]
) -> None:
    """Warn if float64 corrects a success. It is asked only where float32 gives cause for doubt.

    `solve` goes on from a start in float64, and keeps the value there in its history.
    """
    if not _successes(result).size or not (x := _flat(result.x)).size:
        return
    around, start = Surroundings(job, inputs), _flat(inputs[0].floats)
    point = around.point(x)
    fall = max(0.0, float(around.point(start).value) - float(point.value))
    rounding = _EPS * (fall if np.isfinite(fall) else 0)
    doubts = _is_coarse(around) or _is_noisy(around, point, rounding) or _is_flat(around, point)
    if not doubts:
        return
    widen = lambda leaf: np.asarray(leaf, float) if is_float(leaf) else leaf  # noqa: E731
    try:
        with jax.enable_x64(True):
            better = jax.device_get(solve(jax.tree.map(widen, result.x)))
    except (TypeError, ValueError):  # a function that is written for float32 alone
        finding = "may have spoilt this result, and fun does not run in float64"
    else:
        assert better.history is not None
        before, moved = float(better.history.fun[0]), _flat(better.x)
        size = np.maximum(np.abs(moved), np.minimum(np.abs(moved - start), 1))
        has_moved = np.any(np.abs(moved - x) > _MOVED * size)
        has_moved &= before - better.fun > _EPS * abs(before)
        if not (has_moved or abs(point.value - better.fun) > _MISSTATED * abs(before) + rounding):
            return
        finding = (
            f"has spoilt this result: from there float64 moves x by {np.max(np.abs(moved - x)):.2g}"
            f" and finds fun = {better.fun:.7g}, not {point.value:.7g}"
        )
    warn(f"Rounding in float32 {finding}. " + _CURES.format("centre the data and rewrite fun"))


def _flat(x: PyTree) -> np.ndarray:
    floats = [np.ravel(leaf) for leaf in jax.tree.leaves(x) if is_float(leaf)]
    return np.concatenate(floats) if floats else np.zeros(0)


def _is_coarse(around: Surroundings) -> bool:
    """Whether some data lie so far from zero that few float32 numbers fall within their range."""
    leaves = jax.tree.leaves(around.problem.parameters)
    samples = (_head(leaf) for leaf in leaves if is_array(leaf) and is_float(leaf))
    ranges = ((np.ptp(own), np.max(np.abs(own))) for own in samples if own.size)
    return any(0 < _COARSE * width < _EPS * size for width, size in ranges)


def _is_noisy(around: Surroundings, point: Point, rounding: float) -> bool:
    """Whether the slopes fail to explain the values nearby."""
    inward = np.where(point.x >= np.asarray(around.problem.box.upper), -1, 1) * np.abs(point.x)
    for share in _NEARBY:
        near = around.point((point.x + share * inward).astype(point.x.dtype))
        with np.errstate(all="ignore"):
            slopes = np.where(near.x == point.x, 0, near.gradient + point.gradient)
            change = 0.5 * slopes @ (near.x - point.x)
            allowed = _NOISY * abs(point.value) + rounding + _MOVED * abs(change)
            if abs(near.value - point.value - change) > allowed:
                return True
    return False


def _is_flat(around: Surroundings, point: Point) -> bool:
    """Whether the Hessian of the free variables is nearly singular, where one is formed."""
    if len(point.x) > DENSE_NEWTON:
        return False
    hessian, (lower, upper) = around.hessian(point), jax.device_get(around.problem.box)
    sizes = np.sqrt(np.abs(np.diagonal(hessian)), dtype=float)
    free = (lower < point.x) & (point.x < upper) & (sizes > 0) & np.isfinite(hessian).all(0)
    values = np.linalg.eigvalsh(hessian[free][:, free] / np.outer(sizes[free], sizes[free]))
    return bool(values.size and _DOUBTFUL * values[0] < values[-1])
