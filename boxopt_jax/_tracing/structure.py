"""What a jaxpr shows about a computation before it is ever run, and changes to one."""

import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

# The degree of their output is the largest among the operands that are floats.
LINEAR = frozenset({
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dynamic_slice", "dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape",
    "rev", "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "stop_gradient", "sub",
    "tile", "transpose", "unstack", "cast_mesh_type", "pvary",
})  # fmt: skip
_PRODUCTS = frozenset({"conv_general_dilated", "dot_general", "mul"})
LONG_LOOP = 1000  # the trips assumed for a loop in a model, such as that of an ODE solver
_LARGE = 32  # rows and columns of a matrix that is more than a small block
_NEARLY_SQUARE = 8  # a matrix of differences loses a row for each order
_JAX = os.path.join(jax.__path__[0], "")  # a user's function may have the name of one of JAX's


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def operation(eqn: Any) -> str:
    """The name of its primitive, or of the function with a custom derivative that it calls."""
    source = _custom_source(eqn)
    return source.func_name if source else eqn.primitive.name


def special_function(eqn: Any) -> str:
    """Which of JAX's own functions with a custom derivative it calls. Empty if none."""
    source = _custom_source(eqn)
    return source.func_name if source and (source.func_filename or "").startswith(_JAX) else ""


def _custom_source(eqn: Any) -> Any:
    is_custom = eqn.primitive.name == "custom_jvp_call"
    return eqn.params["call_jaxpr"].jaxpr.debug_info if is_custom else None


def rewrite(
    jaxpr: Any, change: Callable[[Any], Any], then: Callable[[Any], Any] = lambda jaxpr: jaxpr
) -> Any:
    """The jaxpr with `change(equation)` in place of every equation, at any depth.

    `then` may change each jaxpr as a whole, the inner ones first.
    """
    inner = functools.partial(rewrite, change=change, then=then)
    return then(jaxpr.replace(eqns=[change(within(eqn, inner)) for eqn in jaxpr.eqns]))


def rewrite_where(jaxpr: Any, holds: Callable[[Any], bool], change: Callable[[Any], Any]) -> Any:
    """`rewrite`, for the equations of which this holds. Without any, the same object."""
    if not any(map(holds, equations(jaxpr))):
        return jaxpr
    return rewrite(jaxpr, lambda eqn: change(eqn) if holds(eqn) else eqn)


def within(eqn: Any, change: Callable[[Any], Any]) -> Any:
    """The equation with `change(jaxpr)` in place of each jaxpr that it holds."""

    def inside(item: Any) -> Any:
        if hasattr(item, "map_jaxpr"):
            return item.map_jaxpr(change)
        if hasattr(item, "eqns"):
            return change(item)
        if hasattr(item, "_make"):  # a named tuple, as of `custom_linear_solve`
            return item._make(map(inside, item))
        return tuple(map(inside, item)) if type(item) is tuple else item

    if not any(True for _ in core.jaxprs_in_params(eqn.params)):
        return eqn
    return eqn.replace(params={name: inside(item) for name, item in eqn.params.items()})


def with_inputs(jaxpr: Any, inputs: Any, eqns: Any = None, outputs: Any = None) -> Any:
    """The jaxpr with these inputs and no constants, and other equations or outputs if given."""
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    outputs = jaxpr.outvars if outputs is None else outputs
    return core.Jaxpr(
        [], inputs, outputs, jaxpr.eqns if eqns is None else eqns, jaxpr.effects, names
    )


def alone(jaxpr: Any, eqn: Any) -> Any:
    """One equation of the jaxpr, as a jaxpr of all its operands."""
    inputs = [core.Var(atom.aval) for atom in eqn.invars]
    return with_inputs(jaxpr, inputs, [eqn.replace(invars=inputs)], eqn.outvars)


def replace(eqn: Any, function: Callable[..., Any]) -> Any:
    """An equation with the same operands and results, which calls `function`."""
    with jax.disable_jit(False):  # or there would be no call
        (call,) = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in eqn.invars)).jaxpr.eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def interpret(
    closed: Any, inputs: Sequence[Any], apply: Callable[[Any, list[Any]], Any], consts: Any = None
) -> list:
    """The outputs, where `apply(equation, operands)` gives each equation's, inside `jit` too."""
    jaxpr, consts = closed.jaxpr, closed.consts if consts is None else consts
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        operands, is_jit = list(map(read, eqn.invars)), eqn.primitive.name == "jit"
        results = (
            interpret(eqn.params["jaxpr"], operands, apply) if is_jit else apply(eqn, operands)
        )
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def inlined(closed: Any) -> Any:
    """The same computation with no `jit` at its top level."""

    def apply(eqn: Any, operands: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(alone(closed.jaxpr, eqn), [], *operands)

    return jax.make_jaxpr(lambda *inputs: interpret(closed, inputs, apply))(*closed.in_avals)


def footprint(jaxpr: Any) -> int:
    """The number of elements in the largest array that is computed."""
    shapes = (getattr(v.aval, "shape", ()) for eqn in equations(jaxpr) for v in eqn.outvars)
    return max(map(math.prod, shapes), default=1)


def elements(eqn: Any) -> int:
    """About how many an operation computes."""
    if eqn.primitive.name == "dot_general":
        return multiplications(eqn)
    atoms = eqn.invars if eqn.primitive.name.startswith("reduce") else eqn.outvars
    return sum(math.prod(getattr(atom.aval, "shape", ())) for atom in atoms)


def work(jaxpr: Any, trips: float, price: Callable[[Any], float] = elements) -> float:
    """The total `price` of its operations, if a loop of unknown length takes so many `trips`."""
    total = 0.0
    for eqn in jaxpr.eqns:
        name, inner = eqn.primitive.name, list(core.jaxprs_in_params(eqn.params))
        if inner and not name.startswith(("reduce", "scatter")):
            repeats = trips if name == "while" else eqn.params.get("length", 1)
            total += repeats * sum(work(own, trips, price) for own in inner)
        else:
            total += price(eqn)
    return total


def multiplications(eqn: Any) -> int:
    """Those of a `dot_general`, and none for any other operation."""
    if eqn.primitive.name != "dot_general":
        return 0
    (summed, _), _ = eqn.params["dimension_numbers"]
    return eqn.outvars[0].aval.size * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)


def has_dense_product(jaxpr: Any) -> bool:
    """Whether it multiplies by a large matrix that is far from square, as a regression does.

    One that is nearly square may be a matrix of differences, stored with its zeros.
    """

    def is_dense(atom: Any, summed: Sequence[int], batch: Sequence[int]) -> bool:
        inner, outer = (math.prod(atom.aval.shape[i] for i in axes) for axes in (summed, batch))
        own = atom.aval.size // max(1, inner * outer)
        return min(inner, own) >= _LARGE and abs(inner - own) > _NEARLY_SQUARE

    products = (eqn for eqn in equations(jaxpr) if eqn.primitive.name == "dot_general")
    return any(any(map(is_dense, e.invars, *e.params["dimension_numbers"])) for e in products)


def arrangements(jaxpr: Any, size: int) -> list[tuple[int, ...]]:
    """The shapes that it gives to flat vectors of this size, in the order of their use."""
    reshapes = (eqn for eqn in equations(jaxpr) if eqn.primitive.name == "reshape")
    return [e.outvars[0].aval.shape for e in reshapes if e.invars[0].aval.shape == (size,)]


def calls_python(jaxpr: Any) -> bool:
    """Whether it holds a callback, besides those that only raise Equinox's run-time errors."""
    calls = (e.params.get("callback") for e in equations(jaxpr) if "callback" in e.primitive.name)
    modules = (getattr(getattr(call, "callback_func", None), "__module__", None) for call in calls)
    return any(module != "equinox._errors" for module in modules)


def can_run(closed: Any) -> bool:
    """False for the forward derivative of a `custom_vjp`, which JAX traces but cannot compile."""
    return all(eqn.primitive.name != "custom_lin" for eqn in equations(closed.jaxpr))


def is_affine(closed: Any) -> bool:
    """Whether the first output is visibly affine in the first input."""
    jaxpr = closed.jaxpr
    inputs = [1] + [0] * (len(jaxpr.invars) - 1)
    return not jaxpr.effects and degrees(jaxpr, inputs)[0] <= 1


def degrees(jaxpr: Any, inputs: Sequence[float]) -> list[float]:
    """Upper bounds on each output's polynomial degree, from the inputs'. Infinite if unknown."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> float:
        return 0 if isinstance(atom, core.Literal) else known.get(atom, 0)

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if eqn.primitive.name == "jit":
            results = degrees(eqn.params["jaxpr"].jaxpr, operands)
        else:
            results = [_degree(eqn, operands)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _degree(eqn: Any, operands: list[float]) -> float:
    name = eqn.primitive.name
    if not any(operands):
        return 0
    if not all(getattr(v.aval, "dtype", None) in ("float32", "float64") for v in eqn.outvars):
        return math.inf
    if name in LINEAR or (name == "div" and operands[1] == 0):
        return max(operands)
    if name in _PRODUCTS:
        return sum(operands)
    if name == "square":
        return 2 * operands[0]
    if name == "integer_pow" and eqn.params["y"] > 0:
        return eqn.params["y"] * operands[0]
    return math.inf
