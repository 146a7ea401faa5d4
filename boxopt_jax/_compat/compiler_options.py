"""Options that make XLA compile one CPU program sooner, where it knows them."""

import functools
import os
from typing import Any

import jax

_LEVEL = "xla_backend_optimization_level"
_EMITTERS = "xla_cpu_use_fusion_emitters"  # the older ones, where they exist, take half the time


def for_cpu(level: int | None) -> dict[str, Any]:
    """At this level of optimisation, or at XLA's own. They give way to the user's flags."""
    wanted: dict[str, Any] = {_EMITTERS: False} | ({} if level is None else {_LEVEL: level})
    flags = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in wanted.items() if k not in flags and _is_known(k)}


@functools.cache
def _is_known(name: str) -> bool:
    harmless: dict[str, Any] = {_EMITTERS: False, _LEVEL: 0}
    try:
        jax.jit(lambda: ()).lower().compile({name: harmless[name]})
    except jax.errors.JaxRuntimeError:
        return False
    return True
