"""Keeps meshes out of the types that the solver works with.

On a mesh, an array's type says how it is sharded, or inside `shard_map` along which axes it
varies, and a loop must keep the types that it began with. The solver is written for plain types.
So values are cast where they enter and leave it, and around each call of a user's function, which
expects the types that it was traced with. A cast changes no value and moves no data.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.extend import core
from jax.sharding import (
    AbstractMesh,
    ManualAxisType,
    NamedSharding,
    PartitionSpec,
    get_abstract_mesh,
)

from boxopt_jax._compat import internals

PyTree = Any
Axes = frozenset[str]

_cast = core.Primitive("cast_mesh_type")


class Placement(NamedTuple):
    """Where a problem lives."""

    mesh: AbstractMesh  # empty if there is none
    varying: Axes  # the axes of a `shard_map` along which each device has a problem of its own

    @classmethod
    def of(cls, *trees: PyTree) -> "Placement":
        """From the mesh in force, and from these JAX arrays or their types."""
        found = _types(trees)
        return cls(_first(get_abstract_mesh(), *(t.sharding.mesh for t in found)), _varying(found))

    def union(self, *others: "Placement") -> "Placement":
        mesh = _first(self.mesh, *(other.mesh for other in others))
        return Placement(mesh, self.varying.union(*(other.varying for other in others)))

    def in_force(self) -> Any:
        """A context with this mesh, unless there is one already."""
        return jax.sharding.use_abstract_mesh(_first(get_abstract_mesh(), self.mesh))

    def type(self, shape: Sequence[int], dtype: Any) -> jax.ShapeDtypeStruct:
        """That of a variable of the problem."""
        if self.mesh.empty:
            return jax.ShapeDtypeStruct(shape, dtype)
        whole = NamedSharding(self.mesh, PartitionSpec())
        manual = ManualAxisType(varying=self.varying)
        return jax.ShapeDtypeStruct(shape, dtype, sharding=whole, manual_axis_type=manual)

    def vary(self, tree: PyTree) -> PyTree:
        """A copy for each device. Unlike that of a cast, its derivative sums over them."""

        def one(leaf: Array) -> Array:
            missing = tuple(sorted(self.varying - _varying(leaf)))
            return lax.pcast(leaf, missing, to="varying") if missing else leaf

        return jax.tree.map(one, tree)


def placement(jaxpr: Any) -> Placement:
    """The mesh on which it was traced, and the axes along which its outputs vary."""
    meshes = [variable.aval.sharding.mesh for variable in jaxpr.invars]
    for eqn in jaxpr.eqns[:1]:
        with eqn.ctx.manager:
            meshes.append(get_abstract_mesh())
    return Placement(_first(*meshes), _varying([atom.aval for atom in jaxpr.outvars]))


def plain(tree: PyTree, varying: Axes = frozenset()) -> PyTree:
    """The arrays typed as whole, on the mesh in force, and as varying along these axes only."""
    whole = _whole()

    def one(leaf: Any) -> Any:
        old = jax.typeof(leaf)
        # A type with no mesh is taken anywhere, except by `vmap` over a sharded axis.
        fits = old.sharding.mesh == whole.mesh or (
            old.sharding.mesh.empty and not whole.mesh.explicit_axes
        )
        if fits and not any(old.sharding.spec) and _varying(old) == varying:
            return leaf
        return _retyped(leaf, sharding=whole, axes=varying)

    return jax.tree.map(one, tree)


def evaluate(jaxpr: Any, *operands: Any) -> list[Any]:
    """`eval_jaxpr`, under any mesh. The outputs are plain, and vary as the operands do."""
    mesh, varying = placement(jaxpr).mesh, _varying(operands)
    if mesh.empty:
        return plain(jax.core.eval_jaxpr(jaxpr, [], *plain(operands)), varying)
    # Even a cast that changes nothing is needed, since its transpose keeps the gradient plain.
    cast = [
        _retyped(operand, sharding=NamedSharding(mesh, v.aval.sharding.spec), axes=_varying(v.aval))
        for operand, v in zip(operands, jaxpr.invars, strict=True)
    ]
    outputs = jax.core.eval_jaxpr(jaxpr, [], *cast)
    return [_retyped(output, sharding=_whole(), axes=varying) for output in outputs]


def locally(
    function: Callable[[list[Array], tuple[int, ...]], PyTree],
    leaves: list[Array],
    shape: tuple[int, ...],
    mapped: Sequence[Sequence[bool]],
) -> PyTree:
    """`function(leaves, shape)` for a batch, by each device for its own part if it is sharded.

    Each leaf begins with those axes of `shape` that `mapped` marks, and each output with all.
    """
    mesh, names = None, [None] * len(shape)
    places = [[axis for axis, has in enumerate(axes) if has] for axes in mapped]
    for leaf, axes in zip(leaves, places, strict=True):
        sharding = jax.typeof(leaf).sharding
        for axis, name in zip(axes, sharding.spec, strict=False):
            if name is not None:
                mesh, names[axis] = sharding.mesh, name
    if mesh is None:
        return function(leaves, shape)
    whole = PartitionSpec(*names)
    specs = [PartitionSpec(*(names[axis] for axis in axes)) for axes in places]
    part = NamedSharding(mesh, whole).shard_shape(shape)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(
            lambda *leaves: function(list(leaves), part),
            in_specs=tuple(specs),
            out_specs=whole,
            check_vma=False,
        )(*map(jax.sharding.reshard, leaves, specs))


def _retyped(array: Any, *, sharding: NamedSharding, axes: Axes) -> Any:
    return _cast.bind(array, sharding=sharding, axes=axes) if internals.HAS_RULES else array


def _types(tree: PyTree) -> list[Any]:
    leaves = (jax.typeof(a) if isinstance(a, Array) else a for a in jax.tree.leaves(tree))
    return [leaf for leaf in leaves if isinstance(leaf, jax.core.ShapedArray)]


def _varying(tree: PyTree) -> Axes:
    return frozenset().union(*(t.manual_axis_type.varying for t in _types(tree)))


def _first(*meshes: Any) -> AbstractMesh:
    return next((mesh for mesh in meshes if not mesh.empty), AbstractMesh((), ()))


def _whole() -> NamedSharding:
    return NamedSharding(get_abstract_mesh(), PartitionSpec())


def _type(old: Any, *, sharding: NamedSharding, axes: Axes) -> Any:
    spec = PartitionSpec(*sharding.spec, *[None] * (old.ndim - len(sharding.spec)))
    manual = ManualAxisType(varying=axes)
    return old.update(sharding=NamedSharding(sharding.mesh, spec), manual_axis_type=manual)


def _transpose(cotangent: Any, operand: Any, **_: Any) -> list[Array]:
    return [_retyped(cotangent, sharding=operand.aval.sharding, axes=_varying(operand.aval))]


def _batch(operands: Any, places: Any, *, sharding: NamedSharding, axes: Axes) -> tuple[Array, int]:
    array = jax.numpy.moveaxis(operands[0], places[0], 0)
    old = jax.typeof(array).sharding
    mesh = old.mesh if old.spec[0] else sharding.mesh  # the batch stays as it is sharded
    sharding = NamedSharding(mesh, PartitionSpec(old.spec[0], *sharding.spec))
    return _retyped(array, sharding=sharding, axes=axes), 0


_cast.skip_canonicalization = True  # or JAX would refuse an operand from another mesh
_cast.def_impl(lambda array, **_: array)
_cast.def_abstract_eval(_type)
if internals.HAS_RULES:
    internals.define_linear(_cast, _transpose)
    internals.define_batching(_cast, _batch)
    internals.register_lowering(_cast, lambda context, array, **_: [array])
