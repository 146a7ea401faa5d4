"""`least_squares`: a fit that is given by its residuals."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from boxopt_jax._api import precision
from boxopt_jax._api.arrays import as_start, with_floats, with_names
from boxopt_jax._api.fit_request import FitRequest, check_loss, checked
from boxopt_jax._api.request import Request
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.functions import kind, pair
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Method
from boxopt_jax._engine import eager
from boxopt_jax._fit.fitting import Fitting
from boxopt_jax._fit.inputs import Arrays, Options, Programs
from boxopt_jax._fit.losses import LOSSES
from boxopt_jax._tracing.leaves import PyTree, is_float, is_numeric


def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    bounds: Any = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    absolute_sigma: bool = False,
    confidence: float | None = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    starts: int = 1,
    method: str | Method = "auto",
    tol: Any = None,
    max_iter: Any = None,
    max_evals: Any = None,
    has_aux: bool = False,
    ad_mode: str = "reverse",
    history: int = 0,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    lanes: int | None = None,
    priors: Mapping[Any, tuple[Any, Any]] | None = None,
) -> Fit:
    """Minimise ½ Σ ρ(r²) over residuals r inside a box, and find the errors of the solution.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. The arguments that are not listed here are
    those of `minimize`.

    Args:
        residuals: `residuals(x, *args)` returns an array of any shape, or a pytree of them. A
            complex residual counts as two real ones. With `has_aux` it returns `(residuals, aux)`.
        x0: As in `minimize`, but its whole numbers are fitted too, unless `residuals` needs them
            whole.
        loss: ρ, as in SciPy: `"linear"` for plain squares, or `"soft_l1"`, `"huber"`, `"cauchy"`
            or `"arctan"`, which give outliers ever less weight.
        f_scale: The size from which a robust loss takes a residual for an outlier.
        absolute_sigma: True if the residuals are known to have the standard deviation 1. Otherwise
            it is estimated: the covariance is multiplied by `reduced_chi2`.
        confidence: A level such as 0.95, for profile-likelihood limits in `fit.interval`. They
            cost a few more fits for each side of each parameter.
        priors: `{name: (mean, deviation)}`, where a name may also be a position in an array. Each
            is one more normal measurement of that parameter, which counts in `fun` and `dof`. A
            robust loss does not soften it.

    Returns:
        A `Fit`. A failure is reported in its `status`, not raised.

    Raises:
        TypeError: For an argument of the wrong kind, or `residuals` with the wrong output.
        ValueError: For a mistake in shapes, bounds or options that is visible in Python.
    """
    if not callable(residuals):
        raise TypeError(f"residuals must be a function of (x, *args), not a {kind(residuals)}.")
    f_scale = check_loss(loss, f_scale, [name for name in LOSSES if name != "poisson"])
    request = Request.of(residuals, locals())
    plan = request.plan(progress)
    fit = FitRequest(request, bounds, f_scale, confidence, priors)
    call = _call_with_aux if has_aux else _call

    def translate(x0: PyTree) -> tuple[Programs, Arrays]:
        return with_floats(
            lambda given: fit.translate(call, as_start(x0, "x0"), *[tuple(given.values())] * 2),
            dict(enumerate(args if type(args) is tuple else (args,))),
            "args",
        )

    functions, arrays = with_names(translate, x0)
    job = Fitting(Options(plan, loss, bool(absolute_sigma), ad_mode), functions)
    precision.check_rounding([leaf for leaf in jax.tree.leaves(args) if is_float(leaf)], "args")
    return checked(eager.solve(job, arrays))


def _call(residuals: Callable[..., Any], x: PyTree, args: tuple[Any, ...]) -> tuple[PyTree, None]:
    return _checked(residuals(x, *args)), None


def _call_with_aux(residuals: Callable[..., Any], x: PyTree, args: tuple[Any, ...]) -> PyTree:
    output, aux = pair(residuals(x, *args), "has_aux", "(residuals, aux)", "residuals")
    return _checked(output), aux


def _checked(output: PyTree) -> list[jax.Array]:
    leaves = jax.tree.leaves(output)
    if output is None or not all(map(is_numeric, leaves)):
        wrong = kind(next((leaf for leaf in leaves if not is_numeric(leaf)), None))
        raise TypeError(f"residuals must return an array or a pytree of arrays, not a {wrong}.")
    if not any(map(jnp.size, leaves)):
        raise ValueError("residuals returned no values, so there are no usable points to fit.")
    return list(map(jnp.asarray, leaves))
