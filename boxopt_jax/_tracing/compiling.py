"""Compiles the parts of an eager call: each for as little as it needs, and only once.

A part is found by what it computes. So all that a new model leaves as it was is not compiled again.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.sharding import get_abstract_mesh

from boxopt_jax._compat import compiler_options, internals, traces
from boxopt_jax._tracing import kernel, structure
from boxopt_jax._tracing.fingerprint import fingerprint
from boxopt_jax._tracing.leaves import PyTree, is_traced

# Elements that a part may compute in one solve without optimised machine code. They then take
# under a millisecond, and compiling takes a third of the time.
_LITTLE_WORK = 2**18
# Elements in one step, below which XLA's last tenth of speed is not worth a third more wait.
_MUCH_WORK = 2**23
SHORT_LOOP = 2  # the trips of a loop inside one step, such as the rounds of an active set
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


def platform() -> str:
    """Where an eager call runs."""
    return _device().platform


def is_eager(tree: PyTree) -> bool:
    """Whether Python may look between the programs of a call with these inputs.

    That needs all arrays where JAX would put them. A debugging mode would object to the parts.
    """
    if traces.is_transformed():
        return False
    if any(getattr(jax.config, name) for name in _DEBUGGING) or not get_abstract_mesh().empty:
        return False
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return not any(is_traced(a) or (a.committed and a.devices() != {_device()}) for a in arrays)


def _device() -> Any:
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def in_background(lowered: Any, level: int | None = None) -> Future[Any]:
    """The executable. XLA releases the GIL, so the caller can trace the next part meanwhile."""
    pool = ThreadPoolExecutor(1, thread_name_prefix="boxopt_jax")
    options = compiler_options.for_cpu(level) if platform() == "cpu" else None
    future = pool.submit(lowered.compile, options or None)
    pool.shutdown(wait=False)
    return future


def signature(tree: PyTree) -> Hashable:
    """All that compiled code for these arguments depends on, JAX's settings included."""
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, tuple(map(_type, leaves)), _settings()


def _settings() -> Hashable:
    """Those that a program's equations may not show, and that change its code."""
    return jax.enable_x64.value, jax.default_device.value, jax.threefry_partitionable.value


def _type(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray | np.generic):
        return _array_type(leaf.shape, leaf.dtype, jax.enable_x64.value)
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


@functools.lru_cache(maxsize=1024)
def _array_type(shape: tuple[int, ...], dtype: Any, x64: bool) -> Any:
    return jax.core.ShapedArray(shape, jax.dtypes.canonicalize_dtype(dtype))


def on_device(leaves: list[Any]) -> list[Any]:
    """`jax.device_put`, in a fifth of the time once it has met such arrays."""
    moved = iter(_identity([leaf for leaf in leaves if not isinstance(leaf, jax.Array)]))
    return [leaf if isinstance(leaf, jax.Array) else next(moved) for leaf in leaves]


@jax.jit
def _identity(leaves: list[Any]) -> list[Any]:
    return leaves


class Part:
    """A function, compiled for arguments like these.

    A solve calls it about so many `times`, and a loop in it takes about so many `trips`. A call
    takes over the memory of the arguments that it `consumes`.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        *arguments: PyTree,
        times: int = 1,
        trips: float = SHORT_LOOP,
        consumes: tuple[int, ...] = (),
    ) -> None:
        closed, self.types = jax.make_jaxpr(function, return_shape=True)(*arguments)
        inputs, outputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars], closed.jaxpr.outvars
        self._treedef: Any = jax.tree.structure(self.types)
        self._constants = jax.device_put(list(closed.consts))
        consumed = [False] * len(closed.consts)
        consumed += [k in consumes for k, own in enumerate(arguments) for _ in jax.tree.leaves(own)]
        # What is only passed through stays out of the program.
        given = {variable: index for index, variable in enumerate(inputs) if not consumed[index]}
        sources = [given.get(v) if isinstance(v, core.Var) else None for v in outputs]
        self._passed = [(place, index) for place, index in enumerate(sources) if index is not None]
        computed = [v for v, index in zip(outputs, sources, strict=True) if index is None]
        whole = structure.with_inputs(closed.jaxpr, inputs, outputs=computed)
        jaxpr, self._used = internals.without_dead_code(whole)
        level = 1 if structure.work(jaxpr, 1) <= _MUCH_WORK else None
        level = 0 if times * structure.work(jaxpr, trips) <= _LITTLE_WORK else level
        donated = tuple(k for k, own in enumerate(itertools.compress(consumed, self._used)) if own)
        key = fingerprint(jaxpr, order=0), _settings()
        self._future = _executable(_Keyed(key, jaxpr, function.__name__), level, donated)

    @functools.cached_property
    def _compiled(self) -> Any:
        return self._future.result()

    def flat(self, leaves: list[Any]) -> list[Any]:
        """The leaves of the output, from those of the arguments."""
        inputs = self._constants + leaves
        outputs = self._compiled(*itertools.compress(inputs, self._used))
        for place, index in self._passed:
            outputs.insert(place, inputs[index])
        return outputs

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._treedef.unflatten(self.flat(jax.tree.leaves(arguments)))


@dataclasses.dataclass(frozen=True)
class _Keyed:
    key: Hashable
    jaxpr: Any = dataclasses.field(compare=False)
    name: str = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=256)
def _executable(keyed: _Keyed, level: int | None, donated: tuple[int, ...]) -> Future[Any]:
    jaxpr = keyed.jaxpr
    plain = functools.partial(jax.core.eval_jaxpr, jaxpr, [])
    # A kernel spares a loop the cost of starting many. Other code is faster without.
    loops = any(eqn.primitive.name in ("scan", "while") for eqn in structure.equations(jaxpr))

    def part(*inputs: Any) -> list[Any]:
        return kernel.call(plain, *inputs) if loops else plain(*inputs)

    part.__name__ = keyed.name  # for profiles and JAX's logs
    jitted = jax.jit(part, donate_argnums=donated)
    return in_background(jitted.lower(*(variable.aval for variable in jaxpr.invars)), level)
