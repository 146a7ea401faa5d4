"""What a jaxpr shows about an objective before it is ever evaluated."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from jax import lax
from jax.extend import core

# The degree of their output is the largest among the operands that are floats.
_LINEAR = frozenset({
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dynamic_slice", "dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape",
    "rev", "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub", "tile",
    "transpose", "unstack",
})  # fmt: skip
_PRODUCTS = frozenset({"conv_general_dilated", "dot_general", "mul"})


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def footprint(jaxpr: Any) -> int:
    """The number of elements in the largest array that is computed."""
    shapes = (getattr(v.aval, "shape", ()) for eqn in equations(jaxpr) for v in eqn.outvars)
    return max(map(math.prod, shapes), default=1)


def degrees(jaxpr: Any, inputs: Sequence[float]) -> list[float]:
    """Upper bounds on each output's polynomial degree, from the inputs'. Infinite if unknown."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> float:
        return 0 if isinstance(atom, core.Literal) else known.get(atom, 0)

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if eqn.primitive.name == "jit":
            results = degrees(eqn.params["jaxpr"].jaxpr, operands)
        else:
            results = [_degree(eqn, operands)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _degree(eqn: Any, operands: list[float]) -> float:
    name = eqn.primitive.name
    if not any(operands):
        return 0
    if not all(getattr(v.aval, "dtype", None) in ("float32", "float64") for v in eqn.outvars):
        return math.inf
    if name in _LINEAR or (name == "div" and operands[1] == 0):
        return max(operands)
    if name in _PRODUCTS:
        return sum(operands)
    if name == "square":
        return 2 * operands[0]
    if name == "integer_pow" and eqn.params["y"] > 0:
        return eqn.params["y"] * operands[0]
    return math.inf


def without_first_powers(jaxpr: Any) -> Any:
    """The same computation with each r¹ written as r.

    The gradient of r² holds r¹, whose derivative r⁰ seems to depend on r. Under `vmap` that alone
    would give every least-squares problem its own copy of a Hessian that the batch shares.
    """

    def rewrite(eqn: Any) -> Any:
        if eqn.primitive.name == "integer_pow" and eqn.params["y"] == 1:
            return eqn.replace(primitive=lax.copy_p, params={})
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"].map_jaxpr(without_first_powers)
            return eqn.replace(params={**eqn.params, "jaxpr": inner})
        return eqn

    return jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))
