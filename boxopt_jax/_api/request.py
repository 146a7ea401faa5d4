"""Checks what the user gave, and translates it for the engine."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._compat import meshes
from boxopt_jax._core.advice import warn
from boxopt_jax._core.box import as_box, leaf_bounds
from boxopt_jax._core.extras import import_extra
from boxopt_jax._core.functions import NO_LIMIT, RELATIONS, Functions, Inputs, kind
from boxopt_jax._core.layout import Layout, as_parameters
from boxopt_jax._core.objective import Objective
from boxopt_jax._core.problem import Limits
from boxopt_jax._core.run import Method
from boxopt_jax._engine.loop import Plan
from boxopt_jax._engine.observers import Observer
from boxopt_jax._methods import planned_work, resolve
from boxopt_jax._tracing.leaves import PyTree, is_numeric, is_traced, is_whole

# Far past any use. More would fill the memory before the first answer.
_MOST_STARTS, _MOST_HISTORY = 10**6, 10**8
# The default caps are a + b·n. The first begins at the 15,000 iterations of SciPy's L-BFGS-B, and
# the second leaves each of those a few evaluations.
_MAX_ITER, _MAX_EVALS = (15_000, 10), (50_000, 100)


@dataclasses.dataclass(frozen=True, eq=False)
class Request(Functions):
    """The functions with the options that all entry points share, checked."""

    method: str | Method = "auto"
    tol: Any = None
    max_iter: Any = None
    max_evals: Any = None
    history: int = 0
    callback: Callable[..., Any] | None = None
    lanes: int | None = None
    starts: int = 1

    @classmethod
    def of(cls, fun: Callable[..., Any], arguments: Mapping[str, Any]) -> "Request":
        """With those of an entry point's `arguments` that are such options."""
        names = {field.name for field in dataclasses.fields(cls)} & arguments.keys()
        return cls(fun, **{name: arguments[name] for name in names - {"fun"}})

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be a function of (x, *args), not a {kind(self.fun)}.")
        for name, (relation, _) in RELATIONS.items():
            if (given := getattr(self, name)) is not None and not callable(given):
                raise TypeError(
                    f"{name} must be a function of (x, *args) that returns values which must be "
                    f"{relation} 0, not a {kind(given)}."
                )
        if self.ad_mode not in ("reverse", "forward"):
            raise ValueError(f'ad_mode must be "reverse" or "forward", not {self.ad_mode!r}.')
        for name in ("tol", "max_iter", "max_evals"):
            _check_limit(name, getattr(self, name))

    @property
    def constrained(self) -> bool:
        """Whether there are constraints besides the box."""
        return self.constraints is not None or self.equalities is not None

    def plan(self, progress: bool = False) -> Plan:
        """The options that are fixed at compile time. `progress` shows the iterations."""
        callback = self.callback
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of a Result, not a {kind(callback)}.")
        if progress:
            import_extra("tqdm.auto", "progress")
        if callback is not None and type(callback).__hash__ is None:
            callback = functools.partial(callback)
        return Plan(
            resolve(self.method, self.constrained),
            checked_count("history", self.history, 0, _MOST_HISTORY),
            Observer(callback, bool(progress)) if callback is not None or progress else None,
            None if self.lanes is None else checked_count("lanes", self.lanes, 1),
            checked_count("starts", self.starts, 1, _MOST_STARTS),
        )

    def translate(
        self, x0: PyTree, args: Any, bounds: Any, warns: bool = True
    ) -> tuple[Objective, Inputs, list[Any]]:
        """The objective, the problem's arrays, and the arrays of `x0` that pass through."""
        x0 = as_parameters(x0)
        layout, floats, others = Layout.of(x0)
        if warns and not layout.size and (names := whole_leaves(x0)):
            warn(f"There is nothing to move: {names} hold whole numbers, which pass through.")
        sides = [side for side in leaf_bounds(as_box(bounds, x0), x0) if side is not None]
        limits = self.limits(layout.size)
        objective, parameters = self.trace(
            layout, others, args, meshes.Placement.of(floats, sides, limits)
        )
        return objective, Inputs(floats, sides, parameters, limits), others

    def limits(self, size: int) -> Limits:
        """The tolerance and the caps, for this many variables."""
        caps = [self.max_iter, self.max_evals]
        if all(cap is None for cap in caps):
            work = planned_work(resolve(self.method, self.constrained), size)
            caps = [_MAX_ITER[0] + _MAX_ITER[1] * size, _MAX_EVALS[0] + _MAX_EVALS[1] * size + work]
        caps = [NO_LIMIT if cap is None else cap for cap in caps]
        caps = [cap if is_traced(cap) else np.int32(min(float(cap), NO_LIMIT)) for cap in caps]
        tol: Any = self.tol if self.tol is None or is_traced(self.tol) else float(self.tol)
        return Limits(tol, *caps)


def _check_limit(name: str, value: Any) -> None:
    if value is None:
        return
    if not is_numeric(value) or np.ndim(value) != 0 or jnp.iscomplexobj(value):
        raise TypeError(
            f"{name} must be one real number or None, not {value!r}. To vary it over a batch, "
            "map it with jax.vmap."
        )
    if not is_traced(value) and not value >= 0:
        raise ValueError(f"{name} must be zero or more, not {value}. Use None for the default.")


def whole_leaves(x: PyTree) -> str:
    """The names of those that hold whole numbers."""
    paths = (path for path, leaf in jax.tree.leaves_with_path(x) if is_whole(leaf))
    return ", ".join("x0" + jax.tree_util.keystr(path) for path in paths)


def checked_count(name: str, value: Any, least: int, most: int = NO_LIMIT) -> int:
    """An option that must be a whole number known at compile time."""
    try:
        count = operator.index(value)
    except TypeError:
        count = least - 1
    if count < least or value is True:
        raise ValueError(f"{name} must be a Python integer of at least {least}, not {value!r}.")
    if count > most:
        raise ValueError(f"{name} is {count:,}, and may be at most {most:,}.")
    return count
