"""Turns the numbers written into a jaxpr into inputs, so that new ones compile nothing.

A Python number that the objective reads, wherever it lives, is a literal in the traced program.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend import core

from boxopt_jax._tracing import structure

# Each costs an operation. A program with more is a loop written out, whose numbers are its code.
_MOST = 100


class Lifted(NamedTuple):
    """A jaxpr that takes its numbers as its last inputs, and those in one vector for each dtype."""

    jaxpr: Any
    vectors: list[np.ndarray]


def lift(jaxpr: Any, variables: Sequence[Any]) -> Lifted:
    """Lift the outermost literals. The inputs that are not `variables` are data."""
    found: dict[np.dtype, dict[Any, Any]] = {}
    data = set(jaxpr.invars) - set(variables)

    def new_input(aval: Any, value: Any) -> Any:
        variable = core.Var(aval)
        found.setdefault(aval.dtype, {})[variable] = value
        return variable

    def one(eqn: Any) -> Any:
        name = eqn.primitive.name
        if name == "slice" and _takes_one_row(eqn) and eqn.invars[0] in data:  # data[k]
            index = jax.core.ShapedArray((), np.dtype(np.int32))
            starts = [new_input(index, start) for start in eqn.params["start_indices"]]
            params = {"slice_sizes": eqn.outvars[0].aval.shape}
            return eqn.replace([*eqn.invars, *starts], primitive=lax.dynamic_slice_p, params=params)
        # A known exponent becomes a product or a root, which is many times faster.
        lifted = [_is_number(atom) and (name, k) != ("pow", 1) for k, atom in enumerate(eqn.invars)]
        if not any(lifted):
            return eqn
        pairs = zip(eqn.invars, lifted, strict=True)
        return eqn.replace([new_input(a.aval, a.val) if wanted else a for a, wanted in pairs])

    eqns = list(map(one, jaxpr.eqns))
    inputs = [variable for group in found.values() for variable in group]
    if not 0 < len(inputs) <= _MOST:
        return Lifted(jaxpr, [])
    vectors = [np.array(list(group.values()), dtype) for dtype, group in found.items()]
    return Lifted(structure.with_inputs(jaxpr, [*jaxpr.invars, *inputs], eqns), vectors)


def unpack(vectors: Sequence[Any]) -> list[Any]:
    """The inputs that `lift` added."""
    return [lax.index_in_dim(v, k, keepdims=False) for v in vectors for k in range(len(v))]


def as_data(count: int) -> jax.Array:
    """A number that is no literal of the program, so that programs differ less."""
    return lax.squeeze(np.array([count], np.int32), (0,))


def _is_number(atom: Any) -> bool:
    aval = atom.aval
    return isinstance(atom, core.Literal) and not aval.shape and aval.dtype.kind in "fi"


def _takes_one_row(eqn: Any) -> bool:
    return (
        isinstance(eqn.invars[0], core.Var)
        and eqn.params["strides"] is None
        and 1 in eqn.outvars[0].aval.shape
    )
