"""The user's functions, in each of their forms, traced to one `Objective` with its arrays."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._compat import meshes
from boxopt_jax._core.box import Sides
from boxopt_jax._core.layout import Layout
from boxopt_jax._core.objective import Objective, Parameters
from boxopt_jax._core.problem import FlatBox, Limits, Problem
from boxopt_jax._tracing.leaves import PyTree, is_float, is_numeric
from boxopt_jax._tracing.program import Program, trace, trace_all

NO_LIMIT = 2**30  # leaves room in an int32 for what one step adds
RELATIONS = {"constraints": (">=", "a >= b"), "equalities": ("==", "a == b")}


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
            *(jnp.clip(cap, 0, NO_LIMIT).astype(jnp.int32) for cap in caps),
        )
        return Problem(objective, self.parameters, box, limits), flat(self.floats)

    def plain(self, objective: Objective) -> "Inputs":
        """The inputs with no mesh in their types. The programs see to their own parameters."""
        own = objective.program.placement.vary((self.floats, self.bounds, self.limits))
        return meshes.plain(Inputs(own[0], own[1], self.parameters, own[2]))


@dataclasses.dataclass(frozen=True, eq=False)
class Functions:
    """The objective and the constraints, with what is known of their form."""

    fun: Callable[..., Any]
    constraints: Callable[..., Any] | None = None
    equalities: Callable[..., Any] | None = None
    has_aux: bool = False
    value_and_grad: bool = False
    has_squares: bool = False  # whether `fun` returns its usual output and `Squares`, as a pair
    ad_mode: str = "reverse"

    def trace(
        self, layout: Layout, others: list[Any], args: Any, place: meshes.Placement | None = None
    ) -> tuple[Objective, Parameters]:
        """The functions as programs, and every array that they read."""
        # As in SciPy, anything but a plain tuple is a single argument.
        arguments = (others, args if type(args) is tuple else (args,))
        options = (layout, bool(self.has_aux), bool(self.value_and_grad), self.has_squares)

        def traces(shapes: list[Any]) -> Iterator[tuple[Program | None, list[Any]]]:
            yield trace(_call_objective, self.fun, shapes, arguments, options)
            for name in RELATIONS:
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


@functools.lru_cache(maxsize=128)
def _shared(objective: Objective) -> Objective:
    """The first of equal objectives, which has already worked out its derivatives."""
    return objective


def _type_of(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def kind(value: Any) -> str:
    """Its type, for a message."""
    return type(value).__name__


def pair(output: Any, flag: str, form: str, name: str = "fun") -> Sequence[Any]:
    """The output of a function, which this flag says is a pair."""
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {flag}=True, {name} must return {form}, not a {kind(output)}.")
    return output


def _call_objective(fun: Callable[..., Any], floats: Any, arguments: Any, options: Any) -> Any:
    """(value, aux, gradient leaves, squares), whichever of its forms `fun` has."""
    (others, args), (layout, has_aux, value_and_grad, has_squares) = arguments, options
    value, aux, gradient = fun(layout.tree(floats, others), *args), None, None
    value, squares = value if has_squares else (value, None)
    if value_and_grad:
        form = "((value, aux), gradient)" if has_aux else "(value, gradient)"
        value, gradient = pair(value, "value_and_grad", form)
        gradient = gradient_leaves(gradient, layout)
    if has_aux:
        value, aux = pair(value, "has_aux", "(value, aux)")
    if not is_numeric(value):
        raise TypeError(
            f"fun must return a real scalar, not a {kind(value)}. For (value, aux) pass "
            "has_aux=True, and for (value, gradient) pass value_and_grad=True."
        )
    if np.shape(value) != () or jnp.iscomplexobj(value):
        raise TypeError(
            f"fun must return a real scalar, not {jnp.result_type(value)} of shape "
            f"{np.shape(value)}. Reduce it to one real number, for example with jnp.sum."
        )
    return jnp.asarray(value), aux, gradient, squares


def gradient_leaves(gradient: PyTree, layout: Layout) -> list[Any]:
    """The user's own gradient, checked, for each float leaf."""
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
        relation, example = RELATIONS[name]
        raise TypeError(
            f"{name} must return real values that are to be {relation} 0, as an array or a pytree "
            f"of them. Write a comparison {example} as a - b."
        )
    if isinstance(values, list) and all(np.ndim(leaf) == 0 for leaf in leaves):
        return jnp.asarray(leaves)
    return values
