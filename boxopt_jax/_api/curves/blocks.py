"""Solves the blocks of a `curve_fit`: each fit by itself, or all as one."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._api.batches import chunks
from boxopt_jax._api.batches.driver import map_batch
from boxopt_jax._api.curves.model import Block
from boxopt_jax._api.request import Request
from boxopt_jax._core.fit import Fit
from boxopt_jax._fit.curves import Shared, mask
from boxopt_jax._fit.shared import fit_together
from boxopt_jax._tracing.leaves import PyTree, is_array, is_traced


def _mapped(block: Block, how: dict[str, Any]) -> PyTree:
    ndim = len(block.shape)
    return map_batch(block.prepare, block.columns, batch_ndim=ndim, dtypes=block.dtypes, **how)


def _each_array(function: Callable[..., Any], *trees: PyTree) -> PyTree:
    return jax.tree.map(lambda *own: function(*own) if is_array(own[0]) else own[0], *trees)


def _joined(parts: list[PyTree]) -> PyTree:
    def join(*leaves: Any) -> Any:
        return (jnp if is_traced(*leaves) else np).concatenate(leaves)

    return parts[0] if len(parts) == 1 else _each_array(join, *parts)


def in_order(fits: Fit, members: np.ndarray | None, on_host: bool) -> Fit:
    """From the order in which the blocks hold their `members`."""
    if members is not None and np.any(np.diff(members) < 0):
        fits = fits[np.argsort(members)]
    if on_host:
        return fits
    return _each_array(
        lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf, fits
    )


def fit_apart(blocks: list[Block], how: dict[str, Any]) -> Fit:
    """`how` holds the options of `map_batch`."""
    return _joined([_mapped(block, how) for block in blocks])


def fit_shared(blocks: list[Block], shared: Shared, request: Request, how: dict[str, Any]) -> Fit:
    """One global fit. The blocks were prepared without the caps of `request`."""
    sizes, layout = [math.prod(block.shape) for block in blocks], blocks[0].programs.layout
    # A prior on a shared parameter is one measurement, of which each curve takes its part.
    dilution = np.where(mask(shared, layout.size), sum(sizes) ** -0.5, 1)
    eager = all(block.is_eager for block in blocks)
    quiet = how | {"progress": False}

    def over(block: Block, job_of: Any, units: Any, own: PyTree, common: PyTree) -> PyTree:
        leaves, treedef = jax.tree.flatten(own)
        count = len(block.columns)

        def prepare(row: list[Any]) -> tuple[Any, PyTree]:
            fitting, arrays = block.prepare(row[:count])
            if (priors := arrays.priors) is not None:
                arrays = arrays._replace(priors=priors._replace(weights=priors.weights * dilution))
            inputs = arrays, units, jax.tree.unflatten(treedef, row[count:]), common
            return job_of(fitting), inputs

        extra = [leaf.reshape(*block.shape, *leaf.shape[1:]) for leaf in leaves]
        columns, dtypes = [*block.columns, *extra], [*block.dtypes, *[None] * len(extra)]
        output = _mapped(block._replace(prepare=prepare, columns=columns, dtypes=dtypes), quiet)
        output = _each_array(np.asarray, output) if eager else output
        return _each_array(
            lambda a: a.reshape(math.prod(block.shape), *a.shape[len(block.shape) :]), output
        )

    with chunks.counter(None, how["progress"] and eager, "curve_fit") as advance:

        def each(job_of: Any, units: Any, own: PyTree, common: PyTree) -> PyTree:
            own, parts = jax.device_get(own) if eager else own, []
            for block, last, size in zip(blocks, np.cumsum(sizes).tolist(), sizes, strict=True):
                rows = jax.tree.map(lambda leaf, own=slice(last - size, last): leaf[own], own)
                parts.append(over(block, job_of, units, rows, common))
                advance(size)
            return _joined(parts)

        eps = max(float(jnp.finfo(dtype).eps) for dtype in layout.dtypes)
        fits = fit_together(each, shared, request.plan(), request.limits(len(shared)), eps, eager)
    shape = blocks[0].shape if len(blocks) == 1 else (sum(sizes),)
    return _each_array(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), fits)
