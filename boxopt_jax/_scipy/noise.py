"""How much a function's values scatter, measured as by Moré and Wild (2011).

Over a short enough line a cubic fits the smooth part of the function, and the rest is noise.
"""

from collections.abc import Callable

import numpy as np

# Uneven, so that they keep no step with rounding, and to one side, since x often lies on a kink.
_PLACES = np.sqrt([2, 5, 11, 19, 29, 43, 59, 79]) / 9
_DEGREE = 3  # of the smooth part, which leaves half of the eight values to show the noise
_DISTINCT = 6  # values that must differ, or the line is too short to show the rounding
_STRETCH = 30  # from one length of line to the next
_TRIES = 6  # ever shorter lines, which together span nine decades
_ROUNDINGS = 100  # a scatter within so many of the values' last digits is no misfit
_MISFIT = 10  # a scatter that falls by this factor on a shorter line was the smooth part


def measure(along: Callable[[float], np.ndarray], value: np.ndarray, longest: float) -> np.ndarray:
    """The standard deviation of `along(t)` around its `value` at 0, from t up to `longest`."""
    length = 1.0
    values = _sample(along, length)
    while not _varies(values) and length < longest and np.all(np.isfinite(values)):
        length = min(_STRETCH * length, longest)
        values = _sample(along, length)
    noise = _scatter(values)
    for _ in range(_TRIES if length == 1 else 0):
        if np.all(noise <= _ROUNDINGS * np.spacing(np.abs(value))):
            break
        length /= _STRETCH
        values = _sample(along, length)
        finer = _scatter(values)
        if not _varies(values) or np.all(_MISFIT * finer >= noise):
            break
        noise = np.minimum(noise, finer)
    return np.where(np.isfinite(noise), noise, 0)


def _sample(along: Callable[[float], np.ndarray], length: float) -> np.ndarray:
    return np.array([along(length * place) for place in _PLACES])


def _varies(values: np.ndarray) -> bool:
    return len(np.unique(values, axis=0)) >= _DISTINCT


def _scatter(values: np.ndarray) -> np.ndarray:
    if not np.all(np.isfinite(values)):
        return np.full(values.shape[1], np.inf)
    basis = np.linalg.qr(np.vander(_PLACES, _DEGREE + 1), mode="complete").Q[:, _DEGREE + 1 :]
    return np.hypot.reduce(basis.T @ (values - values[0])) / np.sqrt(basis.shape[1])
