"""Gives a power or a logarithm of a zero its true derivative, where the data decide it.

With a dose or a time of zero, `(dose / k) ** n` is zero whatever k and n are. The chain rule still
multiplies an infinite slope by that zero, and gets NaN. So where a factor of the base is zero and
does not depend on x, the result is made a constant. So it is where the base has been cut off at
zero, as in `sqrt(maximum(t - onset, 0))`. Likewise `xlogy(count, mean)` is zero for a count of
zero, but JAX takes its slope at a mean of zero as 0 / 0. No value changes.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.scipy import special

from boxopt_jax._tracing import structure

# Each is zero if one of these operands is.
_FACTORS = {
    "mul": (0, 1), "div": (0,), "abs": (0,), "neg": (0,), "square": (0,), "sqrt": (0,),
    "convert_element_type": (0,),
}  # fmt: skip
_CUTS = frozenset({"_where", "clamp", "clip", "max", "min", "relu", "select_n"})


def guard(jaxpr: Any, variables: Iterable[Any]) -> Any:
    """The same computation. `variables` are the inputs that hold x."""
    return structure.rewrite_where(_guard_powers(jaxpr, variables), _counts_a_logarithm, _change)


def _guard_powers(jaxpr: Any, variables: Iterable[Any]) -> Any:
    varying, eqns = set(variables), []
    factors: dict[Any, list[Any]] = {}  # of each result that varies: those that do not
    slopes: dict[
        Any, Any
    ] = {}  # of a cut, which counts as a factor: the equation, until it is used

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
        if moving and _is_cut(eqn):
            slope = core.Var(eqn.outvars[0].aval)
            factors[eqn.outvars[0]], slopes[slope] = [slope], (eqn.replace(outvars=[slope]), moving)
        if moving and name == "jit":
            closed = eqn.params["jaxpr"]
            inner = _guard_powers(closed.jaxpr, [closed.jaxpr.invars[k] for k in moving])
            if inner is not closed.jaxpr:
                eqn = eqn.replace(
                    params={**eqn.params, "jaxpr": closed.map_jaxpr(lambda _, j=inner: j)}
                )
        if 0 in moving and _is_singular(eqn) and (zeros := factors_of(eqn.invars[0])):
            eqns += [_slope(jaxpr, *slopes.pop(zero)) for zero in zeros if zero in slopes]
            function = functools.partial(_constant_at_zeros, structure.alone(jaxpr, eqn))
            eqn = structure.replace(eqn.replace([*eqn.invars, *zeros]), function)
        eqns.append(eqn)
    unchanged = all(new is old for new, old in zip(eqns, jaxpr.eqns, strict=False))
    return jaxpr if unchanged else jaxpr.replace(eqns=eqns)


def _is_cut(eqn: Any) -> bool:
    name = eqn.params.get("name", structure.operation(eqn))
    is_real = [getattr(v.aval, "dtype", None) in ("float32", "float64") for v in eqn.outvars]
    return name in _CUTS and is_real == [True]


def _slope(jaxpr: Any, cut: Any, moving: list[int]) -> Any:
    """An equation for the slope of a cut along all its operands that move."""
    alone = structure.alone(jaxpr, cut)

    def slope(*inputs: Array) -> Array:
        inputs = lax.stop_gradient(inputs)
        places = [k for k in moving if jnp.issubdtype(inputs[k].dtype, jnp.floating)]

        def moved(own: dict[int, Array]) -> Array:
            return jax.core.eval_jaxpr(alone, [], *(own.get(k, a) for k, a in enumerate(inputs)))[0]

        own = {k: inputs[k] for k in places}
        return jax.jvp(moved, (own,), (jax.tree.map(jnp.ones_like, own),))[1]

    return structure.replace(cut, slope)


def _is_singular(eqn: Any) -> bool:
    """Whether it may have no derivative where its first operand is zero."""
    name, last = eqn.primitive.name, eqn.invars[-1]
    if name == "pow" and isinstance(last, core.Literal):
        return bool(0 < last.val < 2)
    return name in ("pow", "sqrt", "cbrt")


def _constant_at_zeros(alone: Any, base: Array, *inputs: Array) -> Array:
    others, factors = inputs[: len(alone.invars) - 1], inputs[len(alone.invars) - 1 :]
    is_zero = functools.reduce(jnp.logical_or, [factor == 0 for factor in factors]) & (base == 0)
    # A primitive broadcasts a scalar, which spares it a second pass over the data.
    (constant,) = jax.core.eval_jaxpr(
        alone, [], jnp.zeros((), base.dtype), *lax.stop_gradient(others)
    )
    safe = jnp.where(is_zero, jnp.ones_like(base), base)
    return jnp.where(is_zero, constant, jax.core.eval_jaxpr(alone, [], safe, *others)[0])


def _with_true_slope(function: Any, log: Callable[[Array], Array], offset: int) -> Any:
    """`function`, which is x ln(offset + y). It keeps its name, by which a likelihood is known."""

    def rule(inputs: tuple[Array, Array], changes: tuple[Any, Any]) -> tuple[Array, Array]:
        (x, y), value = inputs, wrapped(*inputs)
        slopes = log(y), x / jnp.where((x == 0) & (offset + y == 0), 1, offset + y)
        pairs = zip(changes, slopes, strict=True)
        terms = [change * slope for change, slope in pairs if not isinstance(change, SymbolicZero)]
        return value, jnp.broadcast_to(functools.reduce(jnp.add, terms), value.shape).astype(
            value.dtype
        )

    wrapped = jax.custom_jvp(function.fun)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


_LOGARITHMS = {
    "xlogy": _with_true_slope(special.xlogy, jnp.log, 0),
    "xlog1py": _with_true_slope(special.xlog1py, jnp.log1p, 1),
}


def _counts_a_logarithm(eqn: Any) -> bool:
    return structure.special_function(eqn) in _LOGARITHMS


def _change(eqn: Any) -> Any:
    with eqn.ctx.manager:
        return structure.replace(eqn, _LOGARITHMS[structure.special_function(eqn)])
