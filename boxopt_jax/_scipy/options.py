"""SciPy's spellings of methods, options and bounds."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeWarning

from boxopt_jax._api.request import checked_count
from boxopt_jax._core.advice import warn
from boxopt_jax._core.box import Box, leaf_bounds
from boxopt_jax._core.run import Method
from boxopt_jax._methods import METHODS, resolve

_STOOD_IN_FOR = ("l-bfgs-b", "tnc", "slsqp", "trust-constr")
_OTHERS = (
    "bfgs cg cobyla cobyqa dogleg nelder-mead newton-cg powell trust-exact trust-krylov trust-ncg"
)
_CONSTRAINED = ("slsqp", "trust-constr", "cobyla", "cobyqa")
_OFF = (None, False, -1)  # values of `disp`, `iprint` and the like that ask for nothing
_PRINTING = ("disp", "iprint", "return_all", "verbose", "mesg_num")
# Options that tune the inside of SciPy's method, and do not change the problem or its answer.
_TUNING = {
    "tnc": "scale offset maxCGit eta stepmx accuracy minfev xtol rescale",
    "trust-constr": "xtol barrier_tol sparse_jacobian initial_tr_radius initial_constr_penalty "
    "initial_barrier_parameter initial_barrier_tolerance factorization_method",
}
_MAXITER, _MAXCOR, _GTOL, FTOL = 15_000, 10, 1e-5, 1e7 * np.finfo(float).eps  # SciPy's defaults
_TRUST_CONSTR_GTOL = 1e-8  # and that method's own


def scipy_method(method: Any, bounded: bool, constrained: bool) -> str:
    """The method that SciPy would run, or "" for one of this library's."""
    if method is None:
        return "slsqp" if constrained else "l-bfgs-b" if bounded else "bfgs"
    name = method.lower() if isinstance(method, str) else ""
    if name in _OTHERS.split():
        warn(
            f"method={method!r} is not available. The default method is used instead.",
            OptimizeWarning,
        )
    return name if name in (*_STOOD_IN_FOR, *_OTHERS.split()) else ""


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of SciPy's that have a meaning here. None where one was not given."""

    method: str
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
    def of(cls, method: str, given: dict[str, Any]) -> "Options":
        """The options, with a warning for those that have no effect."""
        names = {field.name for field in dataclasses.fields(cls)} - {"method"}
        idle = {name for name in _PRINTING if given.get(name) in _OFF}
        idle |= {"workers"} if given.get("workers") in (None, 1) else set()
        if unknown := sorted(given.keys() - names - idle - set(_TUNING.get(method, "").split())):
            warn(
                f"Unknown solver options: {', '.join(unknown)}. They have no effect.",
                OptimizeWarning,
            )
        known = {name: given[name] for name in names if given.get(name) is not None}
        if method == "tnc":  # which spells the default as a negative tolerance
            known = {k: v for k, v in known.items() if k not in ("ftol", "gtol") or v >= 0}
        for name, value in known.items():
            if name in ("maxcor", "maxls"):
                checked_count(name, value, 1)
            elif name in ("eps", "finite_diff_rel_step") and not np.all(np.asarray(value) > 0):
                raise ValueError(f"{name} must be positive, not {value!r}.")
            elif not np.all(np.asarray(value) >= 0):
                raise ValueError(f"{name} must be zero or more, not {value!r}.")
        return cls(method, **{"gtol": known.get("tol")} | known)

    @property
    def scipy_gtol(self) -> float:
        """The projected gradient at which SciPy would stop."""
        default = _TRUST_CONSTR_GTOL if self.method == "trust-constr" else _GTOL
        return default if self.gtol is None else self.gtol

    @property
    def scipy_ftol(self) -> float:
        """The relative fall of f at which SciPy would stop."""
        return next(tol for tol in (self.ftol, self.tol, FTOL) if tol is not None)

    @property
    def iterations(self) -> float:
        """The most iterations."""
        return _MAXITER if self.maxiter is None else self.maxiter

    @property
    def memory(self) -> int:
        """The number of pairs in `hess_inv`."""
        return int(self.maxcor or _MAXCOR)

    @property
    def is_tnc(self) -> bool:
        """TNC's `maxfun` leaves out the calls for differences."""
        return self.method == "tnc"

    def given_step(self, x: np.ndarray) -> np.ndarray:
        """The user's step for the differences of each variable, or zero."""
        if self.eps is not None:
            return np.broadcast_to(self.eps, x.shape)
        share = 0 if self.finite_diff_rel_step is None else self.finite_diff_rel_step
        return np.multiply(share, np.maximum(1, np.abs(x)))


def check_unused(name: str, jac: Any, hess: Any, hessp: Any) -> None:
    """Warn about the arguments that have no effect, unless SciPy's method takes them."""
    for argument, value in (("hess", hess), ("hessp", hessp)):
        if value is not None and name != "trust-constr":
            warn(f"bx.scipy.minimize does not use Hessian information ({argument}).")
    if isinstance(jac, str) and jac not in ("2-point", "3-point"):
        warn(
            f"jac={jac!r} is not available. Differences of real values are used instead.",
            OptimizeWarning,
        )


def takes_constraints(method: Any, name: str) -> bool:
    """Whether the method honours constraints. One that does not says so, as in SciPy."""
    if name in _CONSTRAINED or method == "auto" or (not name and _own(method).takes_constraints):
        return True
    warn(f'Method {method} cannot handle constraints. Use method="SLSQP".')
    return False


def named_method(method: Any, options: Options) -> Method | None:
    """The method that the call asks for, or None if the choice is ours."""
    given = {"memory": options.maxcor, "max_search": options.maxls}
    given = {option: int(value) for option, value in given.items() if value is not None}
    if options.method:
        return METHODS["lbfgsb"](**given) if given else None
    if given:
        warn('maxcor and maxls have no effect unless the method is "L-BFGS-B".', OptimizeWarning)
    return _own(method)


def _own(method: Any) -> Method:
    return resolve(method, constrained=False)


def flat_box(bounds: Any, x: np.ndarray) -> Box:
    """The checked bounds, as two vectors. A sequence always holds `(low, high)` pairs."""
    if bounds is None or isinstance(bounds, Box):
        box = bounds or Box()
    elif hasattr(bounds, "lb"):
        box = Box(np.asarray(bounds.lb).tolist(), np.asarray(bounds.ub).tolist())
    else:
        box = Box.from_pairs([p if np.isscalar(p) else list(map(_end, p)) for p in bounds])
    try:
        with jax.enable_x64(True):
            (sides,) = leaf_bounds(box, x)
    except ValueError as error:  # with SciPy's words too, since programs match on them
        if "broadcast" in str(error):
            words = "The number of bounds is not compatible with the length of `x0`."
        elif "lower <= upper" in str(error):
            words = "An upper bound is less than the corresponding lower bound."
        else:
            raise
        raise ValueError(f"{words} {error}") from None
    assert sides is not None
    return Box(*(np.array(np.broadcast_to(side, x.shape)) for side in (sides.lower, sides.upper)))


def _end(end: Any) -> float | None:
    return None if end is None else np.asarray(end, float).item()
