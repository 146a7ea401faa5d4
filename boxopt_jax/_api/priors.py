"""Priors by name, checked, as flat vectors."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from boxopt_jax._api.arrays import as_array
from boxopt_jax._core import names
from boxopt_jax._core.layout import Layout
from boxopt_jax._fit.inputs import Priors
from boxopt_jax._tracing.leaves import broadcasts, is_traced


def as_priors(priors: Any, layout: Layout) -> Priors | None:
    """None if there are none. A traced deviation that is not positive becomes NaN."""
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError(
            f'priors must be a dict such as {{"rate": (mean, deviation)}}, not {priors!r}.'
        )
    if not priors:
        return None
    means: Any = np.zeros(layout.size)
    weights: Any = np.zeros(layout.size)
    taken = np.zeros(layout.size, bool)
    for key, pair in priors.items():
        places, name = names.places(key, layout, "priors"), f"priors[{key!r}]"
        mean, deviation = _checked(pair, places.shape, name)
        if taken[places].any():
            raise ValueError(f"{name} is on a parameter that has a prior already. Combine the two.")
        taken[places] = True
        if is_traced(mean, deviation, means):
            means = jnp.asarray(means).at[places].set(mean)
            weight = jnp.where(deviation > 0, 1 / deviation, jnp.nan)
            weights = jnp.asarray(weights).at[places].set(weight)
        else:
            means[places], weights[places] = mean, 1 / np.asarray(deviation, float)
    return Priors(means, weights)


def _checked(pair: Any, shape: tuple[int, ...], name: str) -> list[Any]:
    if not (isinstance(pair, list | tuple) or np.ndim(pair)) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (mean, deviation), not {pair!r}.")
    mean, deviation = both = [as_array(part, name) for part in pair]
    if not all(broadcasts(part.shape, shape) and not jnp.iscomplexobj(part) for part in both):
        raise ValueError(
            f"{name} has a mean of shape {mean.shape} and a deviation of shape {deviation.shape}. "
            f"Both must be real, and broadcast to the parameter's shape {shape}."
        )
    if not is_traced(deviation) and not np.all(np.asarray(deviation) > 0):
        raise ValueError(
            f"{name}: the deviation must be positive, not {deviation}. To fix a parameter, give it "
            "equal bounds."
        )
    if not is_traced(mean) and not np.all(np.isfinite(mean)):
        raise ValueError(f"{name}: the mean must be finite, not {mean}.")
    return both
