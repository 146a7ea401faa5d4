"""The fits of a batch that go on one page, each with its own data."""

from typing import Any, NamedTuple

import jax
import numpy as np

from boxopt_jax._api.arrays import as_array, with_floats
from boxopt_jax._api.curves import labelled
from boxopt_jax._api.curves.groups import Groups, is_list_of_curves
from boxopt_jax._api.request import checked_count
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.fit_frames import labels_of
from boxopt_jax._tracing.leaves import is_array


class Panel(NamedTuple):
    """One fit."""

    name: str
    x: Any
    y: Any
    sigma: Any
    fit: Fit


def panels(x: Any, y: Any, fit: Fit, groups: Any, sigma: Any, page: int, count: int) -> list[Panel]:
    """At most `count`, from data in any form that `curve_fit` takes."""
    if not isinstance(fit, Fit) or not np.ndim(fit.status):
        raise TypeError("fit must be a batch from bx.curve_fit. Draw one fit with bx.plot.fit.")
    shape, size = np.shape(fit.status), np.size(fit.status)
    if checked_count("page", page, 0) * count >= size:
        raise ValueError(f"page is {page}, but {size} fits fill {-(-size // count)}, from zero on.")
    if groups is not None:
        found, take = _of_table(x, as_array(y, "y"), sigma, groups)
    elif is_list_of_curves(y) and is_list_of_curves(x) and len(x) == len(y):
        found, sigmas = (len(y),), sigma if isinstance(sigma, list | tuple) else [sigma] * len(y)
        take = lambda at: (x[at[0]], y[at[0]], sigmas[at[0]])  # noqa: E731
    else:
        found, take = _of_cube(x, y, sigma, len(shape))
    if found != shape:
        raise ValueError(f"The data hold a batch of shape {found}, but fit has shape {shape}.")
    numbers = range(page * count, min(size, (page + 1) * count))
    indices = [tuple(map(int, np.unravel_index(number, shape))) for number in numbers]
    name = labels_of(fit).name if fit._known_labels else lambda index: f"fit {list(index)}"
    return [Panel(name(index), *take(index), fit[index]) for index in indices]  # type: ignore[call-arg]


def _of_table(x: Any, y: Any, sigma: Any, groups: Any) -> tuple[tuple[int, ...], Any]:
    found = Groups.of(groups, y.shape)
    sigma = None if sigma is None else np.broadcast_to(as_array(sigma, "sigma"), y.shape)
    x = x if hasattr(x, "iloc") else with_floats(lambda x: x, x, "x")

    def take(index: tuple[int]) -> Any:
        rows = found.rows(np.array(index), False)[0][0]

        def own(leaf: Any) -> Any:
            if hasattr(leaf, "iloc"):
                return leaf.iloc[rows]
            if not is_array(leaf) or len(y) not in (*leaf.shape[:1], *leaf.shape[-1:]):
                return leaf
            return leaf[rows] if len(leaf) == len(y) else leaf[..., rows]

        return jax.tree.map(own, (x, y, sigma))

    return found.lengths.shape, take


def _of_cube(x: Any, y: Any, sigma: Any, ndim: int) -> tuple[tuple[int, ...], Any]:
    x, cube = labelled.Cube.of(x, y, np.ndim(y) == getattr(x, "ndim", None))
    y, sigma = (y, sigma) if cube is None else (cube.y, cube.aligned(sigma, "sigma"))
    y = as_array(y, "y")
    is_own = lambda leaf: np.ndim(leaf) > ndim and np.shape(leaf)[:ndim] == y.shape[:ndim]  # noqa: E731
    if np.ndim(sigma) == y.ndim and np.shape(sigma) != 2 * y.shape[-1:]:
        sigma = np.broadcast_to(sigma, y.shape)

    def take(index: tuple[int, ...]) -> Any:
        own = jax.tree.map(lambda leaf: leaf[index] if is_own(leaf) else leaf, x)
        return own, y[index], sigma[index] if np.shape(sigma) == y.shape else sigma

    return y.shape[:ndim], take
