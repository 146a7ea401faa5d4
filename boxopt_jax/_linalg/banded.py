"""Cholesky's method for a symmetric band whose width is known only at run time.

The storage is flat: entry (i, i − j) lies at i·(width + 1) + j, and what follows the last row is
unused. The loops are scalar ones, so work and traffic follow the width and not the storage. XLA
compiles loops with such small bodies into one CPU function.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.trees import when

_CHUNK = 8  # terms of an inner product that a wide band sums side by side
_WIDE = 24  # the width from which that pays


class Factor(NamedTuple):
    """L of LLᵀ, stored as a band is, but with the reciprocals of its diagonal."""

    entries: Array
    width: Array
    definite: Array  # if not, it is of no use for a solve

    def failed(self, size: int) -> Array:
        """The variables without which the matrix would be definite."""
        places = jnp.arange(size, dtype=jnp.int32) * (self.width + 1)
        return self.entries.at[places].get(mode="promise_in_bounds") == 0


def _read(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _read_chunk(array: Array, index: Array) -> Array:
    return lax.dynamic_slice_in_dim(array, index, _CHUNK, allow_negative_indices=False)


def _write(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def cholesky(band: Array, width: Array, diagonal: Array, storage: Array) -> Factor:
    """The factor of band + diag(diagonal), written over `storage`, which is as long as `band`.

    A variable whose pivot is not positive is left out, so one sweep finds all that have `failed`.
    """
    narrow, wide = (functools.partial(_cholesky, band, width, diagonal, c) for c in (False, True))
    if len(band) <= _WIDE * len(diagonal):
        return narrow(storage)
    # Unlike a `cond`, these leave the storage in place.
    factor = Factor(storage, width, jnp.asarray(False))
    factor = when(width < _WIDE, lambda factor: narrow(factor.entries), factor)
    return when(width >= _WIDE, lambda factor: wide(factor.entries), factor)


def _cholesky(band: Array, width: Array, diagonal: Array, chunked: bool, storage: Array) -> Factor:
    def row(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        entries, definite = state
        own, reach = i * (width + 1), jnp.minimum(width, i)

        def entry(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (entries, pivot), j = state, reach - number  # L[i, i − j], from the left
            other = own - j * (width + 1)

            def subtract(done: Array, rest: Array) -> Array:
                k = number - done  # the newest entry comes last, so that the sum need not wait
                return rest - _read(entries, own + j + k) * _read(entries, other + k)

            def add_chunk(done: Array, partial: Array) -> Array:
                k = number - (done + 1) * _CHUNK + 1
                return partial + _read_chunk(entries, own + j + k) * _read_chunk(entries, other + k)

            rest, chunks = _read(band, own + j), jnp.int32(0)
            if chunked:
                chunks, zeros = lax.div(number, jnp.int32(_CHUNK)), jnp.zeros(_CHUNK, band.dtype)
                rest -= jnp.sum(lax.fori_loop(jnp.int32(0), chunks, add_chunk, zeros))
            rest = lax.fori_loop(chunks * _CHUNK, number, subtract, rest)
            value = rest * _read(entries, other)
            entries = _write(entries, own + j, value)
            return entries, pivot - _read(entries, own + j) ** 2

        first = entries, _read(band, own) + _read(diagonal, i)
        entries, pivot = lax.fori_loop(jnp.int32(0), reach, entry, first)
        reciprocal = jnp.where(pivot > 0, 1 / jnp.sqrt(pivot), 0)
        return _write(entries, own, reciprocal), definite & (pivot > 0)

    first = storage, jnp.asarray(True)
    entries, definite = lax.fori_loop(jnp.int32(0), jnp.int32(len(diagonal)), row, first)
    return Factor(entries, width, definite)


def solve_lower(factor: Factor, rhs: Array) -> Array:
    """L⁻¹ rhs, for a vector or a matrix."""

    def row(i: Array, x: Array) -> Array:
        own, reach = i * (factor.width + 1), jnp.minimum(factor.width, i)

        def subtract(done: Array, rest: Array) -> Array:
            k = reach - done
            return rest - _read(factor.entries, own + k) * _read(x, i - k)

        rest = lax.fori_loop(jnp.int32(0), reach, subtract, _read(x, i))
        return _write(x, i, rest * _read(factor.entries, own))

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(rhs)), row, rhs)


def solve_upper(factor: Factor, rhs: Array) -> Array:
    """L⁻ᵀ rhs."""

    def row(below: Array, x: Array) -> Array:
        i = len(rhs) - 1 - below
        own, reach = i * (factor.width + 1), jnp.minimum(factor.width, below)

        def subtract(done: Array, rest: Array) -> Array:
            k = reach - done
            return rest - _read(factor.entries, own + k * (factor.width + 2)) * _read(x, i + k)

        rest = lax.fori_loop(jnp.int32(0), reach, subtract, _read(x, i))
        return _write(x, i, rest * _read(factor.entries, own))

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(rhs)), row, rhs)
