"""Units in which a float32 fit neither overflows nor underflows.

Residuals of 1e-18 or 1e20 leave float32 once they are squared, and so do the derivatives by
parameters of such sizes. Units are powers of two, which add no rounding. They are 1 for all sizes
that need none.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox, Problem
from boxopt_jax._core.run import Run
from boxopt_jax._core.trees import largest, uneven
from boxopt_jax._tracing import structure

_ORDINARY = 2.0**20  # the square of a ratio of two sizes within this factor of 1 is safe to sum
_RESIDUAL = 2.0**10  # the size that residuals are given, which leaves most room for them to shrink
_WIDEST = 2.0**125  # a unit and its reciprocal are normal numbers within this factor of 1

Function = Callable[[Array], Array]


class Units(NamedTuple):
    """What 1 stands for in the problem that the method solves."""

    residual: Array
    variables: Array
    ratio: Array | None = None  # of the second to the first, if the residuals are affine

    def convert(self, residuals: Function) -> Function:
        """The residuals as a function in these units."""
        if (ratio := self.ratio) is None:
            factor = 1 / self.residual
            return lambda z: residuals(z * self.variables) * factor
        offset, product = jax.linearize(residuals, jnp.zeros(ratio.shape, ratio.dtype))
        offset /= self.residual
        return lambda z: product(ratio * z) + offset

    def shrink(self, problem: Problem, x0: Array) -> tuple[Problem, Array]:
        """A box and a start that were in the user's units, in these."""
        return dataclasses.replace(problem, box=self.shrunk(problem.box)), x0 / self.variables

    def shrunk(self, box: FlatBox) -> FlatBox:
        """A box that was in the user's units, in these."""
        (lower, upper), tiny = box, jnp.finfo(box.lower.dtype).tiny

        def convert(bound: Array, excludes_zero: Array) -> Array:
            scaled = bound / self.variables
            return jnp.where(excludes_zero & (scaled == 0), jnp.sign(bound) * tiny, scaled)

        return FlatBox(convert(lower, lower > 0), convert(upper, upper < 0))

    def restore(self, run: Run) -> Run:
        """The run in the user's units."""
        unit, variables, point, dual = self.residual, self.variables, run.point, run.dual
        point = point._replace(
            x=point.x * variables,
            value=point.value * unit * unit,
            gradient=point.true_gradient * (unit / variables) * unit,
        )
        if dual is not None:
            pull = dual.pull * (unit / variables) * unit
            dual = dual._replace(multipliers=dual.multipliers * unit * unit, pull=pull)
        travel = jax.tree.map(lambda vector: vector * variables, run.travel)
        first_value = run.first_value * unit * unit
        return run._replace(point=point, dual=dual, travel=travel, first_value=first_value)


def find_units(
    residuals: Function, x0: Array, size_of: Callable[[Array], Array] | None, forward: bool
) -> Units:
    """Units that suit a start inside the box.

    `size_of(residuals(x0))` is the residuals' typical size. With None they keep their unit.
    """
    x0 = lax.stop_gradient(x0)
    values = residuals(x0)
    # A sum with uneven signs has about the length of each column of the Jacobian.
    signs = 2 * uneven(len(values) + 1, values.dtype)[1:] - 1
    differentiate = jax.jacfwd if forward else jax.grad
    columns = jnp.abs(differentiate(lambda x: jnp.sum(signs * residuals(x)))(x0))
    values, columns = lax.stop_gradient((values, columns))
    size = lax.stop_gradient((size_of or largest)(values))
    unit = _unit(size, _RESIDUAL) if size_of else jnp.ones_like(size)
    if size_of and structure.is_affine(jax.make_jaxpr(residuals)(x0)):
        # If the parameters take the unit of the residuals too, it drops out of the Jacobian,
        # which the fits of a batch then still share.
        own = _unit(1 / columns)
        return Units(unit, unit * own, own)

    # A start of 0 or 1 may say nothing of a parameter's size, but the move that would change the
    # residuals by their own size does. That is trusted only as far as some size in the problem.
    move = jnp.maximum(size, largest(values)) / columns
    reach = jnp.minimum(move, jnp.maximum(jnp.maximum(size, largest(x0)), 1))
    return Units(unit, _unit(jnp.maximum(jnp.abs(x0), jnp.where(columns > 0, reach, 0))))


def _unit(size: Array, wanted: float = 1) -> Array:
    """The power of two in which `size` is about `wanted`, or 1 for an ordinary or unknown size."""
    extreme = ((size > _ORDINARY) & (size < jnp.inf)) | ((size < 1 / _ORDINARY) & (size > 0))
    clipped, exponent = jnp.clip(size / wanted, 1 / _WIDEST, _WIDEST), jnp.finfo(jnp.float32).nexp
    power = lax.reduce_precision(clipped, exponent, mantissa_bits=0)
    return jnp.where(extreme, power, 1)
