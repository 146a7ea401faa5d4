"""What the fits of a batch are called: the labels of groups, or the coordinates of a cube."""

import dataclasses
from typing import Any

import jax
import numpy as np

PICKED = "fit"  # the dimension of what a mask or a list has picked, and of combinations of labels


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Static data of a pytree, and free of pandas and xarray, so that any process can load them."""

    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    coords: dict[Any, tuple[tuple[Any, ...], np.ndarray]]  # each with its own dimensions, in order

    def __hash__(self) -> int:
        return hash((self.dims, self.shape))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or (self.dims, self.shape) != (other.dims, other.shape):
            return False
        return self.coords.keys() == other.coords.keys() and all(
            dims == other.coords[name][0] and _are_equal(values, other.coords[name][1])
            for name, (dims, values) in self.coords.items()
        )

    def spread(self, name: Any) -> np.ndarray:
        """A coordinate for each fit. A dimension without one has its positions."""
        if name in self.coords:
            dims, values = self.coords[name]
        else:
            dims, values = (name,), np.arange(self.shape[self.dims.index(name)])
        sizes = [
            size if dim in dims else 1 for dim, size in zip(self.dims, self.shape, strict=True)
        ]
        return np.broadcast_to(values.reshape(sizes), self.shape)

    @property
    def keys(self) -> tuple[Any, ...]:
        """The coordinates that tell the fits apart."""
        return tuple(self.coords) if self.dims == (PICKED,) and self.coords else self.dims

    def name(self, index: tuple[int, ...]) -> str:
        """That of one fit, for a message or a title."""
        return ", ".join(f"{key} {self.spread(key)[index]}" for key in self.keys)

    def __getitem__(self, key: Any) -> "Labels | None":
        """The labels of those fits, unless they have more than one new axis."""
        items = list(key) if isinstance(key, tuple) else [key]
        shape = np.broadcast_to(0, self.shape)[key].shape
        if not all(type(k) in (int, slice) or k is ... or isinstance(k, np.integer) for k in items):
            dims = self.dims if len(self.dims) == 1 else (PICKED,)
            names = self.coords if len(self.dims) == 1 else self.dims
            coords = {name: (dims, self.spread(name)[key]) for name in names}
            return Labels(dims, shape, coords) if len(shape) == 1 else None
        gap = items.index(...) if ... in items else len(items)
        after = items[gap + 1 :]
        items[gap:] = [*[slice(None)] * (len(self.dims) - gap - len(after)), *after]
        cuts = dict(zip(self.dims, items, strict=True))

        def kept(dims: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(dim for dim in dims if isinstance(cuts[dim], slice))

        coords = {
            name: (kept(dims), values[(*(cuts[dim] for dim in dims), ...)])
            for name, (dims, values) in self.coords.items()
        }
        return Labels(kept(self.dims), shape, coords)


def _are_equal(a: np.ndarray, b: np.ndarray) -> bool:
    return a is b or np.array_equal(a, b, equal_nan=a.dtype == b.dtype and a.dtype.kind in "fmM")
