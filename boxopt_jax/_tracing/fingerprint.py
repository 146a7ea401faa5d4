"""A key that is equal for two jaxprs only if they are the same computation.

It is how a fresh trace finds the solver that was compiled for an earlier one. Most of a jaxpr is
plain data. The rest are Python objects, which each trace makes anew. A custom derivative rule is
compared by its own jaxpr, and any other function by its code and closure.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from boxopt_jax._tracing import structure
from boxopt_jax._tracing.leaves import is_array, is_traced

_ORDER = 2  # a rule may call itself, so stop at the derivatives that a solve takes
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
_LIBRARIES = ("jax", "equinox", "lineax", "optimistix")  # whose wrappers have no state of their own
_inner_keys: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Any, order: int = _ORDER) -> Hashable:
    """The key of a jaxpr, with its derivative rules up to this order."""
    numbers: dict[Any, int] = {}

    def read(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers[atom]

    def define(variable: Any) -> Hashable:
        numbers[variable] = len(numbers)
        return variable.aval

    def equation(eqn: Any) -> Hashable:
        params = [(k, _value(v, order)) for k, v in eqn.params.items() if k not in _RULES]
        rule = _rule(jaxpr, eqn, order) if len(params) < len(eqn.params) and order else None
        return eqn.primitive, *map(read, eqn.invars), *map(define, eqn.outvars), *params, rule

    inputs = tuple(map(define, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(read, jaxpr.outvars))


def _value(item: Any, order: int) -> Hashable:
    """The key of an equation's parameter, or of a constant."""
    if item is None or type(item) in (int, str):
        return item
    if type(item) in (tuple, list):
        return tuple(_value(part, order) for part in item)
    if hasattr(item, "eqns"):
        keys = _inner_keys.setdefault(item, {})  # JAX keeps the jaxprs of jitted functions
        if order not in keys:
            constants = _value(list(getattr(item, "consts", ())), order)
            keys[order] = constants, fingerprint(getattr(item, "jaxpr", item), order)
        return keys[order]
    if is_array(item) and not is_traced(item) and isinstance(item.dtype, np.dtype):
        return item.dtype, item.shape, hashlib.sha256(np.asarray(item).tobytes()).digest()
    is_wrapper = _is_wrapper(item) and type(item).__hash__ in (None, object.__hash__)
    is_function = callable(item) and not isinstance(item, type)
    if is_wrapper or is_function or isinstance(item, jax.tree_util.PyTreeDef):
        return _Alike(item)
    try:
        return id(type(item)), item, hash(item)
    except TypeError:
        return _Identity(item)


def _rule(jaxpr: Any, eqn: Any, order: int) -> Hashable:
    """The key of an equation's custom derivative."""
    closed_over = eqn.params["num_consts"]
    with contextlib.suppress(Exception):  # a short cut, whose result JAX keeps for its own use
        zeros = [False] * (len(eqn.invars) - closed_over)
        return _value(eqn.params["jvp_jaxpr_fun"].call_wrapped(*zeros)[:2], order - 1)
    alone = structure.alone(jaxpr, eqn)

    def pullback(*values: Any) -> Any:
        call = functools.partial(jax.core.eval_jaxpr, alone, [], *values[:closed_over])
        outputs, pull = jax.vjp(call, *values[closed_over:])
        return pull([_cotangent(output) for output in outputs])

    try:
        traced = jax.make_jaxpr(pullback)(*(variable.aval for variable in alone.invars))
    except Exception as error:  # the user's rule may refuse, and a solve may never need it
        return repr(error)
    return _value(traced, order - 1)


def _cotangent(output: Any) -> Any:
    is_real = jax.dtypes.issubdtype(output.dtype, np.inexact)
    return output if is_real else np.zeros(output.shape, jax.dtypes.float0)


class _Identity:
    """Hashes an object by its identity, and keeps it alive so that the identity stays its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


class _Alike(_Identity):
    """An object that is compared by the parts that it is made of."""

    def __hash__(self) -> int:
        return hash(getattr(self.value, "__code__", None))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Alike) and _is_same(self.value, other.value, True, {})


def _is_wrapper(item: Any) -> bool:
    item = item.func if isinstance(item, functools.partial) else item
    module = item.__module__ if inspect.isfunction(item) else type(item).__module__
    return str(module).partition(".")[0] in _LIBRARIES


def _is_same(a: Any, b: Any, wrapped: bool, met: dict[Hashable, Any]) -> bool:
    """Whether two objects are one, or are made in one way of parts that are.

    A user's function reads its closure when it is called, so a list there may yet change. One that
    is `wrapped` by a library does not. A pair that is `met` again lies on a cycle.
    """
    if a is b or type(a) is not type(b) or (id(a), id(b)) in met:
        return type(a) is type(b)
    met[id(a), id(b)] = a, b
    if isinstance(a, int | float | str | frozenset | np.dtype | jax.ShapeDtypeStruct):
        return bool(a == b)
    if is_traced(a):  # left in a closure that was converted. Compiled code cannot read it
        return jax.typeof(a) == jax.typeof(b)
    if hasattr(a, "eqns"):
        return _value(a, _ORDER) == _value(b, _ORDER)
    mine, theirs = _parts(a, wrapped), _parts(b, wrapped)
    if mine is None or theirs is None or len(mine) != len(theirs):
        return wrapped and type(a).__hash__ is not None and (a == b) is True
    wrapped = _is_wrapper(a) or (wrapped and not callable(a))
    return all(_is_same(x, y, wrapped, met) for x, y in zip(mine, theirs, strict=True))


def _parts(item: Any, wrapped: bool) -> list[Any] | None:
    """All that decides what an object does, or None for one with a state of its own."""
    if inspect.isfunction(item):
        try:
            cells = [cell.cell_contents for cell in item.__closure__ or ()]
        except ValueError:  # a cell that is still empty
            return None
        keywords = tuple((item.__kwdefaults__ or {}).items())
        return [item.__code__, id(item.__globals__), item.__defaults__, keywords, *cells]
    if inspect.ismethod(item):
        return [item.__func__, id(item.__self__)]
    if isinstance(item, functools.partial):
        return [item.func, item.args, tuple(item.keywords.items())]
    if isinstance(item, jax.tree_util.PyTreeDef):
        return [item.node_data(), *item.children()]
    if isinstance(item, tuple) or (wrapped and type(item) in (list, dict)):
        return list(item.items() if isinstance(item, dict) else item)
    is_record = _is_wrapper(item) and not isinstance(item, jax.Array | core.Primitive)
    if is_record and dataclasses.is_dataclass(item):
        return [getattr(item, field.name, None) for field in dataclasses.fields(item)]
    state = item.__getstate__() if is_record and type(item).__eq__ is object.__eq__ else None
    return None if state is None else [state]


def is_call_of(eqn: Any, function: Callable[..., Any]) -> bool:
    """Whether it calls this jitted function. A name alone may be a user's, or a derivative's."""
    with contextlib.suppress(KeyError, TypeError, ValueError), eqn.ctx.manager:
        own = jax.make_jaxpr(function)(*(atom.aval for atom in eqn.invars)).eqns[-1]
        return fingerprint(own.params["jaxpr"].jaxpr) == fingerprint(eqn.params["jaxpr"].jaxpr)
    return False
