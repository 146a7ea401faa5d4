"""The names of parameters, as tables print them and as users give them."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from boxopt_jax._core.layout import Layout
from boxopt_jax._tracing.leaves import PyTree

_LISTED = 20  # names in a message


def leaf_name(path: tuple[Any, ...]) -> str:
    """Such as `rate`, `peak.width`, or `x[1]` for a position."""
    if not path or isinstance(path[0], jax.tree_util.SequenceKey):
        return "x" + jax.tree_util.keystr(path)
    return jax.tree_util.keystr(path, simple=True, separator=".")


def entry_names(name: str, shape: tuple[int, ...]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and index of each number in a leaf."""
    return ((name + str(list(index) or ""), index) for index in np.ndindex(shape))


def places(key: Any, layout: Layout, argument: str) -> np.ndarray:
    """Where the parameters that a name or a position stands for lie in the flat vector."""
    tree = layout.float_tree(layout.cut(np.arange(layout.size)))  # type: ignore[arg-type]
    named = {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
    if isinstance(key, str):
        found = [leaf for name, leaf in named.items() if f"{name}.".startswith(f"{key}.")]
        for name, leaf in named.items() if not found else ():
            entries = entry_names(name, leaf.shape) if key.startswith(f"{name}[") else ()
            found += [leaf[index] for own, index in entries if own == key]
    else:
        try:
            found = [] if isinstance(key, bool | None) else jax.tree.leaves(tree[key])
        except (TypeError, LookupError):
            found = []
    if not found:
        shown = [
            name + f" of shape {leaf.shape}" * bool(leaf.shape) for name, leaf in named.items()
        ]
        raise ValueError(
            f"{argument} names {key!r}, which is no parameter of the fit. It has "
            f"{', '.join(shown[:_LISTED])}{', ...' * (len(shown) > _LISTED)}."
        )
    return np.asarray(found[0]) if len(found) == 1 else np.concatenate(list(map(np.ravel, found)))


def chosen(keys: PyTree, layout: Layout, argument: str) -> tuple[int, ...]:
    """The flat indices that a name, a position, several of those, or a pytree of booleans picks."""
    picked, covered = np.zeros(layout.size, bool), 0
    keys = list(keys) if isinstance(keys, set | frozenset | range) else keys
    leaves = jax.tree.leaves_with_path(keys)
    if not leaves or any(np.asarray(leaf).dtype != bool for _, leaf in leaves):
        if isinstance(keys, Mapping) and leaves:
            raise TypeError(f"{argument} as a dict must hold True or False, not {keys!r}.")
        for key in (key for _, leaf in leaves for key in np.ravel(leaf).tolist()):
            picked[places(key, layout, argument)] = True
        return tuple(np.flatnonzero(picked).tolist())
    for path, flags in leaves:
        if np.ndim(flags) or np.any(flags) or not isinstance(keys, Mapping):
            own = places(leaf_name(path), layout, argument)
            if np.shape(flags) not in ((), own.shape):
                raise ValueError(
                    f"{argument} has shape {np.shape(flags)} for {leaf_name(path)}, of shape "
                    f"{own.shape}."
                )
            picked[own], covered = flags, covered + own.size
    if covered != layout.size and not isinstance(keys, Mapping):
        raise ValueError(f"{argument} has {covered} booleans for {layout.size} parameters.")
    return tuple(np.flatnonzero(picked).tolist())


def picks_any(keys: PyTree) -> bool:
    """Whether `chosen` would pick anything, as far as that shows without the parameters."""
    leaves = jax.tree.leaves(list(keys) if isinstance(keys, set | frozenset | range) else keys)
    return any(own.size and (own.dtype != bool or own.any()) for own in map(np.asarray, leaves))
