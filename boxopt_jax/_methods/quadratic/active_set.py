"""A primal active-set method for a quadratic with any Hessian, in O(n² + mn) for each pivot.

It keeps a basis of n directions. One that is *held* leaves one constraint of the working set and
keeps all others, so the slope along it is that constraint's multiplier. Those that are *conjugate*
span the face, with dᵢᵀHdⱼ = δᵢⱼ against the whole basis, so Newton's step is a sum over them. The
rest are not yet explored, or flat. Only positive curvature makes a direction conjugate; any other
is followed to the next constraint. So the Hessian stays definite on the face (inertia control).
A first phase of simplex steps on the sum of the violations finds a feasible point.

The other active-set solvers factor a matrix for each face, and know rows only as penalties.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, largest

# Shares of a sum's terms, for double and single precision.
_ROUNDING = (4e-15, 2e-7)  # within which a value or a curvature is zero
_LEVEL = (1e-13, 1e-6)  # the same for a slope, which has the errors of the basis too
_PIVOT = (1e-11, 1e-5)  # and for the rate of a constraint, which the basis is divided by
LOOSE = (1e-9, 3e-5)  # a violation or a slope beyond this is no accident of rounding
_SHARED = 1e-2  # the share of the largest term whose rounding errors reach every entry
_PIVOTS = 10  # for each variable and row; a solve takes one or two


class Program(NamedTuple):
    """min gᵀd + ½ dᵀHd, with (d, Jd) in `room`. It is scaled, and d = 0 is inside its bounds."""

    hessian: Array  # H
    gradient: Array  # g
    normals: Array  # Jᵀ
    room: FlatBox
    sizes: Array  # of the terms of (x, Jx) at d = 0


class Solution(NamedTuple):
    """Where the pivots ended."""

    step: Array
    multipliers: Array  # of the rows
    held: Array  # the rows of the working set
    status: Array  # `RUNNING` if the pivots ran out


class _Basis(NamedTuple):
    directions: Array  # one in each row
    conjugate: Array
    holds: Array  # the index in (d, Jd) of the constraint that each direction holds, or −1
    inward: Array  # +1 for a lower bound, −1 for an upper one, and 0 if it may never be left
    explored: Array  # whether its curvature has been looked at


class _State(NamedTuple):
    basis: _Basis
    position: Array  # (d, Jd)
    gradient: Array
    held: Array  # for each entry of `position`
    reach: Array  # the largest |dᵢ| so far
    feasible: Array  # whether the first phase is over
    stationary: Array  # whether this is the minimum on the face
    number: Array
    status: Array


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _squares(matrix: Array) -> Array:
    """Taken flat, since XLA does not vectorise a loop over a short row."""
    return lax.optimization_barrier(lax.optimization_barrier(matrix.ravel()) ** 2).reshape(
        matrix.shape
    )


def _updated(matrix: Array, slot: Array, row: Array, *terms: tuple[Array, Array]) -> Array:
    """Less some outer products, and with one row replaced."""
    for left, right in lax.optimization_barrier(terms):
        matrix -= left[:, None] * right
    return lax.dynamic_update_index_in_dim(
        lax.optimization_barrier(matrix), row, slot, 0, allow_negative_indices=False
    )


def _best(scores: Array) -> Array:
    return lax.argmax(scores, 0, jnp.int32)


def minimise(program: Program, wanted: Array) -> Solution:
    """A local minimum, or the proof that there is none. Does nothing unless `wanted`."""
    hessian, gradient, normals, (lower, upper), sizes = program
    (n, m), dtype = normals.shape, gradient.dtype
    single = bool(jnp.finfo(dtype).bits < 64)
    rounding, level, pivot, loose = (pair[single] for pair in (_ROUNDING, _LEVEL, _PIVOT, LOOSE))
    slots, entries = jnp.arange(n, dtype=jnp.int32), jnp.arange(n + m, dtype=jnp.int32)
    most, weights = _PIVOTS * (n + m + 4), jnp.abs(hessian) @ jnp.ones_like(gradient)
    weights += pivot * largest(weights)
    cancelled = jnp.abs(hessian) @ sizes[:n]  # the terms of g that g does not show

    def iterate(state: _State) -> _State:
        basis, position, _, held, reach, feasible, stationary, number, _ = state
        terms = sizes + reach
        below, above = lower - position, position - upper
        signs = ((above > rounding * terms) * 1.0 - (below > rounding * terms)).astype(dtype)
        signs = jnp.where(feasible | held, 0, signs)
        seeking = jnp.any(signs != 0)
        slope, scale = lax.cond(
            seeking,
            lambda: (normals @ signs[n:], jnp.ones_like(gradient)),
            lambda: (
                state.gradient,
                jnp.abs(gradient) + _SHARED * (cancelled + 4 * weights * reach),
            ),
        )

        # Price: the steepest way off the face, or else a level one that may curve downwards.
        # A held variable moves along its own direction alone, so its cost blurs no other slope.
        is_bound, own = (basis.holds >= 0) & (basis.holds < n), basis.holds
        own_slope, own_scale = (
            jnp.where(is_bound, v.at[own].get(mode="clip"), 0) for v in (slope, scale)
        )
        slope, scale = jnp.where(held[:n], 0, slope), jnp.where(held[:n], 0, scale)
        slopes, scale = basis.directions @ slope + own_slope, scale + _SHARED * largest(scale)
        noise = jnp.sqrt(
            _squares(basis.directions) @ jnp.where(held[:n], 0, scale**2) + own_scale**2
        )
        senses = jnp.where(basis.holds < 0, jnp.where(slopes > 0, -1, 1), basis.inward)
        falls = -senses * slopes / jnp.where(noise > 0, noise, 1)
        open_ = ~basis.conjugate & (senses != 0)
        doubtful = (falls >= -level) & ~basis.explored & ~seeking & (2 * number < most)
        scores = jnp.where(open_ & ((falls > level) | doubtful), falls, -jnp.inf)
        slot = _best(scores)
        fall, chosen = _at(scores, slot), slots == slot
        leaves, ends = stationary & (fall > -jnp.inf), stationary & ~(fall > -jnp.inf)
        edge = _at(senses, slot) * _at(basis.directions, slot)
        image = lax.cond(leaves & ~seeking, lambda: edge @ hessian, lambda: 0 * edge)
        curvature, blur = dot(edge, image), rounding * dot(edge * edge, weights)
        convex, descends, decline = curvature > blur, fall > level, -_at(senses * slopes, slot)
        # With no slope and no curvature, a short move still shows a saddle such as that of xy.
        twisted = jnp.any(jnp.abs(image) > loose * largest(weights) * largest(edge))
        straight = leaves & ~convex & (descends | (curvature < -blur) | twisted)
        newton = ~stationary | (convex & descends)
        bold = straight & (descends | (curvature < -blur))

        released = chosen & (convex | straight)
        held &= ~((convex | straight) & (entries == _at(basis.holds, slot)))
        basis = basis._replace(
            holds=jnp.where(released, -1, basis.holds),
            explored=basis.explored | (chosen & leaves & ~descends),
        )
        root = lax.rsqrt(curvature)
        basis, move = lax.cond(
            convex,
            lambda: (_conjugated(basis, slot, root * edge, root * image), edge / curvature),
            lambda: (basis, edge),
        )
        move = lax.cond(
            stationary,
            lambda: move * jnp.where(newton, decline, straight),
            lambda: jnp.where(basis.conjugate, -slopes, 0) @ basis.directions,
        )

        # The ratio test. Its margins favour large pivots, and change so that ties do not cycle.
        rates = jnp.where(held, 0, jnp.concatenate([move, move @ normals]))
        extent, rises = largest(move), rates > 0
        gaps = jnp.where(signs == 0, -jnp.where(rises, above, below), jnp.maximum(above, below))
        margins = (
            rounding * terms * (1 - (entries * (2 * number + 1) * 157 & 255).astype(dtype) / 512)
        )
        blocks = (jnp.abs(rates) > pivot * extent) & (signs * rates <= 0)
        gaps = jnp.maximum(gaps, 0)
        tiny = jnp.finfo(dtype).tiny ** 0.5
        entry = _best(jnp.where(blocks, -(gaps + margins + tiny) / jnp.abs(rates), -jnp.inf))
        rate = _at(rates, entry)
        distance = jnp.where(_at(blocks, entry), _at(gaps, entry) / jnp.abs(rate), jnp.inf)
        # A curvature that may be rounding cannot end a ray, but it does shorten a step.
        bottom = jnp.where((curvature > 0) & (distance < jnp.inf), decline / curvature, jnp.inf)
        full = jnp.where(bold, bottom, jnp.where(straight, 1 / extent, 1))
        blocked, length = distance < full, jnp.minimum(distance, full)
        endless = length == jnp.inf
        length = jnp.where(endless, 0, length)

        def hold() -> _Basis:
            row = lax.dynamic_index_in_dim(normals, jnp.maximum(entry - n, 0), 1, keepdims=False)
            normal = jnp.where(entry < n, slots == entry, row)
            inward = jnp.where((rate > 0) == (_at(signs, entry) == 0), -1, 1)
            inward = jnp.where(_at(lower, entry) == _at(upper, entry), 0, inward)
            return _holding(basis, normal, chosen & straight, entry, inward.astype(jnp.int32))

        basis = lax.cond(blocked, hold, lambda: basis)
        position += length * rates
        infeasible = seeking & jnp.any(jnp.maximum(above, below) > loose * terms)
        unbounded = endless & ~seeking & ((fall > loose) | (curvature < -blur))
        stops = ends | endless
        status = jnp.where(unbounded, Status.UNBOUNDED, Status.CONVERGED)
        status = jnp.where(infeasible, Status.INFEASIBLE, status)
        return _State(
            basis=basis,
            position=position,
            gradient=state.gradient + length * (move @ hessian),
            held=held | (blocked & (entries == entry)),
            reach=jnp.maximum(reach, largest(position[:n])),
            feasible=~seeking | stops,
            stationary=~(blocked & jnp.any(basis.conjugate)),
            number=number + 1,
            status=jnp.where(stops & (infeasible | ~seeking), status, state.status),
        )

    def unfinished(state: _State) -> Array:
        return wanted & (state.status == Status.RUNNING) & (state.number < most)

    inward, none = 1 * (lower[:n] >= 0) - (upper[:n] <= 0), slots < 0
    held = (lower[:n] >= 0) | (upper[:n] <= 0)
    holds = jnp.where(held, slots, -1)
    first = _State(
        basis=_Basis(jnp.eye(n, dtype=dtype), none, holds, inward.astype(jnp.int32), none),
        position=jnp.zeros_like(lower),
        gradient=gradient,
        held=jnp.pad(held, (0, m)),
        reach=jnp.zeros((), dtype),
        feasible=jnp.asarray(False),
        stationary=jnp.asarray(True),
        number=jnp.int32(0),
        status=jnp.int32(Status.RUNNING),
    )
    last = lax.while_loop(unfinished, iterate, first)
    step, basis = last.position[:n], last.basis
    # A variable that is held, or within rounding of a bound, is put on it.
    near = jnp.where(last.held[:n], jnp.inf, rounding * (sizes[:n] + _SHARED * last.reach))
    bound = jnp.where(step - lower[:n] <= upper[:n] - step, lower[:n], upper[:n])
    step = jnp.where(jnp.abs(step - bound) <= near, bound, step)
    owners = (basis.holds[:, None] == entries[n:]).astype(dtype)
    slopes = basis.directions @ jnp.where(last.held[:n], 0, last.gradient)
    return Solution(step, slopes @ owners, last.held[n:], last.status)


def _conjugated(basis: _Basis, slot: Array, direction: Array, image: Array) -> _Basis:
    """With a direction of unit curvature as the chosen one, and all others conjugate to it."""
    directions = _updated(basis.directions, slot, direction, (basis.directions @ image, direction))
    chosen = jnp.arange(len(image)) == slot
    return basis._replace(directions=directions, conjugate=basis.conjugate | chosen)


def _holding(basis: _Basis, normal: Array, edge: Array, entry: Array, inward: Array) -> _Basis:
    """With one more constraint held: by a direction of the face, or else by the `edge` taken.

    A Householder reflection among the conjugate directions leaves just one that changes it.
    """
    rates, eps = basis.directions @ normal, jnp.finfo(normal.dtype).eps
    inside = jnp.where(basis.conjugate, rates, 0)
    norm = jnp.sqrt(dot(inside, inside))
    across = (inside / jnp.where(norm > 0, norm, 1)) @ basis.directions
    reflects = ~jnp.any(edge) | (norm > eps**0.5 * largest(across))
    slot = _best(jnp.where(reflects, jnp.abs(inside), edge))
    own, rate = _at(basis.directions, slot), _at(rates, slot)
    pivot = jnp.where(reflects, across / norm, own / rate)
    mirror = (across + jnp.sign(rate) * own) / (norm + jnp.abs(rate))
    mirrored = jnp.where(reflects, inside, 0)
    chosen = jnp.arange(len(rates)) == slot
    return _Basis(
        directions=_updated(
            basis.directions, slot, pivot, (mirrored, mirror), (rates - mirrored, pivot)
        ),
        conjugate=basis.conjugate & ~chosen,
        holds=jnp.where(chosen, entry, basis.holds),
        inward=jnp.where(chosen, inward, basis.inward),
        explored=basis.explored & ~chosen,
    )
