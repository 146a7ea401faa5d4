"""Keeps a branch of `where` that is not taken out of the gradient.

Forward mode drops the tangent of such a branch. Reverse mode multiplies it by zero, which gives NaN
where the branch is singular. The usual cure is a second `where` on the inputs of the branch, and
this module writes it. No value changes.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from boxopt_jax._tracing import structure

_HARMLESS = frozenset({
    "add", "add_any", "and", "convert_element_type", "copy", "eq", "ge", "gt", "is_finite", "le",
    "lt", "ne", "neg", "not", "or", "select_n", "sign", "stop_gradient", "sub",
})  # fmt: skip
ELEMENTWISE = _HARMLESS | {
    "abs", "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "cos", "cosh",
    "digamma", "div", "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "igamma", "igammac",
    "integer_pow", "lgamma", "log", "log1p", "logistic", "max", "min", "mul", "pow", "rsqrt", "sin",
    "sinh", "sqrt", "square", "tan", "tanh",
}  # fmt: skip


def guard(jaxpr: Any) -> Any:
    """The same computation, with the derivative of each branch cut where it is not taken."""
    if not any(map(_is_select, structure.equations(jaxpr))):
        return jaxpr
    return structure.rewrite(jaxpr, lambda eqn: eqn, _guard_level)


def _is_select(eqn: Any) -> bool:
    chooses = eqn.primitive.name == "select_n" or eqn.params.get("name") == "_where"
    return chooses and eqn.invars[0].aval.dtype == bool and _is_real(eqn.outvars[0])


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def is_elementwise(eqn: Any) -> bool:
    if eqn.primitive.name in ("jit", "custom_jvp_call"):
        (inner,) = core.jaxprs_in_params(eqn.params)
        # A custom rule takes only the shapes that it was traced for.
        shapes = {atom.aval.shape for atom in [*eqn.invars, *eqn.outvars]}
        fits = not inner.constvars and (
            eqn.primitive.name == "jit" or (len(shapes) == 1 and () not in shapes)
        )
        return fits and len(eqn.outvars) == 1 and all(map(is_elementwise, inner.eqns))
    is_fill = eqn.primitive.name == "broadcast_in_dim" and not eqn.invars[0].aval.shape
    return is_fill or eqn.primitive.name in ELEMENTWISE


def _guard_level(jaxpr: Any) -> Any:
    readers = collections.defaultdict(set)  # those that pass a derivative back
    makers = {variable: k for k, eqn in enumerate(jaxpr.eqns) for variable in eqn.outvars}
    for k, eqn in enumerate(jaxpr.eqns):
        for atom in eqn.invars:
            if isinstance(atom, core.Var) and any(map(_is_real, eqn.outvars)):
                readers[atom].add(k)
    eqns, found = list(jaxpr.eqns), []

    def branch_of(index: int, result: Any) -> list[Any]:
        """The elementwise equations that serve this operand of a select, and nothing else."""
        members, waiting = {index}, [result]
        shape, condition = eqns[index].outvars[0].aval.shape, eqns[index].invars[0].aval.shape
        while waiting:
            atom = waiting.pop()
            if not isinstance(atom, core.Var) or atom not in makers or makers[atom] in members:
                continue
            eqn = eqns[makers[atom]]
            fits = _is_real(atom) and (not condition or getattr(atom.aval, "shape", None) == shape)
            if fits and readers[atom] <= members and is_elementwise(eqn):
                members.add(makers[atom])
                waiting += eqn.invars
        return [eqns[k] for k in sorted(members - {index})]

    for index, eqn in enumerate(eqns):
        operands = list(eqn.invars)
        for place in (1, 2) if _is_select(eqn) else ():
            branch = branch_of(index, operands[place])
            if not all(member.primitive.name in _HARMLESS for member in branch):
                taken_if = (place == 2) == (eqn.primitive.name == "select_n")
                found.append(again(jaxpr, branch, operands[0], taken_if))
                operands[place] = found[-1].outvars[0]
        found.append(eqn.replace(invars=operands))
    return jaxpr.replace(eqns=found)


def again(jaxpr: Any, branch: list[Any], condition: Any, taken_if: bool) -> Any:
    """An equation that computes the branch from inputs whose derivative is cut."""
    made = {variable for eqn in branch for variable in eqn.outvars}
    read = (atom for eqn in branch for atom in eqn.invars if isinstance(atom, core.Var))
    inputs = list(dict.fromkeys(atom for atom in read if atom not in made))
    result = branch[-1].outvars[0]
    alone = structure.with_inputs(jaxpr, inputs, branch, [result])

    def element(condition: Any, *values: Any) -> Any:
        def cut(value: Any) -> Any:
            if not jnp.issubdtype(value.dtype, jnp.inexact):
                return value
            return jnp.where(condition == taken_if, value, lax.stop_gradient(value))

        return _evaluate(alone, list(map(cut, values)))[0]

    return structure.replace(
        branch[-1].replace([condition, *inputs], [core.Var(result.aval)]), element
    )


def _evaluate(jaxpr: Any, values: list[Any]) -> list[Any]:
    """Elementwise equations, on operands that may be broadcast beyond their own shapes."""
    known = dict(zip(jaxpr.invars, values, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        operands, name = list(map(read, eqn.invars)), eqn.primitive.name
        if name == "jit":
            (output,) = _evaluate(eqn.params["jaxpr"].jaxpr, operands)
        elif name == "broadcast_in_dim":
            output = jnp.broadcast_to(
                operands[0], jnp.broadcast_shapes(jnp.shape(operands[0]), eqn.params["shape"])
            )
        elif name == "custom_jvp_call":
            alone = structure.alone(jaxpr, eqn)
            (output,) = jax.core.eval_jaxpr(alone, [], *operands)
        else:
            operands = jnp.broadcast_arrays(*operands) if name == "select_n" else operands
            output = eqn.primitive.bind(*operands, **eqn.params)
        known[eqn.outvars[0]] = output
    return list(map(read, jaxpr.outvars))
