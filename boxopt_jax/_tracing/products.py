"""Puts the vector first in a product with a matrix, such as `design @ weights`.

Under `vmap` the problems are then the rows of the result, as they are of the data that it meets.
In the other order XLA would read one of the two across its rows, in scalar code.
"""

from typing import Any

from jax import lax

from boxopt_jax._tracing import structure


def vector_first(jaxpr: Any) -> Any:
    """The same computation. Without such a product, the same object."""
    return structure.rewrite_where(jaxpr, _has_vector_last, _swapped)


def _has_vector_last(eqn: Any) -> bool:
    if eqn.primitive is not lax.dot_general_p or [a.aval.ndim for a in eqn.invars] != [2, 1]:
        return False
    precision = eqn.params["precision"]  # may differ between the operands
    is_even = precision is None or (isinstance(precision, tuple) and len(set(precision)) == 1)
    return is_even and len(eqn.params["dimension_numbers"][0][1]) == 1


def _swapped(eqn: Any) -> Any:
    summed, batch = eqn.params["dimension_numbers"]
    params = {**eqn.params, "dimension_numbers": (summed[::-1], batch)}
    return eqn.replace(invars=eqn.invars[::-1], params=params)
