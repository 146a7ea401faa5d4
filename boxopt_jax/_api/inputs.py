"""Checks what the user gave, and translates it for the engine."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._api.advice import warn
from boxopt_jax._core.box import Sides, as_box, leaf_bounds
from boxopt_jax._core.extras import import_extra
from boxopt_jax._core.layout import Layout, as_parameters
from boxopt_jax._core.objective import Objective, Parameters
from boxopt_jax._core.problem import FlatBox, Limits, Problem
from boxopt_jax._core.run import Method
from boxopt_jax._engine.loop import Plan
from boxopt_jax._engine.observers import Observer
from boxopt_jax._methods import planned_work, resolve
from boxopt_jax._tracing import meshes
from boxopt_jax._tracing.leaves import PyTree, is_float, is_numeric, is_traced, is_whole
from boxopt_jax._tracing.program import Program, trace, trace_all

_NO_LIMIT = 2**30  # leaves room in an int32 for what one step adds
# Far past any use. More would fill the memory before the first answer.
_MOST_STARTS, _MOST_HISTORY = 10**6, 10**8
_RELATIONS = {"constraints": (">=", "a >= b"), "equalities": ("==", "a == b")}


class Inputs(NamedTuple):
    """The arrays of one problem, still leaf by leaf, so that flattening is part of the solve."""

    floats: list[Any]
    bounds: list[Sides]
    parameters: Parameters
    limits: Limits

    def flatten(self, objective: Objective) -> tuple[Problem, Array]:
        """The problem and its start."""
        flat = functools.partial(objective.layout.flatten, dtype=objective.dtype)
        box = FlatBox(flat([b.lower for b in self.bounds]), flat([b.upper for b in self.bounds]))
        tol, *caps = self.limits
        limits = Limits(
            None if tol is None else jnp.asarray(tol, objective.dtype),
            *(jnp.clip(cap, 0, _NO_LIMIT).astype(jnp.int32) for cap in caps),
        )
        return Problem(objective, self.parameters, box, limits), flat(self.floats)

    def plain(self, objective: Objective) -> "Inputs":
        """The inputs with no mesh in their types. The programs see to their own parameters."""
        own = objective.program.placement.vary((self.floats, self.bounds, self.limits))
        return meshes.plain(Inputs(own[0], own[1], self.parameters, own[2]))


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The user's functions and options, checked."""

    fun: Callable[..., Any]
    constraints: Callable[..., Any] | None
    has_aux: bool
    value_and_grad: bool
    ad_mode: str
    tol: Any
    max_iter: Any
    max_evals: Any
    has_squares: bool = False  # whether `fun` returns its usual output and `Squares`, as a pair
    equalities: Callable[..., Any] | None = None
    method: str | Method = "auto"  # on which the default caps depend

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be a function of (x, *args), not a {_kind(self.fun)}.")
        for name, (relation, _) in _RELATIONS.items():
            if (given := getattr(self, name)) is not None and not callable(given):
                raise TypeError(
                    f"{name} must be a function of (x, *args) that returns values which must be "
                    f"{relation} 0, not a {_kind(given)}."
                )
        if self.ad_mode not in ("reverse", "forward"):
            raise ValueError(f'ad_mode must be "reverse" or "forward", not {self.ad_mode!r}.')
        for name in ("tol", "max_iter", "max_evals"):
            _check_limit(name, getattr(self, name))

    @property
    def constrained(self) -> bool:
        """Whether there are constraints besides the box."""
        return self.constraints is not None or self.equalities is not None

    def translate(self, x0: PyTree, args: Any, bounds: Any) -> tuple[Objective, Inputs, list[Any]]:
        """The objective, the problem's arrays, and the arrays of `x0` that pass through."""
        x0 = as_parameters(x0)
        layout, floats, others = Layout.of(x0)
        if not layout.size and (names := whole_leaves(x0)):
            warn(f"There is nothing to move: {names} hold whole numbers, which pass through.")
        sides = [side for side in leaf_bounds(as_box(bounds, x0), x0) if side is not None]
        limits = self.limits(layout.size)
        objective, parameters = self.trace(
            layout, others, args, meshes.Placement.of(floats, sides, limits)
        )
        return objective, Inputs(floats, sides, parameters, limits), others

    def trace(
        self, layout: Layout, others: list[Any], args: Any, place: meshes.Placement | None = None
    ) -> tuple[Objective, Parameters]:
        """The functions as programs, and every array that they read."""
        # As in SciPy, anything but a plain tuple is a single argument.
        arguments = (others, args if type(args) is tuple else (args,))
        options = (layout, bool(self.has_aux), bool(self.value_and_grad), self.has_squares)

        def traces(shapes: list[Any]) -> Iterator[tuple[Program | None, list[Any]]]:
            yield trace(_call_objective, self.fun, shapes, arguments, options)
            for name in _RELATIONS:
                if (fun := getattr(self, name)) is None:
                    yield None, []
                else:
                    yield trace(_call_constraints, fun, shapes, arguments, (layout, name))

        place = place or meshes.Placement.of()
        programs, (own, *theirs) = trace_all(traces, layout.shapes, layout.dtypes, place)
        program, constraints = programs[0], programs[1:]
        dtypes = [d for d in (*layout.dtypes, program.shapes[0].dtype) if d.kind == "f"]
        types = tuple(tuple(map(_type_of, leaves)) for leaves in (own, *theirs))
        dtype = np.result_type(np.float32, *dtypes)
        objective = Objective(program, constraints, layout, dtype, self.ad_mode == "forward", types)
        return _shared(objective), Parameters(own, *theirs)

    def limits(self, size: int) -> Limits:
        """The tolerance and the caps, for this many variables."""
        caps = [self.max_iter, self.max_evals]
        if all(cap is None for cap in caps):
            work = planned_work(resolve(self.method, self.constrained), size)
            caps = [15_000 + 10 * size, 50_000 + 100 * size + work]
        caps = [_NO_LIMIT if cap is None else cap for cap in caps]
        caps = [cap if is_traced(cap) else np.int32(min(float(cap), _NO_LIMIT)) for cap in caps]
        tol: Any = self.tol if self.tol is None or is_traced(self.tol) else float(self.tol)
        return Limits(tol, *caps)


@functools.lru_cache(maxsize=128)
def _shared(objective: Objective) -> Objective:
    """The first of equal objectives, which has already worked out its derivatives."""
    return objective


def _type_of(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _kind(value: Any) -> str:
    return type(value).__name__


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


def checked_count(name: str, value: Any, least: int, most: int = _NO_LIMIT) -> int:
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


def make_plan(
    method: str | Method,
    constrained: bool,
    history: int,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    lanes: int | None = None,
    starts: int = 1,
) -> Plan:
    """The checked options that are fixed at compile time."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of a Result, not a {_kind(callback)}.")
    if progress:
        import_extra("tqdm.auto", "progress")
    if callback is not None and type(callback).__hash__ is None:
        callback = functools.partial(callback)
    return Plan(
        resolve(method, constrained),
        checked_count("history", history, 0, _MOST_HISTORY),
        Observer(callback, bool(progress)) if callback is not None or progress else None,
        None if lanes is None else checked_count("lanes", lanes, 1),
        checked_count("starts", starts, 1, _MOST_STARTS),
    )


def _pair(output: Any, flag: str, form: str) -> Sequence[Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {flag}=True, fun must return {form}, not a {_kind(output)}.")
    return output


def _call_objective(fun: Callable[..., Any], floats: Any, arguments: Any, options: Any) -> Any:
    """(value, aux, gradient leaves, squares), whichever of its forms `fun` has."""
    (others, args), (layout, has_aux, value_and_grad, has_squares) = arguments, options
    value, aux, gradient = fun(layout.tree(floats, others), *args), None, None
    value, squares = value if has_squares else (value, None)
    if value_and_grad:
        form = "((value, aux), gradient)" if has_aux else "(value, gradient)"
        value, gradient = _pair(value, "value_and_grad", form)
        gradient = _gradient_leaves(gradient, layout)
    if has_aux:
        value, aux = _pair(value, "has_aux", "(value, aux)")
    if not is_numeric(value):
        raise TypeError(
            f"fun must return a real scalar, not a {_kind(value)}. For (value, aux) pass "
            "has_aux=True, and for (value, gradient) pass value_and_grad=True."
        )
    if np.shape(value) != () or jnp.iscomplexobj(value):
        raise TypeError(
            f"fun must return a real scalar, not {jnp.result_type(value)} of shape "
            f"{np.shape(value)}. Reduce it to one real number, for example with jnp.sum."
        )
    return jnp.asarray(value), aux, gradient, squares


def _gradient_leaves(gradient: PyTree, layout: Layout) -> list[Any]:
    if isinstance(gradient, list | tuple) and layout.skeleton.treedef.num_nodes == 1:
        gradient = jnp.asarray(gradient)
    expected = layout.float_tree(list(map(np.empty, [()] * len(layout.shapes))))
    given = dict(jax.tree.leaves_with_path(gradient))
    leaves = []
    for (path, _), shape in zip(jax.tree.leaves_with_path(expected), layout.shapes, strict=True):
        if path not in given or np.shape(given[path]) != shape:
            found = f"has shape {np.shape(given[path])}" if path in given else "is missing"
            raise ValueError(
                f"With value_and_grad=True, the gradient must be shaped like x0, but the entry for "
                f"x0{jax.tree_util.keystr(path)} of shape {shape} {found}."
            )
        leaves.append(given[path])
    return leaves


def _call_constraints(fun: Callable[..., Any], floats: Any, arguments: Any, options: Any) -> Any:
    layout, name = options
    values = fun(layout.tree(floats, arguments[0]), *arguments[1])
    leaves = jax.tree.leaves(values)
    if values is None or not all(is_float(leaf) or type(leaf) is int for leaf in leaves):
        relation, example = _RELATIONS[name]
        raise TypeError(
            f"{name} must return real values that are to be {relation} 0, as an array or a pytree "
            f"of them. Write a comparison {example} as a - b."
        )
    if isinstance(values, list) and all(np.ndim(leaf) == 0 for leaf in leaves):
        return jnp.asarray(leaves)
    return values
