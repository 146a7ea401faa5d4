"""`covariance`: error bars for any maximum-likelihood estimate."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._api.request import Request
from boxopt_jax._core.advice import warn
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.functions import Inputs
from boxopt_jax._core.objective import Objective
from boxopt_jax._core.problem import Counts
from boxopt_jax._core.result import Result
from boxopt_jax._core.status import Status
from boxopt_jax._engine.loop import settings
from boxopt_jax._fit import uncertainty
from boxopt_jax._linalg.inverse_gram import from_hessian
from boxopt_jax._tracing import blocks
from boxopt_jax._tracing.leaves import is_visible


def covariance(fun: Callable[..., Any], result: Result, args: Any = ()) -> Array:
    """The inverse Hessian of a negative log-likelihood at `result.x`.

    It works under `jax.jit` and `jax.grad`. For a batch, call it inside `jax.vmap`.

    Args:
        fun: The function that was minimised: −ln L, or ½ χ². If it returns a tuple, the first
            entry is its value.
        result: What `minimize` returned, for a problem whose only constraints are bounds.
        args: The further arguments of `fun`.

    Returns:
        An n × n matrix, in the order of `ravel_pytree`. A variable that is fixed, or rests on a
        bound, is held there: its row is zero. One that the likelihood does not determine has ∞ on
        the diagonal, and the others stay right. An eager call warns if it holds any: for errors
        that a bound does not shrink, use `maximum_likelihood`.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be what bx.minimize returned, not a {type(result).__name__}.")
    if np.ndim(result.status):
        raise ValueError(
            f"result holds a batch of shape {np.shape(result.status)}. Map over it with "
            "jax.vmap(lambda result, data: bx.covariance(fun, result, (data,)))."
        )
    if result.multipliers.constraints is not None or result.multipliers.equalities is not None:
        hint = " A Fit has its own `covariance`, which heeds them." * isinstance(result, Fit)
        raise ValueError(
            "result belongs to a problem with general constraints, which the Hessian of fun does "
            f"not show. Use bx.maximum_likelihood, whose errors heed them.{hint}"
        )
    if not callable(fun):
        raise TypeError(f"fun must be a function of (x, *args), not a {type(fun).__name__}.")

    sides = jax.tree.leaves(result.active_mask)
    if all(map(is_visible, sides)) and (held := sum(map(np.count_nonzero, sides))):
        warn(
            f"bx.covariance holds {held} of the variables on a bound, so their errors are zero and "
            "the others' too small. For errors that a bound does not shrink, and for profile "
            "limits, use bx.maximum_likelihood."
        )

    def value(x: Any, *args: Any) -> Any:
        output = fun(x, *args)
        while isinstance(output, tuple):
            output = output[0]
        return output

    def compute(ad_mode: str) -> Array:
        request = Request(value, ad_mode=ad_mode)
        objective, inputs, _ = request.translate(result.x, args, None)
        return _compiled(objective)(inputs, sides, result.status)

    try:
        return compute("reverse")
    except ValueError as error:
        if 'ad_mode="forward"' not in str(error):
            raise
    return compute("forward")


@functools.lru_cache(maxsize=32)
def _compiled(objective: Objective) -> Callable[..., Array]:
    @jax.jit
    def covariance(inputs: Inputs, sides: list[Array], status: Array) -> Array:
        def invert() -> Array:
            problem, x = inputs.flatten(objective)
            free, zero = objective.layout.flatten(sides, x.dtype) == 0, jnp.int32(0)
            point, counts = problem.evaluate(x, Counts(zero, zero, zero))
            inverse, _ = from_hessian(problem.hessian(point, counts)[0], free, problem.eps)
            return uncertainty.errors(inverse, jnp.ones((), x.dtype), 1.0, status).covariance

        with settings():
            return blocks.call(invert, status == Status.CONVERGED)

    return covariance
