"""Keeps the LAPACK calls of a user's function from ever being given a batch.

Before 0.12, jaxlib spreads a batch of matrices over the thread pool from a thread of that pool,
and waits. Once every thread waits, nothing is left to do the work. So each such call is replaced
by a primitive that loops over the batch on a CPU. Its derivatives and its `vmap` are those of
the original, with the same replacement made in them, so no transformation brings the batch back.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from boxopt_jax._compat import internals, releases
from boxopt_jax._tracing import structure
from boxopt_jax._tracing.leaves import PyTree, of_free, of_moving

_CAN_HANG = releases.LAPACK_CAN_HANG and internals.HAS_RULES
# For each primitive, the axes of its first operand that are not the batch's.
_RANKS = {"tridiagonal_solve": 1} | dict.fromkeys((
    "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu",
    "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal",
), 2)  # fmt: skip

_in_turn = core.Primitive("lapack_in_turn")
_in_turn.multiple_results = True

Flat = Callable[..., list[Array]]


def guard(jaxpr: Any) -> Any:
    """The same computation, safe under any transformation. Without LAPACK, the same object."""
    return structure.rewrite_where(jaxpr, _needs_guard, _guard_equation) if _CAN_HANG else jaxpr


def _guarded(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    outputs = jax.core.eval_jaxpr(guard(closed.jaxpr), closed.consts, *jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _needs_guard(eqn: Any) -> bool:
    """Whether it calls LAPACK, itself or in a custom rule, as an implicit function's does."""
    if eqn.primitive.name not in _CUSTOM_RULES:
        return eqn.primitive.name in _RANKS
    function, avals = _as_function(eqn), [atom.aval for atom in eqn.invars]
    moving = [
        index >= eqn.params["num_consts"] and jnp.issubdtype(aval.dtype, jnp.inexact)
        for index, aval in enumerate(avals)
    ]

    def derivative(*operands: Array) -> Any:
        varied, chosen = of_free(function, operands, moving)
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(varied, chosen, chosen)
        outputs, pullback = jax.vjp(varied, *chosen)
        return pullback(outputs)

    with contextlib.suppress(Exception), eqn.ctx.manager:  # an untraceable rule calls nothing
        equations = structure.equations(jax.make_jaxpr(derivative)(*avals).jaxpr)
        return any(e.primitive.name in _RANKS or e.primitive is _in_turn for e in equations)
    return False


def _guard_equation(eqn: Any) -> Any:
    name = eqn.primitive.name
    if name in _CUSTOM_RULES:
        with eqn.ctx.manager:
            return structure.replace(eqn, _CUSTOM_RULES[name](_as_function(eqn)))
    params = {"original": eqn.primitive, "options": tuple(eqn.params.items())}
    return eqn.replace(primitive=_in_turn, params=params)


def _as_function(eqn: Any) -> Flat:
    inputs = [core.Var(atom.aval) for atom in eqn.invars]
    info = eqn.params["call_jaxpr"].jaxpr.debug_info.with_unknown_names()
    jaxpr = core.Jaxpr([], inputs, eqn.outvars, [eqn.replace(invars=inputs)], eqn.effects, info)
    return functools.partial(jax.core.eval_jaxpr, jaxpr, [])


def _push(function: Flat, primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
    varied, *arguments = of_moving(function, primals, tangents)
    return _guarded(functools.partial(jax.jvp, varied), *arguments)


def _with_guarded_jvp(function: Flat) -> Flat:
    wrapped = jax.custom_jvp(lambda *operands: function(*operands))
    wrapped.defjvp(functools.partial(_push, function), symbolic_zeros=True)
    return wrapped


def _with_guarded_vjp(function: Flat) -> Flat:
    def forward(*operands: Any) -> Any:
        values, moving = [a.value for a in operands], [a.perturbed for a in operands]
        varied, chosen = of_free(function, values, moving)
        outputs, pullback = _guarded(functools.partial(jax.vjp, varied), *chosen)
        return outputs, (pullback, [() if moves else None for moves in moving])

    def backward(residuals: Any, cotangents: list[Any]) -> Any:
        pullback, places = residuals
        dense = [jnp.zeros(c.shape, c.dtype) if type(c) is SymbolicZero else c for c in cotangents]
        results = iter(_guarded(lambda pullback, dense: pullback(dense), pullback, dense))
        return tuple(None if place is None else next(results) for place in places)

    wrapped = jax.custom_vjp(lambda *operands: function(*operands))
    wrapped.defvjp(forward, backward, symbolic_zeros=True)
    return wrapped


_CUSTOM_RULES = {"custom_jvp_call": _with_guarded_jvp, "custom_vjp_call": _with_guarded_vjp}


def _call(*operands: Array, original: Any, options: Any) -> list[Array]:
    outputs = original.bind(*operands, **dict(options))
    return list(outputs) if original.multiple_results else [outputs]


def _loop(*operands: Array, original: Any, options: Any) -> list[Array]:
    call = functools.partial(_call, original=original, options=options)
    batch = operands[0].shape[: -_RANKS[original.name]]
    if math.prod(batch) <= 1:
        return call(*operands)
    rows = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in operands]
    return [a.reshape(*batch, *a.shape[1:]) for a in lax.map(lambda row: call(*row), rows)]


def _types(*avals: Any, original: Any, options: Any) -> list[Any]:
    types, _ = original.abstract_eval(*avals, **dict(options))
    return list(types) if original.multiple_results else [types]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    outputs, changes = _push(functools.partial(_call, **params), primals, tangents)
    return outputs, [
        internals.Zero(jax.typeof(c)) if c.dtype == jax.dtypes.float0 else c for c in changes
    ]


def _transpose(cotangents: Sequence[Any], *operands: Any, **params: Any) -> list[Any]:
    linear = list(map(internals.is_undefined_primal, operands))
    varied, chosen = of_free(functools.partial(_call, **params), operands, linear)
    transposed = jax.linear_transpose(varied, *(operand.aval for operand in chosen))
    results = iter(_guarded(transposed, list(map(internals.instantiate_zeros, cotangents))))
    return [next(results) if is_linear else None for is_linear in linear]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
    outputs = _guarded(jax.vmap(functools.partial(_call, **params), tuple(axes)), *operands)
    return outputs, [0] * len(outputs)


if _CAN_HANG:
    _in_turn.def_impl(_call)
    _in_turn.def_abstract_eval(_types)
    internals.jvps[_in_turn] = _jvp
    internals.transposes[_in_turn] = _transpose
    internals.define_batching(_in_turn, _batch)
    internals.register_lowering(_in_turn, internals.lower_fun(_call))
    internals.register_lowering(_in_turn, internals.lower_fun(_loop), platform="cpu")
