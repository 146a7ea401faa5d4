"""Whether the running code is being traced. `leaves.is_traced` says that of a value."""

import jax

from boxopt_jax._compat import internals


def is_transformed() -> bool:
    """Whether any transformation is in force: `jit`, `vmap`, `grad` or their like."""
    if internals.trace_state is None or internals.eval_context is None:
        return _traces_constants()
    current = internals.trace_state()
    with internals.eval_context():
        return current != internals.trace_state()


def is_under_jit() -> bool:
    """Whether operations are being recorded in a program, so that no result can be read."""
    return is_transformed() and _traces_constants()


def _traces_constants() -> bool:
    return isinstance(jax.device_put(0), jax.core.Tracer)
