"""Parameters as users hold them, and the flat vector that methods see."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._tracing.leaves import (
    PyTree,
    Skeleton,
    is_array,
    is_float,
    is_numeric,
    is_traced,
    is_whole,
    native,
    split,
)


def _is_number_list(x: Any) -> bool:
    """Whether `x` is a list of numbers, perhaps nested, perhaps seen through `jit`."""
    if isinstance(x, list):
        return all(map(_is_number_list, x))
    if is_traced(x):
        return x.ndim == 0 and jax.typeof(x).weak_type
    return isinstance(x, int | float | complex | np.number)


def as_parameters(x: PyTree, name: str = "x0", promote: bool = True) -> PyTree:
    """`x` with a list of numbers as one array. It may `promote` whole numbers if none is float."""
    if isinstance(x, list) and _is_number_list(x):
        try:
            x = jnp.asarray(x) if is_traced(*jax.tree.leaves(x)) else np.asarray(x)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} is a ragged list. Use a tuple or dict of arrays.") from error
    for path, leaf in jax.tree.leaves_with_path(x):
        if isinstance(leaf, complex) or (is_array(leaf) and jnp.iscomplexobj(leaf)):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is complex, and complex numbers have no "
                "bounds. Optimise the real and imaginary parts as two real leaves."
            )
    leaves = jax.tree.leaves(x)
    if any(native(leaf) is not leaf for leaf in leaves):
        x = jax.tree.map(native, x)
    if any(map(is_float, leaves)) or (not promote and any(map(is_whole, leaves))):
        return x
    if leaves and not any(map(is_numeric, leaves)):
        raise TypeError(
            f"{name} holds no numbers, only a {type(leaves[0]).__name__}. Give an array, a number, "
            "a list of numbers or a pytree of arrays."
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float) if is_numeric(leaf) else leaf, x)


class Layout(NamedTuple):
    """Where the float leaves of a pytree lie in one flat vector. Hashable."""

    skeleton: Skeleton  # the pytree without its arrays and floats
    optimised: tuple[bool, ...]  # for each leaf taken from it, whether it is a float leaf
    shapes: tuple[tuple[int, ...], ...]  # of the float leaves
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, x: PyTree) -> tuple["Layout", list[Any], list[Any]]:
        """The layout of `x`, its float leaves, and the other arrays, which pass through."""
        for path, leaf in jax.tree.leaves_with_path(x):
            if is_float(leaf) and jnp.result_type(leaf).itemsize < np.float32().itemsize:
                raise TypeError(
                    f"x0{jax.tree_util.keystr(path)} is {leaf.dtype}, which is too coarse for a "
                    "line search. Cast it with `.astype(jnp.float32)`, or train it with "
                    "bx.training.projected."
                )
        leaves, skeleton = split(x, lambda leaf: is_array(leaf) or is_float(leaf))
        # As an array, a Python float shares its compiled code with the arrays of later calls.
        floats = [
            leaf if is_array(leaf) else np.asarray(leaf, jnp.result_type(leaf))
            for leaf in filter(is_float, leaves)
        ]
        layout = cls(
            skeleton,
            tuple(map(is_float, leaves)),
            tuple(map(np.shape, floats)),
            tuple(map(jnp.result_type, floats)),
        )
        return layout, floats, [leaf for leaf in leaves if not is_float(leaf)]

    @property
    def size(self) -> int:
        """The number of variables."""
        return sum(map(math.prod, self.shapes))

    def flatten(self, floats: Sequence[Any], dtype: Any) -> Array:
        """One vector from values that broadcast to the float leaves."""
        parts = [
            jnp.broadcast_to(jnp.asarray(leaf, own).astype(dtype), shape).ravel()
            for leaf, shape, own in zip(floats, self.shapes, self.dtypes, strict=True)
        ]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)

    def cut(self, vector: Array) -> list[Array]:
        """The parts of a vector, in the shapes of the float leaves."""
        ends = itertools.accumulate(map(math.prod, self.shapes))
        return [
            vector[end - math.prod(shape) : end].reshape(shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]

    def unflatten(self, vector: Array) -> list[Array]:
        """The float leaves, each in its own dtype."""
        return [p.astype(dtype) for p, dtype in zip(self.cut(vector), self.dtypes, strict=True)]

    def round(self, vector: Array) -> Array:
        """The nearest vector that the leaves can hold."""
        if all(dtype == vector.dtype for dtype in self.dtypes):
            return vector
        # XLA may drop a cast there and back, but not a reduction of precision.
        infos = map(jnp.finfo, self.dtypes)
        parts = zip(self.cut(vector), infos, strict=True)
        return jnp.concatenate([lax.reduce_precision(p, i.nexp, i.nmant).ravel() for p, i in parts])

    def tree(self, floats: Sequence[Any], others: Sequence[Any]) -> PyTree:
        """The user's pytree, from its float leaves and the arrays that pass through."""
        sources = {True: iter(floats), False: iter(others)}
        return self.skeleton.fill([next(sources[kind]) for kind in self.optimised])

    def float_tree(self, floats: Sequence[Any]) -> PyTree:
        """The user's pytree with None for every leaf that is not optimised."""
        values, kinds = iter(floats), iter(self.optimised)
        return self.skeleton.treedef.unflatten(
            next(values) if constant is None and next(kinds) else None
            for constant in self.skeleton.constants
        )
