"""A user's function as a jaxpr, so that it is traced once and compiled once.

Tracing makes every array that the function closes over an explicit input. That is what lets the
scheduler batch a closure, and the implicit derivative differentiate by one.
"""

import contextlib
import copy
import functools
import inspect
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from boxopt_jax._tracing import lapack
from boxopt_jax._tracing.leaves import PyTree, is_array, is_numeric, is_traced, split


class Program:
    """A traced function of arrays. Two are equal if they compute in the same way."""

    def __init__(self, jaxpr: Any, n_constants: int, outputs: Any, shapes: Any) -> None:
        self._jaxpr = jaxpr
        self._n_constants = n_constants
        self._outputs = outputs
        self.shapes = outputs.fill(shapes)  # the output, with a shape and dtype for each array
        self._key = (_fingerprint(jaxpr), outputs)
        self._hash = hash(self._key)

    def __call__(self, inputs: Sequence[Any], parameters: Sequence[Any]) -> PyTree:
        constants, arguments = parameters[: self._n_constants], parameters[self._n_constants :]
        return self._outputs.fill(jax.core.eval_jaxpr(self._safe, constants, *inputs, *arguments))

    @functools.cached_property
    def _safe(self) -> Any:
        return lapack.guard(self._jaxpr)

    def up_to_rules(self) -> "Program":
        """The same program, equal also to those that differ only in custom derivative rules.

        Each trace wraps such a rule anew. Ignoring it is safe if the program holds its gradient.
        """
        program = copy.copy(self)
        program._key = (_fingerprint(self._jaxpr, _RULES), self._outputs)
        program._hash = hash(program._key)
        return program

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


class _Identity:
    """Hashes an object by its identity, and keeps it alive so that the identity stays its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")


def _fingerprint(item: Any, ignored: tuple[str, ...] = ()) -> Hashable:
    """A value that is equal for two jaxprs only if they are the same computation."""
    if isinstance(item, tuple | list):
        return tuple(_fingerprint(part, ignored) for part in item)
    if not hasattr(item, "eqns"):
        try:
            return (id(type(item)), item, hash(item))
        except TypeError:
            return _Identity(item)
    constants = tuple(map(_Identity, getattr(item, "consts", ())))
    jaxpr = getattr(item, "jaxpr", item)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            eqn.primitive,
            *map(name, [*eqn.invars, *eqn.outvars]),
            _fingerprint([pair for pair in eqn.params.items() if pair[0] not in ignored], ignored),
        )
        for eqn in jaxpr.eqns
    )
    return constants, inputs, equations, tuple(map(name, jaxpr.outvars))


def _surroundings(fun: Any) -> Iterator[tuple[Hashable, Any]]:
    """The names that a function reads from outside its arguments, with their values."""
    if isinstance(fun, functools.partial):
        fun = fun.func
    if not inspect.isfunction(fun):
        attributes = getattr(getattr(fun, "__self__", fun), "__dict__", {})
        yield from ((("self", name), value) for name, value in attributes.items())
        fun = getattr(fun, "__func__", None)
    if inspect.isfunction(fun):
        for index, cell in enumerate(fun.__closure__ or ()):
            with contextlib.suppress(ValueError):  # a cell that is still empty
                yield index, cell.cell_contents
        names = fun.__code__.co_names
        yield from ((name, fun.__globals__[name]) for name in names if name in fun.__globals__)


def _snapshot(fun: Any, prefix: tuple[Hashable, ...] = ()) -> dict[Hashable, Hashable]:
    """The numbers, arrays and functions around `fun`, which a kept trace must not outlive."""
    seen: dict[Hashable, Hashable] = {}
    for name, value in _surroundings(fun):
        if value is not fun and (mark := _mark(value)) is not None:
            seen[*prefix, name] = mark
        if inspect.isfunction(value) and not prefix:
            seen |= _snapshot(value, (name,))
    return seen


def _mark(value: Any) -> Hashable:
    """Something that changes when the value does, or None for a kind that is not watched."""
    if isinstance(value, int | float | str):
        return repr(value)
    if isinstance(value, np.ndarray) and is_array(value):  # it may be changed in place
        return _Identity(value), zlib.crc32(
            np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
        )
    if isinstance(value, dict | tuple):
        items = value.values() if isinstance(value, dict) else value
        return tuple(_mark(item) for item in items if is_array(item) or isinstance(item, float))
    return _Identity(value) if is_array(value) or inspect.isfunction(value) else None


_NEEDS_VALUES = object()  # tracing failed with Python numbers as traced inputs
_TRACES_KEPT = 32  # for each function
_traces: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()

# Which leaves of the arguments become inputs. Python numbers do if the function allows it, so
# that a new value costs no compilation; a shape or a branch may need the number itself.
_ATTEMPTS: tuple[Callable[[Any], bool], ...] = (
    lambda leaf: is_numeric(leaf) and not isinstance(leaf, bool),
    lambda leaf: is_array(leaf) or isinstance(leaf, float),
    is_array,
)


def trace(
    call: Callable[..., PyTree],
    fun: Callable[..., Any],
    inputs: Sequence[jax.ShapeDtypeStruct],
    arguments: PyTree,
    options: Hashable,
) -> tuple[Program, list[Any]]:
    """Trace `call(fun, inputs, arguments, options)`, or reuse an earlier trace.

    Returns the program and its parameters: the arrays of the closure and of `arguments`.
    """
    is_pytree = not jax.tree_util.all_leaves([fun])  # such as an Equinox module
    owner = type(fun) if is_pytree else getattr(fun, "__self__", fun)
    try:
        kept = _traces.setdefault(owner, {})
    except TypeError:  # no hash, or no weak reference
        kept = {}
    identity = getattr(fun, "__func__", getattr(fun, "__name__", None))
    attempts = [split((fun if is_pytree else None, arguments), take) for take in _ATTEMPTS]
    for leaves, skeleton in attempts:
        types = tuple(map(jax.typeof, leaves))
        key = (
            call,
            identity,
            tuple(inputs),
            skeleton,
            types,
            options,
            jax.dtypes.canonicalize_dtype(float),
        )
        entry = kept.get(key)
        if entry is _NEEDS_VALUES:
            continue
        before = {} if is_pytree else _snapshot(fun)
        if entry is not None and entry[2].items() <= before.items():
            return entry[0], [*entry[1], *leaves]

        def flat(inputs: Any, leaves: Any, skeleton: Any = skeleton) -> PyTree:
            module, arguments = skeleton.fill(leaves)
            return call(module if is_pytree else fun, inputs, arguments, options)

        try:
            program, constants = make_program(flat, list(inputs), leaves)
        except (TypeError, IndexError, ValueError):
            if len(leaves) == len(attempts[-1][0]):
                raise
            kept[key] = _NEEDS_VALUES
            continue
        if not is_traced(*constants):
            if len(kept) >= _TRACES_KEPT:
                del kept[next(iter(kept))]
            # What the function itself rebinds, such as a counter, is no input to it.
            kept[key] = (program, constants, dict(before.items() & _snapshot(fun).items()))
        return program, [*constants, *leaves]
    raise AssertionError("the last attempt returns or raises")


def make_program(flat: Callable[..., PyTree], *inputs: Any) -> tuple[Program, list[Any]]:
    """Trace `flat(*inputs)` afresh. Returns the program and the arrays that it closes over."""
    skeletons = []

    def arrays(*inputs: Any) -> list[Any]:
        leaves, skeleton = split(flat(*inputs), is_numeric)
        skeletons.append(skeleton)
        return leaves

    closed, shapes = jax.make_jaxpr(arrays, return_shape=True)(*inputs)
    # While its wrapper of a NumPy constant lives, JAX reuses it even in the other precision, and
    # then fails. A kept trace must not keep the wrapper alive.
    constants = [
        c if isinstance(c, jax.Array) or jax.typeof(c).weak_type else np.array(c)
        for c in closed.consts
    ]
    # In newer JAX a jaxpr holds its constants, and a kept program must not hold tracers.
    jaxpr = closed.with_consts([]) if hasattr(closed, "with_consts") else closed.jaxpr
    return Program(jaxpr, len(constants), skeletons[0], shapes), constants
