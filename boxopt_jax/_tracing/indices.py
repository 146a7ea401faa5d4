"""Finds a constant index beyond the end of an array, for which JAX reads the last entry."""

from collections.abc import Sequence
from typing import Any

from jax.extend import core


def overrun(jaxpr: Any, variables: Sequence[Any]) -> tuple[int, tuple[int, ...]] | None:
    """The first such index into one of these variables, and that variable's shape."""
    written = {}  # the constant from which JAX chose an index, by whether it is negative
    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, eqn.invars
        if name == "select_n" and len(operands) == 3 and isinstance(operands[1], core.Literal):
            written[id(eqn.outvars[0])] = operands[1].val
        elif name == "dynamic_slice" and any(operands[0] is variable for variable in variables):
            shape = operands[0].aval.shape
            for start, size in zip(operands[1:], shape, strict=True):
                if id(start) in written and not -size <= written[id(start)] < size:
                    return int(written[id(start)]), shape
    return None
