"""Gives a saturated function of an exponential or of a pole its true slope.

In a / (1 + eᶻ) or exp(−eᶻ) the value is zero once eᶻ overflows, but the chain rule multiplies that
infinity by a zero, and gets NaN. So it does in erfc(a / √t) at a time of zero. Where such an
operand is huge and the result has saturated, the result is made a constant. No value changes.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from boxopt_jax._tracing import branches, structure

_FLOATS = ("float32", "float64")
_EXPONENTIAL = frozenset({"cosh", "exp", "exp2", "expm1", "pow", "sinh"})
# Each is huge where an operand is.
_GROWING = frozenset({"abs", "add", "div", "integer_pow", "mul", "neg", "pow", "square", "sub"})
_POLES = frozenset({"div", "log", "rsqrt"})  # each is infinite where its last operand is zero
# The operand that may be huge while the result is zero, or for `atan` its limit.
_VANISHING = {"atan": 0, "div": 1, "integer_pow": 0, "pow": 0, "rsqrt": 0}
# These have reached their limits, with all their derivatives, at an operand of ± this size.
_QUICK, _SATURATED = frozenset({"erf", "erfc", "exp", "exp2", "expm1", "logistic", "tanh"}), 1e4


def guard(jaxpr: Any, variables: Iterable[Any]) -> Any:
    """The same computation, with finite slopes. `variables` are the inputs that hold x."""
    if not any(eqn.primitive.name in _EXPONENTIAL | _POLES for eqn in structure.equations(jaxpr)):
        return jaxpr
    chains: dict[Any, list[Any]] = {}  # for what may be huge: the equations from where it grows
    found: list[Any] = []
    varying = set(variables)
    sums: set[Any] = set()
    infinite: set[Any] = set()  # what may be so, and does not depend on x

    def chain(atom: Any, result: Any) -> list[Any]:
        fits = getattr(atom.aval, "shape", None) == result.aval.shape
        return chains.get(atom, []) if fits and isinstance(atom, core.Var) else []

    for eqn in jaxpr.eqns:
        moving = [isinstance(atom, core.Var) and atom in varying for atom in eqn.invars]
        if any(moving):
            varying.update(eqn.outvars)
            eqn = structure.within(eqn, functools.partial(_guard_inner, eqn, moving))
        found.append(eqn)
        sums.update(eqn.outvars if eqn.primitive.name in ("add", "sub") else ())
        is_pole, inherits = _is_pole(eqn, sums), not infinite.isdisjoint(_variables(eqn))
        infinite.update(eqn.outvars if (is_pole or inherits) and not any(moving) else ())
        if not any(moving) or [getattr(v.aval, "dtype", 0) in _FLOATS for v in eqn.outvars] != [1]:
            continue
        (result,), place, name = eqn.outvars, _absorbed(eqn), eqn.primitive.name
        if absorbed := place is not None and chain(eqn.invars[place], result):
            found[-1:] = _saturating(jaxpr, absorbed, eqn, place)
        sources = {id(member): member for a in eqn.invars for member in chain(a, result)}
        if _is_exponential(eqn):
            chains[result] = [found[-1]]
        elif not absorbed and (is_pole or (name in _GROWING and (sources or inherits))):
            chains[result] = [*sources.values(), eqn]
    return jaxpr.replace(eqns=found)


def _variables(eqn: Any) -> list[Any]:
    return [atom for atom in eqn.invars if isinstance(atom, core.Var)]


def _is_pole(eqn: Any, sums: set[Any]) -> bool:
    """Whether a zero among the points makes it infinite. A sum is seldom exactly zero."""
    if eqn.primitive.name not in _POLES:
        return False
    last = eqn.invars[-1]
    is_spread = last.aval.size == eqn.outvars[0].aval.size > 1
    return is_spread and (isinstance(last, core.Literal) or last not in sums)


def _guard_inner(eqn: Any, moving: list[bool], inner: Any) -> Any:
    is_call = eqn.primitive.name == "jit"  # in a loop, anything may come to vary
    return guard(inner, itertools.compress(inner.invars, moving) if is_call else inner.invars)


def _is_exponential(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "jit" and branches.is_elementwise(eqn):
        return any(map(_is_exponential, structure.equations(eqn.params["jaxpr"].jaxpr)))
    return name in _EXPONENTIAL and not isinstance(eqn.invars[-1], core.Literal)


def _absorbed(eqn: Any) -> Any:
    """The place of the operand whose overflow may leave the result finite."""
    name, last = eqn.primitive.name, eqn.invars[-1]
    if name.endswith("pow") and eqn.params.get("y", getattr(last, "val", 0)) > 0:
        return None
    return 0 if _is_quick(eqn) else _VANISHING.get(name)


def _is_quick(eqn: Any) -> bool:
    """Whether it is in `_QUICK`, or the normal distribution function, or a call of just that."""
    name = eqn.primitive.name
    if name == "jit" and len(eqn.invars) == 1:
        inner = eqn.params["jaxpr"].jaxpr
        passes = [(e.invars, e.outvars) for e in inner.eqns] == [(inner.invars, inner.outvars)]
        return passes and _is_quick(inner.eqns[0])
    return name in _QUICK or structure.special_function(eqn) == "_ndtr"


def _saturating(jaxpr: Any, chain: list[Any], eqn: Any, place: int) -> list[Any]:
    """Equations in the place of `eqn`, whose operand is the end of this chain."""
    (result,), name = eqn.outvars, eqn.primitive.name
    if _is_quick(eqn):
        return _with_operand_capped(jaxpr, chain, eqn)
    value, is_flat = core.Var(result.aval), core.Var(result.aval.update(dtype=jnp.dtype(bool)))

    def has_saturated(operand: Array, value: Array) -> Array:
        return _is_huge(operand) & (
            (name == "atan") | (jnp.abs(value) < jnp.finfo(value.dtype).eps)
        )

    test = structure.replace(eqn.replace([eqn.invars[place], value], [is_flat]), has_saturated)
    last = eqn.replace(outvars=[core.Var(result.aval)])
    last = structure.replace(last, _divide) if name == "div" else last
    smooth = branches.again(jaxpr, [*chain, last], is_flat, taken_if=False)
    chosen = eqn.replace([is_flat, value, smooth.outvars[0]], [result])
    choose = lambda is_flat, value, smooth: lax.select(is_flat, lax.stop_gradient(value), smooth)  # noqa: E731
    return [eqn.replace(outvars=[value]), test, smooth, structure.replace(chosen, choose)]


def _is_huge(operand: Array) -> Array:
    """The margin leaves room for the tangent that multiplies an exponential."""
    info = jnp.finfo(operand.dtype)
    return jnp.abs(operand) > float(info.max) * float(info.eps)


def _with_operand_capped(jaxpr: Any, chain: list[Any], eqn: Any) -> list[Any]:
    """The same for a quick one, which then needs no second copy."""
    (operand,) = eqn.invars
    capped, is_flat = core.Var(operand.aval), core.Var(operand.aval.update(dtype=jnp.dtype(bool)))
    smooth = branches.again(jaxpr, chain, is_flat, taken_if=False)

    def cap(is_flat: Array, operand: Array, smooth: Array) -> Array:
        return lax.select(is_flat, _SATURATED * lax.sign(lax.stop_gradient(operand)), smooth)

    chosen = eqn.replace([is_flat, operand, smooth.outvars[0]], [capped])
    test = structure.replace(eqn.replace(outvars=[is_flat]), _is_huge)
    return [test, smooth, structure.replace(chosen, cap), eqn.replace([capped])]


def _divide(numerator: Array, denominator: Array) -> Array:
    return _quotient(jnp.broadcast_to(numerator, denominator.shape), denominator)


@jax.custom_jvp
def _quotient(numerator: Array, denominator: Array) -> Array:
    """JAX's own rule squares the denominator, which overflows long before the quotient does."""
    return lax.div(numerator, denominator)


_quotient.defjvps(
    lambda change, _, numerator, denominator: change / denominator,
    lambda change, quotient, numerator, denominator: -quotient * (change / denominator),
)
