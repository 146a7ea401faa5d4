"""The derivative of each point of a model by one array: a cotangent not summed over them."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._tracing.pointwise import SPREAD


class Cotangent(NamedTuple):
    """Where an axis of the array runs along the points, each depends on its own entry alone."""

    rows: Array  # shaped as the array, and then as the axes of the points that it lacks
    points: tuple[int | None, ...]  # for each axis of the points, that of the array
    has_zeros: bool = False  # whether some points ignore some entries, which may be NaN
    places: np.ndarray | None = None  # if given, there is a row for only these flat indices

    @property
    def rank(self) -> int:
        """That of the array."""
        return self.rows.ndim - self.points.count(None)

    def without(self, axes: Sequence[int]) -> "Cotangent":
        """With these axes of the points written out: a diagonal in place of each."""
        for k in axes:
            if (own := self.points[k]) is not None:
                new = self.rank + self.points[:k].count(None)
                shape = np.insert(self.rows.shape, new, self.rows.shape[own]).tolist()
                first, second = (lax.broadcasted_iota(np.int32, shape, a) for a in (own, new))
                rows = jnp.where(first == second, jnp.expand_dims(self.rows, new), 0)
                self = Cotangent(rows, (*self.points[:k], None, *self.points[k + 1 :]), True)
        return self

    def flat(self) -> "Cotangent":
        """With `places`."""
        if self.places is not None:
            return self
        self = self.without(range(len(self.points)))
        rows = lax.collapse(self.rows, 0, self.rank)
        return self._replace(rows=rows, places=np.arange(len(rows)))

    def onto(self, shape: Sequence[int], origins: Sequence[int]) -> "Cotangent":
        """That of an operand of this shape, which is broadcast, transposed or summed."""
        points = tuple(
            None if a is None or origins[a] == SPREAD else origins[a] for a in self.points
        )
        lacking = [k for k, axis in enumerate(points) if axis is None]
        targets = [None if origin == SPREAD else origin for origin in origins]
        for target, k in enumerate(lacking, len(shape)):
            if (axis := self.points[k]) is None:
                targets.append(target)
            else:
                targets[axis] = target
        summed = [axis for axis, target in enumerate(targets) if target is None]
        rows = lax.reduce_sum(self.rows, summed) if summed else self.rows
        kept = [target for target in targets if target is not None]
        rows = lax.transpose(rows, np.argsort(kept).tolist())
        whole = (*shape, *rows.shape[rows.ndim - len(lacking) :])
        return Cotangent(lax.broadcast_in_dim(rows, whole, sorted(kept)), points, self.has_zeros)


def total(parts: list[Cotangent], shape: tuple[int, ...]) -> Cotangent:
    """The sum of what its uses pass back to an array of this shape."""
    if any(part.places is not None for part in parts):
        parts = [part.flat() for part in parts]
        places, blocks = zip(*disjoint(parts, int(np.prod(shape))), strict=True)
        rows = take(jnp.concatenate(blocks), np.argsort(np.concatenate(places)))
        has_gaps = len({place for part in parts for place in part.places}) < len(rows)  # type: ignore[union-attr]
        has_zeros = has_gaps or any(part.has_zeros for part in parts)
        return Cotangent(rows.reshape(shape + rows.shape[1:]), parts[0].points, has_zeros)
    axes = zip(*(part.points for part in parts), strict=True)
    unlike = [k for k, own in enumerate(axes) if len(set(own)) > 1]
    parts = [part.without(unlike) for part in parts]
    rows = functools.reduce(jnp.add, [part.rows for part in parts])
    return Cotangent(rows, parts[0].points, any(part.has_zeros for part in parts))


def disjoint(parts: list[Cotangent], size: int) -> Iterator[tuple[np.ndarray, Array]]:
    """The sum of flat cotangents, as places with their rows. Pads would each fill the whole."""
    positions = np.full((len(parts), size), -1)
    for own, part in zip(positions, parts, strict=True):
        own[part.places] = range(len(part.rows))
    _, firsts, kinds = np.unique(positions >= 0, return_index=True, return_inverse=True, axis=1)
    for kind in np.argsort(firsts):
        places, like = np.flatnonzero(kinds.ravel() == kind), parts[0].rows
        pairs = zip(parts, positions[:, places], strict=True)
        terms = [take(part.rows, own) for part, own in pairs if own[0] >= 0]
        zeros = functools.partial(jnp.zeros, (len(places), *like.shape[1:]), like.dtype)
        yield places, functools.reduce(jnp.add, terms) if terms else zeros()


def take(array: Array, indices: np.ndarray) -> Array:
    """These rows, by a slice if they are neighbours."""
    if np.any(np.diff(indices) != 1):
        return array.at[indices].get(mode="promise_in_bounds")
    return array[indices[0] : indices[-1] + 1]
