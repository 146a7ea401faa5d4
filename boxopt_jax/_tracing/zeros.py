"""Gives a power of a zero in the data its true derivative.

With a dose or a time of zero, `(dose / k) ** n` is zero whatever k and n are. The chain rule still
multiplies an infinite slope by that zero, and gets NaN. So where a factor of the base is zero and
does not depend on x, the result is made a constant. No value changes.
"""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from boxopt_jax._tracing import structure

# Each is zero if one of these operands is.
_FACTORS = {
    "mul": (0, 1), "div": (0,), "abs": (0,), "neg": (0,), "square": (0,), "sqrt": (0,),
    "convert_element_type": (0,),
}  # fmt: skip


def guard(jaxpr: Any, variables: Iterable[Any]) -> Any:
    """The same computation. `variables` are the inputs that hold x."""
    varying, eqns = set(variables), []
    factors: dict[Any, list[Any]] = {}  # of each result that varies: those that do not

    def varies(atom: Any) -> bool:
        return isinstance(atom, core.Var) and atom in varying

    def factors_of(atom: Any) -> list[Any]:
        if varies(atom):
            return factors.get(atom, [])
        return [atom] if isinstance(atom, core.Var) and getattr(atom.aval, "ndim", 0) > 0 else []

    for eqn in jaxpr.eqns:
        name, moving = eqn.primitive.name, [k for k, atom in enumerate(eqn.invars) if varies(atom)]
        if moving:
            varying.update(eqn.outvars)
        if moving and name in _FACTORS:
            factors[eqn.outvars[0]] = [f for k in _FACTORS[name] for f in factors_of(eqn.invars[k])]
        if moving and name == "jit":
            closed = eqn.params["jaxpr"]
            inner = guard(closed.jaxpr, [closed.jaxpr.invars[k] for k in moving])
            if inner is not closed.jaxpr:
                eqn = eqn.replace(
                    params={**eqn.params, "jaxpr": closed.map_jaxpr(lambda _, j=inner: j)}
                )
        place = _singular_operand(eqn, moving)
        if place is not None and (zeros := factors_of(eqn.invars[place])):
            function = functools.partial(_constant_at_zeros, structure.alone(jaxpr, eqn), place)
            eqn = structure.replace(eqn.replace([*eqn.invars, *zeros]), function)
        eqns.append(eqn)
    unchanged = all(new is old for new, old in zip(eqns, jaxpr.eqns, strict=True))
    return jaxpr if unchanged else jaxpr.replace(eqns=eqns)


def _singular_operand(eqn: Any, moving: list[int]) -> int | None:
    """The operand at whose zero the equation has no derivative."""
    name = eqn.primitive.name
    if name == "pow" and isinstance(eqn.invars[1], core.Literal) and not 0 < eqn.invars[1].val < 2:
        return None
    if name in ("pow", "sqrt", "cbrt"):
        return 0 if 0 in moving else None
    if name == "custom_jvp_call" and moving == [1]:
        traced_for = eqn.params["call_jaxpr"].jaxpr.debug_info.func_name
        return 1 if traced_for == "xlogy" else None
    return None


def _constant_at_zeros(alone: Any, place: int, *inputs: Any) -> Any:
    operands, factors = list(inputs[: len(alone.invars)]), inputs[len(alone.invars) :]

    def with_operand(value: Any, others: list[Any]) -> Any:
        return jax.core.eval_jaxpr(alone, [], *others[:place], value, *others[place + 1 :])[0]

    base = operands[place]
    is_zero = functools.reduce(jnp.logical_or, [factor == 0 for factor in factors]) & (base == 0)
    # A primitive broadcasts a scalar, which spares it a second pass over the data.
    is_call = alone.eqns[0].primitive.name == "custom_jvp_call"
    zero = jnp.zeros(base.shape if is_call else (), base.dtype)
    safe = jnp.where(is_zero, jnp.ones_like(base), base)
    return jnp.where(
        is_zero, with_operand(zero, lax.stop_gradient(operands)), with_operand(safe, operands)
    )
