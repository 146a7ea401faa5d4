"""The Jacobian of a linearised model, by one reverse pass where the model is pointwise.

Forward mode takes all n parameters through every term of a model. Reverse mode would sum over the
points, but only where a parameter is broadcast over them. Leaving out those sums keeps a derivative
for each point, so one pass gives the whole Jacobian, and a parameter costs only its own term.

An operation that mixes the points takes a cotangent for each of them, as plain reverse mode does.
The pass counts its work, and gives way to forward mode once that would cost less.
"""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from boxopt_jax._tracing import cotangents, structure
from boxopt_jax._tracing.cotangents import Cotangent
from boxopt_jax._tracing.pointwise import MIXED, SPREAD, origins

_TOGETHER = 2**24  # elements in the largest array that forward mode may make at once
_VISITS = 2  # to each equation: the real and imaginary parts of a model take a pass each
# Those that may broadcast an operand, or sum one.
_SPREADING = frozenset({
    "add", "add_any", "broadcast_in_dim", "div", "dot_general", "mul", "neg", "reduce_sum",
    "select_n", "squeeze", "sub", "transpose",
})  # fmt: skip
# Those that use every entry of an operand, if the result has room for them.
_KEEPING = frozenset({"concatenate", "convert_element_type", "reshape", "rev", "slice", "stack"})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Columns:
    """Those of a Jacobian, as the rows of a few matrices, in the order in which they arise."""

    blocks: list[Array]
    order: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # the variable of each

    def scaled(self, units: Array) -> "Columns":
        """With each times the unit of its variable."""
        own = cotangents.take(units[:, None], np.array(self.order))
        parts = lax.split(own, list(map(len, self.blocks)))
        return Columns(list(map(jnp.multiply, self.blocks, parts)), self.order)

    def sorted(self, rows: Array) -> Array:
        """What is in the order of the blocks, in that of the variables."""
        return cotangents.take(rows, np.argsort(self.order))

    def matrix(self) -> Array:
        """Jᵀ."""
        return self.sorted(stacked(self.blocks))

    def apart(self) -> list[Array]:
        """A vector for each variable."""
        rows = list(itertools.chain(*self.blocks))
        return [rows[k] for k in np.argsort(self.order)]


def stacked(blocks: list[Array]) -> Array:
    """As one matrix. XLA would not vectorise a concatenation, nor the updates of a constant."""
    ends = list(itertools.accumulate(map(len, blocks)))
    if len(blocks) == 1 or not blocks[-1].size:
        return jnp.concatenate(blocks)
    matrix = jnp.full((ends[-1], blocks[-1].shape[1]), blocks[-1][0, 0])
    for block, end in zip(blocks, ends, strict=True):
        matrix = lax.dynamic_update_slice_in_dim(matrix, block, end - len(block), 0)
    return matrix


def columns(push: Callable[[Array], Array], x: Array) -> Columns:
    """`push` of each unit vector. It is linear, and gives a vector."""
    closed = jax.make_jaxpr(push)(x)
    try:
        return jax.jit(functools.partial(_reversed, closed))(closed.consts)
    except NotImplementedError:
        basis = jnp.eye(len(x), dtype=x.dtype)
        together = max(1, _TOGETHER // structure.footprint(closed.jaxpr))
        each = functools.partial(lax.map, push, batch_size=together)
        return Columns([(jax.vmap(push) if together >= len(x) else each)(basis)], (*range(len(x)),))


@dataclasses.dataclass(eq=False)
class _Tangent:
    aval: Any


class _Step(NamedTuple):
    """A linear equation, with a `_Tangent` or an array for each operand."""

    eqn: Any
    operands: list[Any]
    results: list[_Tangent]


def _reversed(closed: Any, constants: list[Array]) -> Columns:
    x, tape, output = _Tangent(closed.in_avals[0]), [], closed.out_avals[0]

    def record(eqn: Any, operands: list[Any]) -> list[Any]:
        if not any(isinstance(operand, _Tangent) for operand in operands):
            return jax.core.eval_jaxpr(structure.alone(closed.jaxpr, eqn), [], *operands)
        has_loop = any(True for _ in core.jaxprs_in_params(eqn.params))
        if has_loop and not eqn.primitive.name.startswith("scatter"):
            raise NotImplementedError("a loop would have to be taken for each point")
        tape.append(_Step(eqn, operands, [_Tangent(v.aval) for v in eqn.outvars]))
        return tape[-1].results

    (last,) = structure.interpret(closed, [x], record, constants)
    sweep = _Sweep(x, x.aval.size * structure.work(closed.jaxpr, 1), _VISITS * len(tape))
    return sweep(tape, last, Cotangent(jnp.ones(output.shape, output.dtype), (0,)))


@dataclasses.dataclass
class _Sweep:
    """The reverse pass, with what it may still spend."""

    x: _Tangent
    work: float
    visits: int

    def __call__(self, tape: list[_Step], output: Any, seed: Cotangent) -> Columns:
        """Those of an output whose entries are the points, each times its `seed`."""
        n, size, found = self.x.aval.size, seed.rows.size, []
        waiting = collections.defaultdict(list, {id(output): [seed]})
        for index, step in reversed(list(enumerate(tape))):
            for place, result in enumerate(step.results):
                if not (parts := waiting.pop(id(result), None)):
                    continue
                is_common = all(axis is None for part in parts for axis in part.points)
                if is_common and (sources := _sources(step.eqn, place)) is not None:
                    flat = map(Cotangent.flat, parts)
                    waiting[id(step.operands[0])] += [
                        p._replace(places=sources[p.places]) for p in flat
                    ]
                elif seeds := _lined_up(
                    step.eqn, own := cotangents.total(parts, result.aval.shape)
                ):
                    found += self._side_by_side(tape[:index], step.operands, seeds)
                else:
                    for operand, back in self._back(step, place, own):
                        waiting[id(operand)].append(back)
        for part in map(Cotangent.flat, waiting[id(self.x)]):
            found.append(part._replace(rows=part.rows.reshape(len(part.rows), size)))
        found = found or [Cotangent(jnp.zeros((n, size), self.x.aval.dtype), (None,)).flat()]
        places, blocks = zip(*cotangents.disjoint(found, n), strict=True)
        return Columns(list(blocks), tuple(np.concatenate(places).tolist()))

    def _side_by_side(self, tape: list[_Step], outputs: Any, seeds: Any) -> list[Cotangent]:
        first, *others = map(functools.partial(self, tape), outputs, seeds)
        if others:
            return [Cotangent(jnp.hstack([c.matrix() for c in (first, *others)]), (None,)).flat()]
        places = np.split(np.array(first.order), np.cumsum(list(map(len, first.blocks)))[:-1])
        return [Cotangent(b, (None,), False, p) for b, p in zip(first.blocks, places, strict=True)]

    def _back(self, step: _Step, place: int, own: Cotangent) -> list[tuple[Any, Cotangent]]:
        """What one result passes to each operand that is a tangent."""
        eqn, spreads = step.eqn, step.eqn.primitive.name in _SPREADING
        found = {k: origins(eqn, k) for k, a in enumerate(step.operands) if isinstance(a, _Tangent)}
        lost = {MIXED} if spreads else {MIXED, SPREAD}
        mixed = {
            k: own.rows.shape[axis]
            for k, axis in enumerate(own.points)
            if axis is not None and any(axes[axis] in lost for axes in found.values())
        }
        repeats = math.prod([*own.rows.shape[own.rank :], *mixed.values()])
        self.work -= repeats * structure.elements(eqn)
        self.visits -= place == 0
        if min(self.work, self.visits) < 0:
            raise NotImplementedError("forward mode is cheaper")
        own = own.without(list(mixed))
        if spreads:
            return [(step.operands[k], _scaled(step, k, own, axes)) for k, axes in found.items()]
        return _transposed(step, place, own, found)


def _sources(eqn: Any, place: int) -> np.ndarray | None:
    """The flat index in the operand of each entry of a result, if it only picks some."""
    name, options, operand = eqn.primitive.name, eqn.params, eqn.invars[0].aval
    indices = np.arange(operand.size).reshape(operand.shape)
    if name == "slice":
        strides = options["strides"] or itertools.repeat(1)
        indices = indices[*map(slice, options["start_indices"], options["limit_indices"], strides)]
    elif name == "split":
        indices = np.split(indices, np.cumsum(options["sizes"]), options["axis"])[place]
    elif name == "unstack":
        indices = indices.take(place, options["axis"])
    elif name in ("reshape", "transpose"):
        indices = indices.transpose(
            options.get("permutation", options.get("dimensions")) or range(operand.ndim)
        )
    elif name not in ("broadcast_in_dim", "squeeze") or eqn.outvars[0].aval.size != operand.size:
        return None
    return indices.ravel()


def _lined_up(eqn: Any, own: Cotangent) -> list[Cotangent] | None:
    """A seed for each operand, if the equation only lines up the points of its operands."""
    name, shapes = eqn.primitive.name, [atom.aval.shape for atom in eqn.invars]
    if own.points != tuple(range(own.rows.ndim)) or not own.points:
        return None
    if name == "reshape" and eqn.params["dimensions"] is None:
        return [Cotangent(own.rows.reshape(shapes[0]), (*range(len(shapes[0])),), own.has_zeros)]
    if name == "concatenate" and own.rank == 1:
        return [own._replace(rows=rows) for rows in lax.split(own.rows, [n for (n,) in shapes])]
    return None


def _scaled(step: _Step, k: int, own: Cotangent, axes: list[int]) -> Cotangent:
    """That of operand k of a `_SPREADING` equation, which has these `origins`."""
    name, rows, operand = step.eqn.primitive.name, own.rows, step.eqn.invars[k].aval

    def padded(factor: Any) -> Array:
        return lax.expand_dims(factor, range(np.ndim(factor), rows.ndim))

    if name == "neg" or (name, k) == ("sub", 1):
        rows = -rows
    elif name == "select_n":
        rows = jnp.where(padded(step.operands[0]) == k - 1, rows, 0)
    elif name in ("mul", "div", "dot_general"):
        factor = step.operands[1 - k]
        if name == "dot_general":  # the summed axes become the last of the result
            summed, _ = step.eqn.params["dimension_numbers"]
            rows = lax.expand_dims(rows, range(own.rank, own.rank + len(summed[k])))
            order, axes = [*origins(step.eqn, 1 - k), *summed[1 - k]], [*axes, *summed[k]]
            factor = lax.transpose(factor, [axis for axis in order if axis != SPREAD])
            factor = lax.expand_dims(factor, [a for a, axis in enumerate(order) if axis == SPREAD])
        scaled = rows / padded(factor) if name == "div" else rows * padded(factor)
        rows = jnp.where((rows == 0) & jnp.isnan(scaled), 0, scaled) if own.has_zeros else scaled
    has_zeros = own.has_zeros or name == "select_n"
    return Cotangent(rows.astype(operand.dtype), own.points, has_zeros).onto(operand.shape, axes)


def _transposed(
    step: _Step, place: int, own: Cotangent, found: dict[int, list[int]]
) -> list[tuple[Any, Cotangent]]:
    """By JAX's own rule, for each point that the result lacks."""
    eqn, tangents = step.eqn, [step.operands[k] for k in found]

    def apply(*values: Array) -> Array:
        given = dict(zip(found, values, strict=True))
        operands = (given.get(k, operand) for k, operand in enumerate(step.operands))
        return jax.tree.leaves(eqn.primitive.bind(*operands, **eqn.params))[place]

    back = jax.linear_transpose(apply, *(tangent.aval for tangent in tangents))
    for _ in range(own.rows.ndim - own.rank):
        back = jax.vmap(back, -1, -1)
    is_whole = eqn.primitive.name in _KEEPING and tangents[0].aval.size <= eqn.outvars[0].aval.size
    has_zeros = own.has_zeros or not is_whole
    return [
        (tangent, Cotangent(rows, (*(a if a is None else axes[a] for a in own.points),), has_zeros))
        for tangent, rows, axes in zip(tangents, back(own.rows), found.values(), strict=True)
    ]
