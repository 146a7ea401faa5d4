"""Turns a loop that Python has written out back into operations on vectors.

The time to compile grows with the number of operations, and a method holds several copies of the
objective and its derivatives. So terms that are computed in the same way are stacked along a new
first axis and computed at once, which compilers call superword-level parallelism.
"""

import collections
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from boxopt_jax._tracing import kernel, structure
from boxopt_jax._tracing.fingerprint import fingerprint

_LONG = 100  # equations; a shorter program compiles soon enough as it is
_LARGE = 1000  # elements, from which an operation counts twice, since it is in no common kernel
_STACKABLE = kernel.PRIMITIVES - {"cond", "scan", "while"}  # `vmap` changes how those compute


def rolled(jaxpr: Any) -> Any:
    """The same computation, with fewer operations wherever it is long."""
    if _length(structure.equations(jaxpr)) < _LONG:
        return jaxpr
    return structure.rewrite(jaxpr, lambda eqn: eqn, then=_roll)


def _length(eqns: Iterable[Any]) -> int:
    return sum(1 + (structure.elements(eqn) >= _LARGE) for eqn in eqns)


def _roll(jaxpr: Any) -> Any:
    if _length(jaxpr.eqns) < _LONG or jaxpr.effects:
        return jaxpr
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    short = _without_repeats(structure.with_inputs(jaxpr, inputs))
    groups = _groups(short)
    if 2 * len(groups) > len(jaxpr.eqns):
        return jaxpr
    run = jax.jit(lambda *inputs: _Stacks().run(short, groups, inputs))
    closed = jax.make_jaxpr(run)(*(variable.aval for variable in inputs))
    (call,) = closed.jaxpr.eqns
    return jaxpr.replace(eqns=[call.replace(invars=inputs)], outvars=call.outvars)


def _name(atom: Any) -> Hashable:
    is_literal = isinstance(atom, core.Literal)
    return (atom.aval, np.asarray(atom.val).tobytes()) if is_literal else atom


def _operation(jaxpr: Any, eqn: Any) -> Hashable:
    return fingerprint(structure.alone(jaxpr, eqn))


def _without_repeats(jaxpr: Any) -> Any:
    """The jaxpr with each of its common subexpressions computed once."""
    first: dict[Hashable, Any] = {}
    alias: dict[Hashable, Any] = {}
    for eqn in jaxpr.eqns:
        eqn = eqn.replace(invars=[alias.get(_name(atom), atom) for atom in eqn.invars])
        key = _operation(jaxpr, eqn), *map(_name, eqn.invars)
        alias.update(zip(eqn.outvars, first.setdefault(key, eqn).outvars, strict=True))
    outputs = [alias.get(_name(atom), atom) for atom in jaxpr.outvars]
    return structure.with_inputs(jaxpr, jaxpr.invars, list(first.values()), outputs)


def _uses(jaxpr: Any) -> dict[Hashable, frozenset[int | None]]:
    """For each value, the outputs that have a derivative by it, and None for any other use.

    Values that differ in this must stay apart, or a derivative would hold a product with zero.
    """
    uses: dict[Hashable, frozenset[int | None]] = collections.defaultdict(frozenset)
    for k, atom in enumerate(jaxpr.outvars):
        uses[_name(atom)] |= {k}
    for eqn in reversed(jaxpr.eqns):
        found = frozenset().union(*(uses[variable] for variable in eqn.outvars))
        is_smooth = any(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in eqn.outvars)
        if found and (not is_smooth or eqn.primitive.name == "stop_gradient"):
            found = frozenset({None})
        for atom in eqn.invars:
            uses[_name(atom)] |= found
    return uses


def _groups(jaxpr: Any) -> list[list[Any]]:
    """The equations that are the same function of like operands, each group after its operands."""
    uses, kinds = _uses(jaxpr), {v: v if v.aval.shape else v.aval for v in jaxpr.invars}
    groups: dict[Hashable, tuple[int, list[Any]]] = {}
    for eqn in filter(lambda eqn: any(uses[v] for v in eqn.outvars), jaxpr.eqns):
        operands = (kinds.get(_name(atom), (atom.aval, "number")) for atom in eqn.invars)
        is_slice = eqn.primitive.name == "slice"  # wherever it begins
        operation = (eqn.outvars[0].aval,) if is_slice else _operation(jaxpr, eqn)
        key = operation, *operands, *(uses[v] for v in eqn.outvars)
        is_stackable = is_slice or _is_stackable(structure.alone(jaxpr, eqn))
        number, group = groups.setdefault(key if is_stackable else id(eqn), (len(groups), []))
        group.append(eqn)
        kinds.update({v: (number, k) for k, v in enumerate(eqn.outvars)})
    return [group for _, group in groups.values()]


def _is_stackable(jaxpr: Any) -> bool:
    return all(eqn.primitive.name in _STACKABLE for eqn in structure.equations(jaxpr))


def _takes_a_row(eqn: Any) -> bool:
    if eqn.primitive.name != "slice" or not eqn.invars[0].aval.shape:
        return False
    return eqn.outvars[0].aval.shape == (1, *eqn.invars[0].aval.shape[1:])


class _Row(NamedTuple):
    """A value that is one row of a stack."""

    stack: Array
    place: int


class _Sum(NamedTuple):
    """Terms of one shape that are yet to be added up, of which some are rows."""

    terms: tuple[Any, ...]

    def total(self) -> Array:
        """Neighbouring rows take one reduction, whose derivative is as cheap."""
        rows = sorted((t for t in self.terms if isinstance(t, _Row)), key=lambda row: row.place)
        parts = [term for term in self.terms if not isinstance(term, _Row)]
        for stack in {id(row.stack): row.stack for row in rows}.values():
            places = np.array([row.place for row in rows if row.stack is stack])
            for run in np.split(places, np.flatnonzero(np.diff(places) != 1) + 1):
                parts.append(lax.reduce_sum(stack[run[0] : run[-1] + 1], (0,)))
        return functools.reduce(lax.add, parts)


class _Stacks:
    """Evaluates a jaxpr group by group."""

    def __init__(self) -> None:
        self.known: dict[Hashable, Any] = {}

    def run(self, jaxpr: Any, groups: list[list[Any]], inputs: Sequence[Array]) -> list[Array]:
        self.known.update(zip(jaxpr.invars, inputs, strict=True))
        for group in groups:
            if _takes_a_row(group[0]):
                self._take_rows(group)
                continue
            if group[0].primitive.name == "slice":
                for eqn in group:
                    operand = self._single(eqn.invars[0])
                    self.known[eqn.outvars[0]] = eqn.primitive.bind(operand, **eqn.params)
                continue
            if len(group) == 1 and self._postpone(group[0]):
                continue
            group = sorted(group, key=self._places)  # so that most operands are plain slices
            columns = [self._column(c) for c in zip(*(eqn.invars for eqn in group), strict=True)]
            axes = [axis for _, axis in columns]
            apply = functools.partial(jax.core.eval_jaxpr, structure.alone(jaxpr, group[0]), [])
            results = (jax.vmap(apply, axes) if 0 in axes else apply)(*(a for a, _ in columns))
            for place, eqn in enumerate(group):
                rows = [_Row(result, place) for result in results] if 0 in axes else results
                self.known.update(zip(eqn.outvars, rows, strict=True))
        return list(map(self._single, jaxpr.outvars))

    def _take_rows(self, group: list[Any]) -> None:
        sources = dict.fromkeys(eqn.invars[0] for eqn in group)
        stacks = {source: self._single(source)[:, None] for source in sources}
        for eqn in group:
            self.known[eqn.outvars[0]] = _Row(stacks[eqn.invars[0]], eqn.params["start_indices"][0])

    def _places(self, eqn: Any) -> list[int]:
        values = (self.known.get(_name(atom)) for atom in eqn.invars)
        return [value.place for value in values if isinstance(value, _Row)]

    def _postpone(self, eqn: Any) -> bool:
        """Whether it adds a row or a sum to something, which then waits for further terms."""
        values = [self.known.get(_name(atom), getattr(atom, "val", None)) for atom in eqn.invars]
        shapes = {
            atom.aval.shape
            for atom, v in zip(eqn.invars, values, strict=True)
            if isinstance(v, _Row | _Sum)
        }
        if eqn.primitive.name != "add" or shapes != {eqn.outvars[0].aval.shape}:
            return False
        terms = (value.terms if isinstance(value, _Sum) else (value,) for value in values)
        self.known[eqn.outvars[0]] = _Sum(sum(terms, ()))
        return True

    def _value(self, atom: Any) -> Any:
        if isinstance(self.known[atom], _Sum):
            self.known[atom] = self.known[atom].total()
        return self.known[atom]

    def _single(self, atom: Any) -> Array:
        value = atom.val if isinstance(atom, core.Literal) else self._value(atom)
        return lax.index_in_dim(*value, keepdims=False) if isinstance(value, _Row) else value

    def _column(self, atoms: Sequence[Any]) -> tuple[Any, int | None]:
        """One operand of all equations of a group, and the axis along which it is stacked."""
        if len(set(map(_name, atoms))) == 1:
            return self._single(atoms[0]), None
        dtype = atoms[0].aval.dtype
        if isinstance(atoms[0], core.Literal):
            return np.array([atom.val for atom in atoms], dtype), 0
        stacks: list[Array] = []
        offsets: dict[int, int] = {}
        places = []
        for value in map(self._value, atoms):
            source, place = value if isinstance(value, _Row) else (value, 0)
            if id(source) not in offsets:
                offsets[id(source)] = sum(map(len, stacks))
                stacks.append(source if isinstance(value, _Row) else jnp.expand_dims(source, 0))
            places.append(offsets[id(source)] + place)
        pool, strides = jnp.concatenate(stacks), set(np.diff(places).tolist())
        if len(strides) == 1 and (stride := strides.pop()) > 0:
            return lax.slice_in_dim(pool, places[0], places[-1] + 1, stride), 0
        return pool.at[np.array(places)].get(mode="promise_in_bounds"), 0
