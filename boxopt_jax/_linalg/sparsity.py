"""Finds the band of a symmetric matrix that is known only by its products.

A few columns show in which order of the variables the band is narrowest, and whether it has a
border: a few variables that are coupled with all others. Columns that are further apart than the
band is wide share no row, so 2·width + 1 products then give all of it (Curtis, Powell and Reid,
1974). Of the border only the diagonal is kept. Other entries outside the band are lumped into it,
which keeps the row sums. Where the band of a grid is too wide, `multilevel` takes its place.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._core.trees import select, uneven, when
from boxopt_jax._linalg import multilevel
from boxopt_jax._linalg.operators import Product

# The columns that are sampled: the first shows a ring, and the others follow no pattern.
_PLACES = (0.0, 0.381966, 0.854102)
LOOK = len(_PLACES)  # products
_PARTS = 8  # the most blocks of one length that a flat vector is tried to be made of
_BORDER = 8  # the most variables in it: each costs conjugate gradients two more products
_ELEMENTS = 1_250_000  # in a band, which is some ten megabytes
_SHAPED_ELEMENTS = 2**22  # the same, where the shapes of the variables suggest a wider band
_NARROWEST, _WIDEST = 11, 280  # of the storage: enough for six states in time, and a small grid
_DEAR = 160  # from this width on, a solve with the band costs as much as 5,000 products
NARROW = 32  # up to this width a band is taken whole, however small its outer entries are
_WEAK = 1e-4  # beyond it, entries below this share of their column's largest are left out
_ROUNDING = 500  # rounding errors of a row's size, below which an entry or a misfit is none

Shapes = Sequence[tuple[int, ...]]


def capacity(shapes: Shapes) -> int:
    """The widest band that is stored for variables that are arrays of these shapes."""
    size = sum(map(math.prod, shapes))
    across = size // max(max(shape, default=1) for shape in shapes)
    # Second differences along the longest axis reach two slices ahead, and into the third.
    suggested = min(3 * across, _SHAPED_ELEMENTS // size) * (across * size <= _SHAPED_ELEMENTS)
    return min(max(_NARROWEST, min(_ELEMENTS // size - 1, _WIDEST), suggested), size // 4)


def widest_on_grid(shapes: Shapes) -> int:
    """The widest band that is taken before the levels of a grid, as its factor fits any matrix."""
    return min(capacity(shapes), _DEAR)


def grid(shapes: Shapes, arrangements: Shapes) -> multilevel.Shape | None:
    """The first arrangement of the variables that is a grid whose band may be wider than that."""
    grids = filter(multilevel.is_grid, arrangements)
    return next((g for g in grids if 2 * math.prod(g) // max(g) > widest_on_grid(shapes)), None)


class Pattern(NamedTuple):
    """What a look at the matrix showed."""

    position: Array  # of each variable in the band's order
    width: Array  # above `capacity` if there is no band
    widest: Array  # to which it may grow, since the sample can miss entries
    border: Array  # positions, of which the first `bordering` count
    bordering: Array
    on_grid: Array  # whether the levels of a grid stand in for the band, whose width is then zero

    @classmethod
    def unknown(cls, size: int) -> "Pattern":
        """Before the look. The width is negative."""
        position, border = jnp.zeros(size, jnp.int32), jnp.zeros(_BORDER, jnp.int32)
        return cls(position, jnp.int32(-1), jnp.int32(-1), border, jnp.int32(0), jnp.asarray(False))

    def or_grid(self, product: Product, grid: Any, widest: int, dtype: Any) -> "Pattern":
        """That of the grid, if there is one whose levels pay, and the band is wider than this."""
        if grid is None:
            return self
        position, zero = jnp.arange(len(self.position), dtype=jnp.int32), jnp.int32(0)
        levels = Pattern(position, zero, zero, 0 * self.border, zero, jnp.asarray(True))
        return select((self.width > widest) & multilevel.pays(product, grid, dtype), levels, self)

    @property
    def order(self) -> Array:
        """The variable at each position."""
        indices = jnp.arange(len(self.position), dtype=self.position.dtype)
        return indices.at[self.position].set(indices, unique_indices=True, mode="promise_in_bounds")

    @property
    def cost(self) -> Array:
        """The products that measure the band and check it."""
        return 2 * self.width + 2 + self.bordering


class Band(NamedTuple):
    """The matrix in the order of a pattern, stored as `banded` wants it."""

    entries: Array
    width: Array
    sizes: Array  # of the rows: nearly the sums of their absolute entries
    matches: Array  # whether one more product has confirmed it, apart from the border
    exact: Array  # whether it matches and has no border
    products: Array
    on_grid: Array  # if so, there are no entries
    levels: multilevel.Levels  # but the sizes of the rows on each grid; empty if there can be none

    @property
    def diagonal(self) -> Array:
        """On a grid it is that of a Laplacian with rows of these sizes."""
        places = jnp.arange(len(self.sizes), dtype=np.int32) * (self.width + 1)
        return jnp.where(self.on_grid, self.sizes / 2, permute(self.entries, places))


def look(product: Product, shapes: Shapes, dtype: np.dtype) -> Pattern:
    """The pattern of a matrix whose variables are arrays of these shapes, in `LOOK` products."""
    aligned, size, most = _aligned(shapes), sum(map(math.prod, shapes)), capacity(shapes)
    indices, columns = jnp.arange(size, dtype=jnp.int32), np.multiply(_PLACES, size).astype("i4")
    least = _ROUNDING * float(jnp.finfo(dtype).eps)

    entries = lax.map(lambda column: jnp.abs(product((indices == column).astype(dtype))), columns)
    entries /= jnp.maximum(jnp.max(entries, axis=1, keepdims=True), jnp.finfo(dtype).tiny)
    entries = entries.astype(jnp.float32)  # for which `top_k` is fast
    shared = jnp.min(entries, axis=0)
    # Without the barrier XLA no longer recognises it, and sorts.
    weakest, border = lax.optimization_barrier(lax.top_k(shared, _BORDER + 1))
    threshold = jnp.where(weakest[-1] > 0, jnp.inf, 0)  # too many to be a border
    in_border = shared > threshold
    # One more entry than the widest band has in a column.
    entries, rows = lax.top_k(
        jnp.where(in_border | in_border[columns, None], 0, entries), 2 * most + 2
    )

    parts, folded = np.mgrid[int(aligned is None) : _PARTS + 1, :2].reshape(2, -1).astype("i4")
    sampled = jnp.concatenate([columns[:, None], rows], axis=1)
    positions = jax.vmap(lambda *order: _position(sampled, size, aligned, *order))(parts, folded)
    distances = jnp.abs(positions[:, :, 1:] - positions[:, :, :1])
    whole, strong = lax.reduce(
        tuple(jnp.where(entries > share, distances, 0) for share in (least, _WEAK)),
        (np.int32(0), np.int32(0)),
        lambda a, b: tuple(map(lax.max, a, b)),
        (1, 2),
    )
    # A strong diagonal alone is no band.
    widths = jnp.where((whole.min() <= min(NARROW, most)) | (strong == 0), whole, strong)
    best = jnp.argmin(widths)
    width = widths[best]
    # It may about double twice, since the sample can miss entries.
    widest = jnp.where(width == whole[best], jnp.minimum(4 * width + 8, most), width)
    order = jnp.asarray(parts)[best], jnp.asarray(folded)[best]
    position = _position(indices, size, aligned, *order)
    bordering = jnp.sum(weakest > threshold, dtype=jnp.int32)
    border = permute(position, border[:-1])
    return Pattern(position, width, widest, border, bordering, on_grid=jnp.asarray(False))


def _aligned(shapes: Shapes) -> np.ndarray | None:
    """Positions with all arrays side by side along their longest axes, unless they are so now.

    That is the order of time for the states and controls of a trajectory.
    """
    shapes = [shape or (1,) for shape in shapes if 0 not in shape]
    if len(shapes) == 1 and np.argmax(shapes[0]) == 0:
        return None
    axes = [np.indices(shape, sparse=True)[np.argmax(shape)] for shape in shapes]
    times = [
        np.broadcast_to((t + 0.5) / t.size, s).ravel() for t, s in zip(axes, shapes, strict=True)
    ]
    return np.argsort(np.argsort(np.concatenate(times), kind="stable")).astype(np.int32)


def _position(
    index: Array, size: int, aligned: np.ndarray | None, parts: Array, folded: Array
) -> Array:
    """Where variables go if the vector's `parts` are interleaved, or for no parts, if `aligned`.

    Folding takes from both ends in turn, which makes a band of a ring.
    """
    count = jnp.maximum(parts, 1)
    length = -(-size // count)
    part, time = jnp.divmod(index, length)
    position = time * count + part - jnp.maximum(time - (size - (count - 1) * length), 0)
    if aligned is not None:
        position = jnp.where(parts == 0, jnp.asarray(aligned)[index], position)
    return jnp.where(folded, jnp.minimum(2 * position, 2 * (size - position) - 1), position)


def permute(vector: Array, indices: Array) -> Array:
    return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def local_sums(terms: Array, span: Array) -> Array:
    """For each position, the sum over its own segment of `span` positions and the two beside it."""
    segment = lax.div(jnp.arange(len(terms), dtype=jnp.int32), span)
    totals = jax.ops.segment_sum(terms, segment + 1, len(terms) + 2, indices_are_sorted=True)
    return permute(totals[:-2] + totals[1:-1] + totals[2:], segment)


def _reordered(product: Product, pattern: Pattern) -> Product:
    """The product in the band's order. Most often that is the variables' own."""
    position, order = pattern.position, pattern.order
    differs = jnp.any(position[1:] < position[:-1])

    def moved(vector: Array, indices: Array) -> Array:
        return when(differs, lambda vector: permute(vector, indices), vector)

    return lambda v: moved(product(moved(v, position)), order)


def _measure(product: Product, pattern: Pattern, storage: Array, allowed: Array) -> Band:
    """The band, widened until it matches, in at most `allowed` products in its order.

    The caller sees to it that `pattern.cost` is allowed.
    """
    size, dtype = len(pattern.position), storage.dtype
    indices, ranks = jnp.arange(size, dtype=jnp.int32), jnp.arange(_BORDER, dtype=jnp.int32)
    # Zero in the band. A variable of the border has its rank, and so a probe of its own.
    ranks = jnp.where(ranks < pattern.bordering, ranks + 1, 0)
    ranks = jnp.zeros_like(indices).at[pattern.border].set(ranks, mode="promise_in_bounds")
    check, no = jnp.where(ranks == 0, 1 + uneven(size, dtype), 0), jnp.asarray(False)

    def attempt(state: tuple[Band, Array]) -> tuple[Band, Array]:
        earlier, width = state
        colours, cost = 2 * width + 1, pattern._replace(width=width).cost
        cyclic = indices % colours
        own = jnp.where(ranks == 0, cyclic, colours + ranks)

        def probe(colour: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            entries, sizes, misfit = sums
            checking = colour == colours
            image = product(jnp.where(checking, check, own == colour))
            # How far to the left of the diagonal each row meets its column of this colour.
            left = cyclic - colour
            left += colours * ((left < -width).astype(left.dtype) - (left > width))
            left = jnp.where(colour < colours, left, jnp.where(own == colour, 0, -1))
            places = jnp.where(left < 0, len(entries), indices * (width + 1) + left)
            kept = jnp.where((ranks == 0) | (own == colour), image, 0)
            entries = entries.at[places].set(kept, mode="drop", wrap_negative_indices=False)
            weight = jnp.where(colour < colours, check.at[indices - left].get(mode="clip"), 0)
            misfit += jnp.where(ranks == 0, (weight - checking) * image, 0)
            return entries, sizes + jnp.where(checking, 0, jnp.abs(image)), misfit

        zeros = jnp.zeros(size, dtype)
        entries, sizes, misfit = lax.fori_loop(0, cost, probe, (earlier.entries, zeros, zeros))
        matches = jnp.all(jnp.abs(misfit) <= _ROUNDING * jnp.finfo(dtype).eps * sizes)
        exact, wider = matches & (pattern.bordering == 0), jnp.minimum(colours, pattern.widest)
        return Band(entries, width, sizes, matches, exact, earlier.products + cost, no, ()), wider

    def unfinished(state: tuple[Band, Array]) -> Array:
        band, wider = state
        affordable = band.products + pattern._replace(width=wider).cost <= allowed
        return ~band.matches & (wider > band.width) & affordable & ~pattern.on_grid

    blank = Band(storage, jnp.int32(-1), jnp.zeros(size, dtype), no, no, jnp.int32(0), no, ())
    return lax.while_loop(unfinished, attempt, (blank, pattern.width))[0]


def in_order(
    product: Product, pattern: Pattern, shapes: Shapes, grid: Any, dtype: Any, allowed: Array
) -> tuple[Product, Band]:
    """The product in the pattern's order, and the band, or the levels if it is on this grid."""
    ordered = _reordered(product, pattern)
    storage = jnp.zeros(len(pattern.position) * (capacity(shapes) + 1), dtype)
    band = _measure(ordered, pattern, storage, allowed)
    if grid is None:
        return ordered, band

    def measured(band: Band) -> Band:
        finest, *coarser = multilevel.measure(product, blank)
        band = band._replace(on_grid=pattern.on_grid, levels=tuple(coarser), sizes=finest.ravel())
        return band._replace(width=pattern.width, products=jnp.int32(multilevel.cost(grid)))

    blank = multilevel.blank(grid, dtype)
    band = when(pattern.on_grid, measured, band._replace(levels=blank[1:]))
    return ordered, band._replace(levels=(band.sizes.reshape(grid), *band.levels))  # with no copy
