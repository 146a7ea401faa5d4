"""Gives a saturated function of an exponential its true slope.

In a / (1 + eᶻ) or exp(−eᶻ) the value is zero once eᶻ overflows, but the chain rule multiplies that
infinity by a zero, and gets NaN. So where such an operand is huge and the result has saturated, the
result is made a constant. No value changes.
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
# The operand that may be huge while the result is zero, or for the second kind any finite limit.
_VANISHING = {"div": 1, "exp": 0, "exp2": 0, "integer_pow": 0, "pow": 0, "rsqrt": 0}
_BOUNDED = {"atan": 0, "erf": 0, "erfc": 0, "expm1": 0, "logistic": 0, "tanh": 0}


def guard(jaxpr: Any, variables: Iterable[Any]) -> Any:
    """The same computation, with finite slopes. `variables` are the inputs that hold x."""
    if not any(map(_is_exponential, structure.equations(jaxpr))):
        return jaxpr
    chains: dict[Any, list[Any]] = {}  # for what may overflow: the equations from its exponentials
    found: list[Any] = []
    varying = set(variables)

    def chain(atom: Any, result: Any) -> list[Any]:
        fits = getattr(atom.aval, "shape", None) == result.aval.shape
        return chains.get(atom, []) if fits and isinstance(atom, core.Var) else []

    for eqn in jaxpr.eqns:
        moving = [isinstance(atom, core.Var) and atom in varying for atom in eqn.invars]
        if any(moving):
            varying.update(eqn.outvars)
            eqn = structure.within(eqn, functools.partial(_guard_inner, eqn, moving))
        found.append(eqn)
        if not any(moving) or [getattr(v.aval, "dtype", 0) in _FLOATS for v in eqn.outvars] != [1]:
            continue
        (result,), place = eqn.outvars, _absorbed(eqn)
        if absorbed := place is not None and chain(eqn.invars[place], result):
            found[-1:] = _saturating(jaxpr, absorbed, eqn, place)
        sources = {id(member): member for a in eqn.invars for member in chain(a, result)}
        if _is_exponential(eqn):
            chains[result] = [found[-1]]
        elif eqn.primitive.name in _GROWING and sources and not absorbed:
            chains[result] = [*sources.values(), eqn]
    return jaxpr.replace(eqns=found)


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
    return (_VANISHING | _BOUNDED).get(name)


def _saturating(jaxpr: Any, chain: list[Any], eqn: Any, place: int) -> list[Any]:
    """Equations in the place of `eqn`, whose operand is the end of this chain."""
    (result,), name = eqn.outvars, eqn.primitive.name
    value, is_flat = core.Var(result.aval), core.Var(result.aval.update(dtype=jnp.dtype(bool)))

    def has_saturated(operand: Array, value: Array) -> Array:
        info = jnp.finfo(operand.dtype)
        # The margin leaves room for the tangent that multiplies the exponential.
        is_huge = jnp.abs(operand) > float(info.max) * float(info.eps)
        return is_huge if name in _BOUNDED else is_huge & (jnp.abs(value) < info.eps)

    test = structure.replace(eqn.replace([eqn.invars[place], value], [is_flat]), has_saturated)
    last = eqn.replace(outvars=[core.Var(result.aval)])
    last = structure.replace(last, _divide) if name == "div" else last
    smooth = branches.again(jaxpr, [*chain, last], is_flat, taken_if=False)
    chosen = eqn.replace([is_flat, value, smooth.outvars[0]], [result])
    choose = lambda is_flat, value, smooth: lax.select(is_flat, lax.stop_gradient(value), smooth)  # noqa: E731
    return [eqn.replace(outvars=[value]), test, smooth, structure.replace(chosen, choose)]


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
