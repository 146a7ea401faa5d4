"""Calls to the host during a run: the user's callback and the progress bar."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._core.extras import import_extra
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.result import Result
from boxopt_jax._core.run import Run
from boxopt_jax._core.status import Status
from boxopt_jax._engine.outcome import to_result


class _Bar:
    """A tqdm bar that opens at a solve's first iteration, since compiled code may run often."""

    def __init__(self) -> None:
        self._bar: Any = None

    def update(self, result: Result) -> None:
        if self._bar is None:
            self._bar = import_extra("tqdm.auto", "progress").tqdm(desc="minimize", unit="it")
        shown = {"fun": float(result.fun), "optimality": float(result.optimality)}
        self._bar.set_postfix(shown, refresh=False)
        self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


@dataclasses.dataclass(frozen=True)
class Observer:
    """Reports each iteration to the host.

    It uses `pure_callback`, because JAX allows no I/O effect inside a custom derivative. The
    run's status passes through each call, which keeps the calls alive and in order.
    """

    callback: Callable[[Result], Any] | None
    progress: bool
    _bar: _Bar = dataclasses.field(default_factory=_Bar, compare=False)

    def report(self, problem: Problem, run: Run, moved: Array) -> Run:
        """Show the run to the host if it has moved. The callback may stop it."""

        def show(run: Run) -> Array:
            leaves, treedef = jax.tree.flatten(to_result(problem, run, None))
            types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]

            def on_host(moved: Any, words: list[Any]) -> np.ndarray:
                if not moved:  # under vmap, both branches run
                    return np.asarray(False)
                result = jax.tree.unflatten(treedef, map(_from_words, words, types))
                return np.asarray(self.notify(result))

            answer = jax.ShapeDtypeStruct((), jnp.bool_)
            words = list(map(_as_words, leaves))
            return jax.pure_callback(on_host, answer, moved, words, vmap_method="sequential")

        stop = jax.lax.cond(moved, show, lambda run: jnp.asarray(False), run)
        return run.end(Status.STOPPED, stop)

    def close(self, run: Run) -> Run:
        """Close the bar once the run has ended."""
        if not self.progress:
            return run

        def on_host(status: Any) -> Any:
            self._bar.close()
            return status

        like = jax.ShapeDtypeStruct((), run.status.dtype)
        status = jax.pure_callback(on_host, like, run.status, vmap_method="expand_dims")
        return run._replace(status=status)

    def end(self) -> None:
        """Close the bar, from the host."""
        self._bar.close()

    def notify(self, result: Result) -> bool:
        """Report one iteration, on the host. Returns whether the run is to stop."""
        if self.progress:
            self._bar.update(result)
        try:
            answer = self.callback(result) if self.callback else None
        except StopIteration:
            return True
        return answer is True or (getattr(answer, "dtype", None) == np.bool_ and bool(answer))


def _as_words(leaf: Array) -> Array:
    """A callback may run in a thread where 64-bit mode is off, and JAX would round there."""
    if jnp.iscomplexobj(leaf):
        leaf = jnp.stack([leaf.real, leaf.imag], -1)
    is_wide = isinstance(leaf.dtype, np.dtype) and leaf.dtype.itemsize == 8
    return jax.lax.bitcast_convert_type(leaf, jnp.uint32) if is_wide else leaf


def _from_words(words: Any, like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.array(words).reshape(-1).view(like.dtype).reshape(like.shape)
