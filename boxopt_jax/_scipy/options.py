"""SciPy's spellings of options and bounds."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from boxopt_jax._api.inputs import checked_count
from boxopt_jax._core.box import Box, leaf_bounds
from boxopt_jax._core.run import Method
from boxopt_jax._methods import METHODS, resolve

_SCIPY_METHODS = (
    "bfgs cg cobyla cobyqa dogleg nelder-mead newton-cg powell slsqp tnc trust-constr trust-exact "
    "trust-krylov trust-ncg"
)
_OFF = (None, False, -1)  # values of `disp`, `iprint` and the like that ask for nothing


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of SciPy's L-BFGS-B that have a meaning here. None where one was not given."""

    tol: float | None = None
    gtol: float | None = None
    ftol: float | None = None
    maxiter: float | None = None
    maxfun: float | None = None
    maxcor: int | None = None
    maxls: int | None = None
    eps: Any = None
    finite_diff_rel_step: Any = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        """The options, with a warning for those that have no effect."""
        names = {field.name for field in dataclasses.fields(cls)}
        idle = {name for name in ("disp", "iprint", "return_all") if given.get(name) in _OFF}
        idle |= {"workers"} if given.get("workers") in (None, 1) else set()
        if unknown := sorted(given.keys() - names - idle):
            warn(f"Unknown solver options: {', '.join(unknown)}. They have no effect.")
        known = {name: given[name] for name in names if given.get(name) is not None}
        for name, value in known.items():
            if name in ("maxcor", "maxls"):
                checked_count(name, value, 1)
            elif name in ("eps", "finite_diff_rel_step") and not np.all(np.asarray(value) > 0):
                raise ValueError(f"{name} must be positive, not {value!r}.")
            elif not np.all(np.asarray(value) >= 0):
                raise ValueError(f"{name} must be zero or more, not {value!r}.")
        return cls(**known)


def warn(message: str, category: type[Warning] = OptimizeWarning) -> None:
    """Warn at the caller of `minimize`, from a function that `minimize` calls."""
    warnings.warn(message, category, stacklevel=4)


def check_unused(method: Any, jac: Any, hess: Any, hessp: Any, constraints: Any) -> None:
    """Warn about the arguments that L-BFGS-B does not use either."""
    for name, value in (("hess", hess), ("hessp", hessp)):
        if value is not None:
            warn(f"bx.scipy.minimize does not use Hessian information ({name}).", RuntimeWarning)
    if isinstance(jac, str) and jac not in ("2-point", "3-point"):
        warn(f"jac={jac!r} is not available. Three-point differences are used instead.")
    if constraints:
        advice = "bx.scipy.minimize cannot handle constraints. Use bx.minimize(constraints=...)."
        if method is None:  # SciPy would turn to a method that honours them
            raise ValueError(advice)
        warn(advice, RuntimeWarning)


def named_method(method: Any, options: Options) -> Method | None:
    """The method that the call asks for, or None if the choice is ours."""
    name = method.lower() if isinstance(method, str) else method
    if name in _SCIPY_METHODS.split():
        warn(f"method={method!r} is not available. The default method is used instead.")
        name = None
    given = {"memory": options.maxcor, "max_search": options.maxls}
    given = {option: int(value) for option, value in given.items() if value is not None}
    if name in (None, "l-bfgs-b"):
        return METHODS["lbfgsb"](**given) if given else None
    if given:
        warn('maxcor and maxls have no effect unless the method is "L-BFGS-B".')
    return resolve(method, constrained=False)


def flat_bounds(bounds: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The checked lower and upper bounds. A sequence always holds `(low, high)` pairs."""
    if bounds is None or isinstance(bounds, Box):
        box = bounds or Box()
    elif hasattr(bounds, "lb"):
        box = Box(np.asarray(bounds.lb).tolist(), np.asarray(bounds.ub).tolist())
    else:
        pairs = [pair if np.isscalar(pair) else list(map(_end, pair)) for pair in bounds]
        box = Box.from_pairs(pairs)
    (sides,) = leaf_bounds(box, x)
    assert sides is not None
    return np.broadcast_to(sides.lower, x.shape), np.broadcast_to(sides.upper, x.shape)


def _end(end: Any) -> float | None:
    return None if end is None else np.asarray(end, float).item()
