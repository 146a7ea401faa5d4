"""The names of JAX that lie outside its stable interface. Each is None where JAX lacks it.

Whoever uses one has a slower way to do without it. The exception is the cast of `meshes`, which
needs the rules of a primitive under `check_vma` and on an explicit mesh. JAX itself cannot do
without those, so they are also looked for in its private modules.
"""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

NAMES: dict[str, Any] = {}  # all that were looked for, as their public modules have them


def _find(path: str) -> Any:
    NAMES[path] = found = _look_up(path)
    return _look_up(path.replace("jax.", "jax._src.", 1)) if found is None else found


def _look_up(path: str) -> Any:
    module, _, name = path.rpartition(".")
    try:  # `vars` passes over a deprecated name, which would warn
        return vars(importlib.import_module(module)).get(name)
    except ImportError:
        return None


jvps = _find("jax.interpreters.ad.primitive_jvps")
transposes = _find("jax.interpreters.ad.primitive_transposes")
define_linear = _find("jax.interpreters.ad.deflinear2")
Zero = _find("jax.interpreters.ad.Zero")
instantiate_zeros = _find("jax.interpreters.ad.instantiate_zeros")
is_undefined_primal = _find("jax.interpreters.ad.is_undefined_primal")
_batchers = _find("jax.interpreters.batching.fancy_primitive_batchers")
register_lowering = _find("jax.interpreters.mlir.register_lowering")
lower_fun = _find("jax.interpreters.mlir.lower_fun")
_RULES = (jvps, transposes, define_linear, Zero, instantiate_zeros, is_undefined_primal, _batchers)
HAS_RULES = None not in (*_RULES, register_lowering, lower_fun)  # so that primitives can be defined

_dce_jaxpr = _find("jax.interpreters.partial_eval.dce_jaxpr")
trace_state = _find("jax.extend.core.get_opaque_trace_state")
eval_context = _find("jax.core.eval_context")
xla_metadata_call = _find("jax.experimental.scheduling_groups.xla_metadata_call")


def define_batching(primitive: Any, rule: Callable[..., Any]) -> None:
    """`rule(operands, axes, **params)` serves `vmap` wherever an operand has the batch's axis."""

    def batcher(_: Any, operands: Any, axes: Any, /, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **params)
        outputs = primitive.bind(*operands, **params)
        return outputs, [None] * len(outputs) if primitive.multiple_results else None

    _batchers[primitive] = batcher


def without_dead_code(jaxpr: Any) -> tuple[Any, Sequence[bool]]:
    """The jaxpr without what no output needs, and which of its inputs are left."""
    if _dce_jaxpr is None:
        return jaxpr, [True] * len(jaxpr.invars)
    return _dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
