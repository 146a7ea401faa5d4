"""A user's function as a jaxpr, by which its compiled solver is found.

Every call traces the function anew, since nothing else shows all that it reads. Tracing makes each
array that it closes over an explicit input. That is what lets new data reuse the compiled code, the
scheduler batch a closure, and the implicit derivative differentiate by one.
"""

import contextvars
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from boxopt_jax._compat import meshes
from boxopt_jax._compat.traces import is_under_jit
from boxopt_jax._tracing import (
    branches,
    gamma,
    indices,
    lapack,
    literals,
    loops,
    overflow,
    polynomials,
    powers,
    products,
    scatters,
    structure,
    zeros,
)
from boxopt_jax._tracing.fingerprint import fingerprint
from boxopt_jax._tracing.leaves import PyTree, Skeleton, is_array, is_numeric, native, split

# Inside a trace of ours: whether the user's own call is under `jit`.
_user_compiles: contextvars.ContextVar[bool | None] = contextvars.ContextVar("jit", default=None)


class Program:
    """A traced function of arrays. Two are equal if they compute in the same way."""

    def __init__(
        self, jaxpr: Any, counts: tuple[int, int, int, int], outputs: Skeleton, shapes: Any
    ) -> None:
        self.jaxpr = _owning(jaxpr)  # of the constants, inputs, arguments and lifted numbers
        # The parameters begin with the vectors of lifted numbers, and the constants follow.
        self._n_vectors, self._n_constants, n_inputs, self._n_operands = counts
        self._variables = self.jaxpr.invars[self._n_constants :][:n_inputs]
        self._outputs = outputs
        self.shapes = outputs.fill(shapes)  # the output, with a shape and dtype for each array
        self.overrun: tuple[int, tuple[int, ...]] | None = None  # an index beyond an input's end
        # Under other settings the same equations draw other random numbers, and what is derived
        # from them has other dtypes.
        modes = jax.threefry_partitionable.value, jax.enable_x64.value
        self._key = (fingerprint(jaxpr), counts, outputs, modes)
        self._hash = hash(self._key)

    def __call__(self, inputs: Sequence[Any], parameters: Sequence[Any]) -> PyTree:
        first, last = self._n_vectors, self._n_vectors + self._n_constants
        operands = [*parameters[first:last], *inputs, *parameters[last:]]
        numbers = literals.unpack(parameters[:first])
        return self._outputs.fill(meshes.evaluate(self._safe, *operands, *numbers))

    @property
    def reads(self) -> list[bool]:
        """For each input, whether any equation takes it."""
        atoms = [*(a for eqn in self.jaxpr.eqns for a in eqn.invars), *self.jaxpr.outvars]
        read = {atom for atom in atoms if isinstance(atom, core.Var)}
        return [own in read for own in self._variables]

    @property
    def last_argument(self) -> Any:
        """The variable of the last array among the arguments."""
        return self.jaxpr.invars[self._n_constants + self._n_operands - 1]

    @functools.cached_property
    def placement(self) -> meshes.Placement:
        return meshes.placement(self.jaxpr)

    @functools.cached_property
    def _safe(self) -> Any:
        jaxpr = polynomials.written_out(scatters.as_selects(self.jaxpr))
        jaxpr = zeros.guard(gamma.quickened(jaxpr), self._variables)
        jaxpr = branches.guard(overflow.guard(jaxpr, self._variables))
        jaxpr = products.vector_first(powers.quickened(jaxpr, self._variables))
        return lapack.guard(loops.rolled(jaxpr) if self.placement.mesh.empty else jaxpr)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


def trace(
    call: Callable[..., PyTree],
    fun: Callable[..., Any],
    inputs: Sequence[jax.ShapeDtypeStruct],
    arguments: PyTree,
    options: Hashable,
) -> tuple[Program, list[Any]]:
    """Trace `call(fun, inputs, arguments, options)`.

    Returns the program and its parameters: the arrays of the closure and of `arguments`. A Python
    integer stays one. A Python float is traced, unless the function needs its value.
    """
    is_pytree = not jax.tree_util.all_leaves([fun])  # such as an Equinox module
    given = (fun if is_pytree else None, arguments)

    def attempt(leaves: list[Any], skeleton: Skeleton) -> tuple[Program, list[Any]]:
        def flat(inputs: Any, leaves: Any) -> PyTree:
            module, arguments = skeleton.fill(leaves)
            return call(module if is_pytree else fun, inputs, arguments, options)

        leaves = list(map(native, leaves))
        program, constants = make_program(flat, list(inputs), leaves)
        return program, [*constants, *leaves]

    leaves, skeleton = split(
        given, lambda leaf: is_array(leaf) or isinstance(leaf, float | complex)
    )
    try:
        return attempt(leaves, skeleton)
    except (TypeError, IndexError, ValueError):
        if all(map(is_array, leaves)):
            raise
    return attempt(*split(given))


def trace_all(
    traces: Callable[[list[Any]], Iterable[tuple[Program | None, list[Any]]]],
    shapes: Sequence[tuple[int, ...]],
    dtypes: Sequence[Any],
    place: meshes.Placement,
) -> tuple[Any, Any]:
    """The programs of one problem and their parameters, from `traces(types of the variables)`.

    The variables are placed like all else of the problem, which only a trace shows in full. If they
    were taken as shared inside `shard_map`, JAX would sum their gradient over the devices.
    """
    with place.in_force():
        programs, parameters = zip(*traces(list(map(place.type, shapes, dtypes))), strict=True)
    found = place.union(*(program.placement for program in programs if program))
    return (programs, parameters) if found == place else trace_all(traces, shapes, dtypes, found)


def make_program(flat: Callable[..., PyTree], *inputs: Any) -> tuple[Program, list[Any]]:
    """Trace `flat(*inputs)`. Returns the program and the arrays that it closes over."""
    skeletons = []

    def arrays(*inputs: Any) -> list[Any]:
        leaves, skeleton = split(flat(*inputs), is_numeric)
        skeletons.append(skeleton)
        return leaves

    compiles = _user_compiles.get()
    compiles = is_under_jit() if compiles is None else compiles
    token = _user_compiles.set(compiles)
    try:
        closed, shapes = jax.make_jaxpr(arrays, return_shape=True)(*inputs)
    finally:
        _user_compiles.reset(token)
    # In newer JAX a jaxpr holds its constants, and a kept program must not hold tracers.
    jaxpr = structure.with_inputs(closed.jaxpr, [*closed.jaxpr.constvars, *closed.jaxpr.invars])
    n_inputs = len(jax.tree.leaves(inputs[:1]))
    vectors: list[Any] = []
    if not compiles:  # under `jit` the numbers cannot change, and XLA gains by knowing them
        jaxpr, vectors = literals.lift(jaxpr, closed.jaxpr.invars[:n_inputs])
    counts = len(vectors), len(closed.consts), n_inputs, len(closed.jaxpr.invars)
    program = Program(jaxpr, counts, skeletons[0], shapes)
    program.overrun = indices.overrun(closed.jaxpr, closed.jaxpr.invars[:n_inputs])
    return program, [*vectors, *map(_own, closed.consts)]


def _own(constant: Any) -> Any:
    """A copy of a NumPy constant.

    While its wrapper of one lives, JAX reuses that, even after a change in place or of precision.
    """
    keep = isinstance(constant, jax.Array) or jax.typeof(constant).weak_type
    return constant if keep else np.array(constant)


def _owning(jaxpr: Any) -> Any:
    """The jaxpr with copies of the NumPy constants that its jitted functions close over."""

    def borrows(eqn: Any) -> bool:
        constants = getattr(eqn.params.get("jaxpr"), "consts", ())
        return not all(isinstance(constant, jax.Array) for constant in constants)

    def copy(eqn: Any) -> Any:
        inner = eqn.params["jaxpr"]
        inner = inner.replace(jaxpr=inner.jaxpr, consts=list(map(_own, inner.consts)))
        return eqn.replace(params={**eqn.params, "jaxpr": inner})

    return structure.rewrite_where(jaxpr, borrows, copy)
