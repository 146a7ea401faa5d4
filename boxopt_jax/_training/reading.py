"""What kind of optimiser was given, from a trace of its update and from its state."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from boxopt_jax._core.advice import warn
from boxopt_jax._tracing.coupling import Coupling, couplings
from boxopt_jax._tracing.leaves import PyTree, is_array, is_float, split
from boxopt_jax._training import lookahead, states


def read_optimizer(
    optimizer: Any, grads: PyTree, state: optax.OptState, params: PyTree, extra_args: dict[str, Any]
) -> list[Coupling]:
    """What `optimizer` does with each leaf. The default stands for one that is only clipped."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(lookahead.fast(params, grads))
    found = [Coupling()] * len(leaves)
    given = states.leaves_like(treedef, grads) or [None] * len(leaves)
    # A gradient for each example, as in private training, has another shape, and is left whole.
    trained = [
        index
        for index, (grad, leaf) in enumerate(zip(given, leaves, strict=True))
        if is_float(leaf) and is_array(grad) and grad.shape == jnp.shape(leaf)
    ]
    if not trained:
        return found

    (weights, model), (numbers, memory) = split(params), split(state)

    def update(new_grads: list[Any], new_params: list[Any], new_state: list[Any]) -> list[Any]:
        new = dict(zip(trained, new_grads, strict=True))
        updates, _ = optimizer.update(
            treedef.unflatten(new.get(index, grad) for index, grad in enumerate(given)),
            memory.fill(new_state),
            model.fill(new_params),
            **extra_args,
        )
        steps = treedef.flatten_up_to(lookahead.fast(updates, grads))
        return [0.0 if steps[index] is None else steps[index] for index in trained]

    try:
        read = couplings(update, [given[i] for i in trained], weights, numbers)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        _warn("it cannot be traced", "Write it so that it runs under jax.jit.")
        return found
    if states.find(state, (optax.MultiStepsState, optax.ApplyEvery)):
        if any(coupling.mixes for coupling in read):
            _warn(
                "it accumulates gradients inside",
                "Write optax.MultiSteps(projected(optimizer, box), k).",
            )
        return found
    # A line search is told the gradient, whatever the sign of its direction. Mechanic's term in the
    # parameters is no decay: it stretches their distance from the start, which moves held ones too.
    mixes = states.find(state, (*states.SEARCHES, optax.contrib.MechanicState))
    for index, coupling in zip(trained, read, strict=True):
        found[index] = Coupling(mixes=True) if mixes else coupling
    return found


def _warn(cause: str, cure: str) -> None:
    warn(
        f"`projected` can only clip the updates of this optimiser, since {cause}. If it mixes the "
        f"parameters, as Muon and L-BFGS do, it will miss the bounded minimum. {cure}"
    )
