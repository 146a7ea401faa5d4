"""Chooses between two functions once it is known for which platform a program is lowered.

`lax.platform_dependent` would trace both, and a solver takes seconds to trace.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import mlir

Flat = Callable[[list[Array]], list[Array]]

_choice = core.Primitive("by_platform")
_choice.multiple_results = True


def by_platform(on_cpu: Flat, elsewhere: Flat, arrays: list[Array]) -> list[Array]:
    """The result of either. They close over no tracer, and no transformation may reach this."""
    return _choice.bind(*arrays, on_cpu=jax.make_jaxpr(on_cpu)(arrays), elsewhere=elsewhere)


def _on_cpu(*arrays: Array, on_cpu: Any, elsewhere: Flat) -> list[Array]:
    return jax.core.eval_jaxpr(on_cpu.jaxpr, on_cpu.consts, *arrays)


def _elsewhere(*arrays: Array, on_cpu: Any, elsewhere: Flat) -> list[Array]:
    return elsewhere(list(arrays))


_choice.def_impl(_on_cpu)
_choice.def_abstract_eval(lambda *_, on_cpu, elsewhere: on_cpu.out_avals)
mlir.register_lowering(_choice, mlir.lower_fun(_elsewhere))
mlir.register_lowering(_choice, mlir.lower_fun(_on_cpu), platform="cpu")
