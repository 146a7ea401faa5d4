"""`maximum_likelihood`: any likelihood, with the error bars of a fit."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from boxopt_jax._api.arrays import as_start, with_floats, with_names, with_parameters
from boxopt_jax._api.batches.axes import Batch
from boxopt_jax._api.fit_request import advice_on_tracing, check_confidence, check_movable
from boxopt_jax._api.minimize import check_precision
from boxopt_jax._api.minimize_batch import solve_batch
from boxopt_jax._api.priors import as_priors
from boxopt_jax._api.request import Request
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.functions import gradient_leaves, kind, pair
from boxopt_jax._core.layout import Layout
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._engine import eager
from boxopt_jax._fit import confidence as levels
from boxopt_jax._fit.inputs import Priors
from boxopt_jax._fit.likelihood import Likelihood
from boxopt_jax._tracing.leaves import PyTree, is_float, is_whole


def maximum_likelihood(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    in_axes: Any = None,
    confidence: float | None = None,
    priors: Mapping[Any, tuple[Any, Any]] | None = None,
    bounds: Any = None,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    method: str | Method = "auto",
    tol: Any = None,
    max_iter: Any = None,
    max_evals: Any = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    ad_mode: str = "reverse",
    history: int = 0,
    callback: Callable[[Result], Any] | None = None,
    lanes: int | None = None,
    starts: int = 1,
) -> Fit:
    """Minimise a negative log-likelihood inside a box, and find the errors of the estimate.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. The arguments that are not listed here are
    those of `minimize_batch`.

    Args:
        fun: `fun(x, *args)` returns −ln L: a scalar, or an array with one term for each
            observation. `dof` and `bic` need the terms.
        x0: As in `minimize`, but its whole numbers are fitted too, unless `fun` needs them whole.
            A pandas `Series` with names as its index is a dict.
        in_axes: None for one fit, or the batch axes of `(x0, args, bounds)`.
        confidence: A level such as 0.95, for profile-likelihood limits in `fit.interval`.
        priors: As in `least_squares`.

    Returns:
        A `Fit` whose `covariance` is the inverse Hessian, along any active constraints. A bound
        does not shrink it. If the Hessian curves down, all errors are infinite. `reduced_chi2` is
        None. A failure is reported in its `status`, not raised.

    Raises:
        TypeError: For an argument of the wrong kind, or a `fun` that returns no real numbers.
        ValueError: For a mistake in shapes, bounds or options that is visible in Python.
    """
    given = Request.of(fun, locals())
    if in_axes is None and (mesh is not None or chunk_size is not None):
        raise ValueError("mesh and chunk_size divide a batch, so they need in_axes.")
    total = _Total(given, None)
    request = dataclasses.replace(given, fun=total)
    plan, quantiles = request.plan(progress and in_axes is None), levels.quantiles(confidence)

    def translate(x0: PyTree, args: Any, bounds: Any) -> tuple[Likelihood, PyTree]:
        def use(x0: PyTree) -> tuple[Any, list[bool]]:
            objective, *inputs = request.translate(x0, args, bounds, warns=False)
            reads = (p.reads for p in (objective.program, *objective.constraint_programs) if p)
            return (x0, objective, inputs), list(map(any, zip(*reads, strict=True)))

        start, objective, inputs = with_parameters(use, x0)
        check_movable(x0, objective.layout)
        check_confidence(confidence, objective.layout)
        points, found = total.terms, as_priors(priors, objective.layout)
        if found is not None:  # only now is it known which whole numbers are parameters
            whole = dataclasses.replace(given, fun=_Total(given, found))
            objective, *inputs = whole.translate(start, args, bounds, warns=False)
            points = None if points is None else points + found.count
        return Likelihood(plan, objective), (*inputs, points, quantiles)

    def solve(x0: PyTree, named: dict[int, Any]) -> Fit:
        own = tuple(named.values()) if type(args) is tuple else named[0]
        start = as_start(x0, "x0")
        if in_axes is not None:
            how = {"chunk_size": chunk_size, "mesh": mesh, "progress": progress}
            batch = Batch.of((start, own, bounds), in_axes)
            return solve_batch(request, translate, batch, name="maximum_likelihood", **how)
        job, inputs = translate(start, own, bounds)
        fit: Any = eager.solve(job, inputs)
        check_precision(request, job, inputs, fit, own, bounds)
        return fit

    named = dict(enumerate(args if type(args) is tuple else (args,)))
    return with_names(lambda x0: with_floats(functools.partial(solve, x0), named, "args"), x0)


class _Total:
    """`fun` with the sum of its terms and of the priors in the place of those terms."""

    def __init__(self, request: Request, priors: Priors | None) -> None:
        self._request, self._priors = request, priors
        self.terms: Any = None  # their number in the last call, unless it gave a scalar

    def __call__(self, x: PyTree, *args: Any) -> Any:
        request, gradient, aux = self._request, None, None
        with advice_on_tracing():
            output = request.fun(x, *args)
        if request.value_and_grad:
            output, gradient = pair(output, "value_and_grad", "(value, gradient)")
        if request.has_aux:
            output, aux = pair(output, "has_aux", "(value, aux)")
        if not (is_float(output) or is_whole(output)) or not np.size(output):
            found = f"{output.dtype} of shape {output.shape}" if hasattr(output, "dtype") else None
            raise TypeError(
                "fun must return real numbers, −ln L or one term of it for each observation, not "
                f"{found or 'a ' + kind(output)}."
            )
        self.terms = np.int32(np.size(output)) if np.ndim(output) else None
        value, (layout, floats, _) = jnp.sum(output), Layout.of(x)
        if (priors := self._priors) is not None:
            dtype = jnp.result_type(*floats)
            extra, slopes = jax.value_and_grad(
                lambda own: 0.5 * jnp.sum(priors.residuals(layout.flatten(own, dtype)) ** 2)
            )(floats)
            value += extra
            if gradient is not None:
                sums = map(jnp.add, gradient_leaves(gradient, layout), slopes)
                gradient = layout.float_tree(list(sums))
        output = (value, aux) if request.has_aux else value
        return (output, gradient) if request.value_and_grad else output
