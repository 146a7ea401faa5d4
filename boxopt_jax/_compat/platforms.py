"""Chooses between two functions once it is known for which platform a program is lowered.

`lax.platform_dependent` would trace both, and a solver takes seconds to trace.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core

from boxopt_jax._compat import internals

Flat = Callable[[list[Array]], list[Array]]

_choice = core.Primitive("by_platform")
_choice.multiple_results = True


def in_turn(function: Flat, elsewhere: Flat, around: Callable[[Flat], Flat] = lambda f: f) -> Flat:
    """`around(function)` on a CPU, where `vmap` takes the problems one after another inside it.

    Other platforms take `elsewhere`, for all problems at once. It has no derivative.
    """

    @jax.custom_batching.custom_vmap
    def call(arrays: list[Array]) -> list[Array]:
        return _by_platform(around(function), elsewhere, arrays)

    @call.def_vmap
    def rule(size: int, batched: list[list[bool]], arrays: list[Array]) -> tuple[list[Array], Any]:
        outputs = over_batch(function, elsewhere, size, batched[0], around)(arrays)
        return outputs, [True] * len(outputs)

    return call


def over_batch(
    function: Flat, elsewhere: Flat, size: int, batched: list[bool], *around: Any
) -> Flat:
    """`in_turn`, for a batch that lies along the first axis of the `batched` arrays."""

    def each(arrays: list[Array]) -> list[Array]:
        def one(own: list[Array | None]) -> list[Array]:
            return function([a if b is None else b for a, b in zip(arrays, own, strict=True)])

        return lax.map(one, [a if b else None for a, b in zip(arrays, batched, strict=True)])

    together = jax.vmap(elsewhere, ([0 if b else None for b in batched],))
    return each if size == 0 else in_turn(each, together, *around)


def _by_platform(on_cpu: Flat, elsewhere: Flat, arrays: list[Array]) -> list[Array]:
    """The result of either. They close over no tracer, and no transformation may reach this."""
    if not internals.HAS_RULES:
        return lax.platform_dependent(arrays, cpu=on_cpu, default=elsewhere)
    return _choice.bind(*arrays, on_cpu=jax.make_jaxpr(on_cpu)(arrays), elsewhere=elsewhere)


def _on_cpu(*arrays: Array, on_cpu: Any, elsewhere: Flat) -> list[Array]:
    return jax.core.eval_jaxpr(on_cpu.jaxpr, on_cpu.consts, *arrays)


def _elsewhere(*arrays: Array, on_cpu: Any, elsewhere: Flat) -> list[Array]:
    return elsewhere(list(arrays))


_choice.def_impl(_on_cpu)
_choice.def_abstract_eval(lambda *_, on_cpu, elsewhere: on_cpu.out_avals)
if internals.HAS_RULES:
    internals.register_lowering(_choice, internals.lower_fun(_elsewhere))
    internals.register_lowering(_choice, internals.lower_fun(_on_cpu), platform="cpu")
