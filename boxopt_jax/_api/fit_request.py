"""What the fits share at their entry: the checks, the tracing, and the warnings afterwards."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._api import precision
from boxopt_jax._api.arrays import with_parameters
from boxopt_jax._api.priors import as_priors
from boxopt_jax._api.request import Request, whole_leaves
from boxopt_jax._compat import meshes
from boxopt_jax._core.advice import warn
from boxopt_jax._core.box import as_box, leaf_bounds
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.layout import Layout
from boxopt_jax._fit import confidence as levels
from boxopt_jax._fit import uncertainty
from boxopt_jax._fit.inputs import Arrays, Programs
from boxopt_jax._tracing.leaves import PyTree, is_numeric, is_traced, is_visible
from boxopt_jax._tracing.program import trace, trace_all

# A mean φ″ below this is mostly chance, and errors that rest on it cover under 90% of the time.
_LEAST_CURVATURE = 0.15


def check_loss(loss: Any, f_scale: Any, names: list[str]) -> Any:
    """Raise for a mistake in either. Returns `f_scale` as a float."""
    if not isinstance(loss, str) or loss not in names:
        hint = ' "poisson" needs the counts, so it belongs to curve_fit.' * (loss == "poisson")
        raise ValueError(f"loss: {loss!r} is unknown. Use one of {', '.join(names)}.{hint}")
    if not is_numeric(f_scale) or np.ndim(f_scale) != 0 or jnp.iscomplexobj(f_scale):
        raise TypeError(f"f_scale must be one real number, not {f_scale!r}.")
    if not is_traced(f_scale) and not 0 < f_scale < np.inf:
        raise ValueError(f"f_scale must be positive and finite, not {f_scale}.")
    return f_scale if is_traced(f_scale) else float(f_scale)


def check_movable(x0: PyTree, layout: Layout) -> None:
    """Raise if whole numbers are all that the start holds."""
    if not layout.size and (names := whole_leaves(x0)):
        raise ValueError(
            f"There is nothing to fit: the function needs {names} as whole numbers, and the "
            "start holds no floats. Compare fits for each value of such a number."
        )


def check_confidence(confidence: Any, layout: Layout) -> None:
    """Raise if there are too many parameters for intervals."""
    if confidence is not None and layout.size > uncertainty.MOST_PARAMETERS:
        raise ValueError(
            f"confidence: intervals are found for up to {uncertainty.MOST_PARAMETERS} "
            f"parameters, and this fit has {layout.size}. Leave it at None."
        )


def checked(fit: Any) -> Fit:
    """The fit or the batch, after any warning that its successes deserve."""
    if _is_idle(fit):
        warn(
            "Nothing was fitted: at the start no parameter changes the result, as when a peak lies "
            "far from the data. Start where the model meets them."
        )
    else:
        precision.check_conditioning(fit)
    if fit._curvature is not None and is_visible(fit._curvature):
        means = np.asarray(fit._curvature)[np.asarray(fit.success)]
        if means.size and np.median(means) < _LEAST_CURVATURE:
            warn(
                "f_scale is far below the noise: the loss takes most points for outliers, so the "
                "error bars cannot be trusted. Set f_scale to about twice the standard deviation "
                "of the good points, in units of sigma."
            )
    return fit


def _is_idle(fit: Fit) -> bool:
    """Whether every fit has succeeded at its start only because that lies on a plateau."""
    if fit.covariance is None or not is_visible(fit.nit) or np.any(np.asarray(fit.nit)):
        return False
    if not is_visible(fit.covariance) or not is_visible(fit.fun):
        return False
    errors, misses = fit._flat_stderr, np.asarray(fit.success) & (np.asarray(fit.fun) != 0)
    return bool(misses.all() and np.isinf(errors).any() and np.isin(errors, [0, np.inf]).all())


@dataclasses.dataclass(frozen=True, eq=False)
class FitRequest:
    """The user's functions and options, checked. `request.fun` is the model or the residuals."""

    request: Request
    bounds: Any
    f_scale: Any
    confidence: Any
    priors: Any = None

    def translate(
        self,
        call: Callable[..., PyTree],
        x0: PyTree,
        own: PyTree,
        args: tuple[Any, ...],
        data: PyTree = None,
    ) -> tuple[Programs, Arrays]:
        """The main function is `call(fun, x, own)`, and the constraints take `args`."""

        def use(x0: PyTree) -> tuple[tuple[Programs, Arrays], list[bool]]:
            found = self._translate(call, x0, own, args, data)
            reads = (program.reads for program in found[0][1:] if program)
            return found, list(map(any, zip(*reads, strict=True)))

        functions, arrays = with_parameters(use, x0)
        check_movable(x0, functions.layout)
        return functions, arrays._replace(priors=as_priors(self.priors, functions.layout))

    def _translate(
        self, call: Callable[..., PyTree], x0: PyTree, own: PyTree, args: Any, data: PyTree
    ) -> tuple[Programs, Arrays]:
        request = self.request
        layout, floats, others = Layout.of(x0)
        check_confidence(self.confidence, layout)
        sides = [side for side in leaf_bounds(as_box(self.bounds, x0), x0) if side is not None]

        def traces(shapes: list[Any]) -> Iterator[Any]:
            yield trace(_call, request.fun, shapes, (others, own), (layout, call))
            for fun in (request.constraints, request.equalities):
                options = (layout, _with_arguments)
                yield trace(_call, fun, shapes, (others, args), options) if fun else (None, [])

        place = meshes.Placement.of(floats, sides, data, self.f_scale)
        programs, parameters = trace_all(traces, layout.shapes, layout.dtypes, place)
        if found := programs[0].overrun:
            raise IndexError(
                f"The function reads index {found[0]} of parameters of shape {found[1]}. Give the "
                "start one entry for each parameter."
            )
        return Programs(layout, *programs), Arrays(
            floats=floats,
            others=others,
            bounds=sides,
            limits=request.limits(layout.size),
            parameters=list(parameters),
            f_scale=self.f_scale,
            quantiles=levels.quantiles(self.confidence),
        )


def _call(fun: Callable[..., Any], floats: Any, arguments: Any, options: Any) -> PyTree:
    (others, own), (layout, call) = arguments, options
    with advice_on_tracing():
        return call(fun, layout.tree(floats, others), own)


@contextlib.contextmanager
def advice_on_tracing() -> Iterator[None]:
    """Adds the remedy to JAX's errors about code that it cannot trace."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            "A fit traces its functions. Write them with jax.numpy, not NumPy, pandas or math, and "
            "with jnp.where in place of an `if` on a parameter."
        )
        raise


def _with_arguments(fun: Callable[..., Any], x: PyTree, args: tuple[Any, ...]) -> PyTree:
    return fun(x, *args)
