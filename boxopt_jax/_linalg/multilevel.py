"""A preconditioner for variables that lie on a grid, from products with their matrix alone.

It is multilevel diagonal scaling (Bramble, Pasciak and Xu, 1990; Zhang, 1992): the residual is
summed onto ever coarser grids, divided there by the matrix's local size, and interpolated back.
Each level adds only what the finer one leaves, so a matrix that smooth vectors find no softer than
rough ones keeps its diagonal scaling. The interpolation is that of quadratic B-splines, which are
smooth enough for a plate.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._core.trees import dot, scrambled
from boxopt_jax._linalg.operators import Product

_LONG = 16  # points on an axis of the grid; a shorter one holds colours or components
_COARSEST = 3  # points on an axis
_SHORT = 80  # up to this many, a product with a matrix runs as fast as slices, and compiles faster
_OWN, _OTHER = 0.75, 0.25  # Chaikin's rule, which refines a quadratic B-spline
LOOK = 2  # the products that `pays` takes
_SOFT = 30  # a condition number at which conjugate gradients alone take some fifty products
# Cutting a smooth vector off at a held variable adds about a diagonal entry to its energy, which is
# this share of a row's size.
_CUT = 0.3

Shape = tuple[int, ...]
Levels = tuple[Array, ...]  # an array for each grid, from the finest on


def is_grid(shape: Shape) -> bool:
    """Whether an array of this shape can be one."""
    return sum(side >= _LONG for side in shape) >= 2


def _shapes(grid: Shape) -> list[Shape]:
    shapes = [grid]
    while True:
        sides = zip(grid, shapes[-1], strict=True)
        halved = tuple(-(-n // 2) if first >= _LONG and n > _COARSEST else n for first, n in sides)
        if halved == shapes[-1]:
            return shapes
        shapes.append(halved)


def cost(grid: Shape) -> int:
    """The products that `measure` takes."""
    return len(_shapes(grid)) * (len(grid) + 1)


def blank(grid: Shape, dtype: np.dtype) -> Levels:
    """Zeros on each level."""
    return tuple(jnp.zeros(shape, dtype) for shape in _shapes(grid))


def _interpolation(side: int) -> np.ndarray:
    """The matrix for one axis. A point is a mean of its coarse cell and the nearer neighbour."""
    own, is_right = np.divmod(np.arange(side), 2)
    cells = np.eye(own[-1] + 1)
    return _OWN * cells[own] + _OTHER * cells[np.clip(own + 2 * is_right - 1, 0, own[-1])]


def _along(matrix: np.ndarray, array: Array, axis: int) -> Array:
    return jnp.moveaxis(jnp.tensordot(matrix.astype(array.dtype), array, (1, axis)), 0, axis)


def _padded(array: Array, axis: int, widths: tuple[int, int], mode: str) -> Array:
    return jnp.pad(array, [widths if a == axis else (0, 0) for a in range(array.ndim)], mode)


def interpolate(coarse: Array, shape: Shape) -> Array:
    """The values on the next finer grid. A constant stays one."""
    for axis, (count, side) in reversed(list(enumerate(zip(coarse.shape, shape, strict=True)))):
        if count < side <= _SHORT:
            coarse = _along(_interpolation(side), coarse, axis)
        elif count < side:
            wide = _padded(coarse, axis, (1, 1), "edge")
            near = (lax.slice_in_dim(wide, k, k + count, axis=axis) for k in (0, 2))
            pairs = jnp.stack([_OWN * coarse + _OTHER * other for other in near], axis + 1)
            fine = lax.slice_in_dim(lax.collapse(pairs, axis, axis + 2), 0, side, axis=axis)
            # Without the barrier XLA would compute a level again for each point that reads it.
            coarse = lax.optimization_barrier(fine)
    return coarse


def restrict(fine: Array, shape: Shape) -> Array:
    """The transpose of `interpolate`."""
    for axis, (count, side) in enumerate(zip(shape, fine.shape, strict=True)):
        if count < side <= _SHORT:
            fine = _along(_interpolation(side).T, fine, axis)
        elif count < side:
            wide = _padded(_padded(fine, axis, (0, side % 2), "constant"), axis, (1, 1), "edge")
            a, b, c, d = (lax.slice_in_dim(wide, k, k + 2 * count - 1, 2, axis) for k in range(4))
            fine = lax.optimization_barrier(_OTHER * (a + d) + _OWN * (b + c))
    return fine


def _down(vector: Array, like: Levels) -> Levels:
    """The vector, restricted to each level."""
    levels = [vector.reshape(like[0].shape)]
    for level in like[1:]:
        levels.append(restrict(levels[-1], level.shape))
    return tuple(levels)


def _up(levels: Sequence[Array]) -> Array:
    """The sum of all levels, each interpolated to the finest."""
    total = levels[-1]
    for level in levels[-2::-1]:
        total = level + interpolate(total, level.shape)
    return total.ravel()


def measure(product: Product, like: Levels) -> Levels:
    """The sizes of the rows of the matrix on each grid, in `cost` products.

    The probes are a constant, and stripes across each axis. The largest answer is the row's size.
    """
    patterns = like[0].ndim + 1

    def probe(number: Array, sizes: Levels) -> Levels:
        level, axis = jnp.divmod(number, patterns)

        def stripes(shape: Shape) -> Array:
            indices = enumerate(jnp.indices(shape, np.int32))
            place = sum(index * (own == axis) for own, index in indices)
            return jnp.asarray(1 - 2 * (place % 2), like[0].dtype)

        vector = _up([stripes(own.shape) * (k == level) for k, own in enumerate(sizes)])
        pairs = enumerate(zip(sizes, _down(product(vector), sizes), strict=True))
        return tuple(jnp.maximum(own, jnp.abs(image) * (k == level)) for k, (own, image) in pairs)

    zeros = tuple(map(jnp.zeros_like, like))
    finest, *coarser = lax.fori_loop(0, len(like) * patterns, probe, zeros)
    # Central differences take no notice of the finest stripes.
    spread = interpolate(coarser[0], finest.shape) * (coarser[0].size / finest.size)
    return jnp.maximum(finest, spread), *coarser


def pays(product: Product, grid: Shape, dtype: np.dtype) -> Array:
    """Whether a smooth bump has far less energy than random signs, in `LOOK` products."""
    arches = [jnp.sin(np.pi / (n + 1) * jnp.arange(1, n + 1, dtype=dtype)) for n in grid]
    bump = math.prod(jnp.meshgrid(*arches, indexing="ij", sparse=True), start=jnp.ones((), dtype))
    vectors = jnp.stack([bump.ravel(), jnp.where(scrambled(bump.size), 1, -1).astype(dtype)])
    smooth, rough = lax.map(lambda v: dot(v, product(v)) / dot(v, v), vectors)
    return _SOFT * jnp.abs(smooth) < rough


def preconditioner(sizes: Levels, diagonal: Array) -> Product:
    """For the matrix that has these `sizes`, plus diag(diagonal), which is positive."""
    finest = sizes[0].ravel()
    kept = _CUT * finest / (_CUT * finest + diagonal)  # of a smooth vector: none where it is held
    totals = [own + added for own, added in zip(sizes, _down(kept * diagonal, sizes), strict=True)]
    gains = (1 / coarse - 1 / restrict(fine, coarse.shape) for fine, coarse in pairwise(totals))
    weights = [jnp.where((gain > 0) & (gain < jnp.inf), gain, 0) for gain in gains]

    def solve(rhs: Array) -> Array:
        parts = map(jnp.multiply, weights, _down(kept * rhs, sizes)[1:])
        return rhs / (finest + diagonal) + kept * _up([jnp.zeros_like(sizes[0]), *parts])

    return solve
