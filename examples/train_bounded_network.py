"""Train a network with weights in [-0.25, 0.25], as analogue hardware needs, in two ways.

One clips the weights by hand after each step, and the other uses `bx.training.projected`. The data
are scikit-learn's copy of the UCI handwritten digits (E. Alpaydin and C. Kaynak, 1998).
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

import boxopt_jax as bx

STEPS = 500
LIMIT = 0.25

images, labels = load_digits(return_X_y=True)
images = images / 16
train, test = slice(0, 1400), slice(1400, None)

rng = np.random.default_rng(0)
start = {
    "weights": [jnp.asarray(rng.uniform(-0.05, 0.05, shape)) for shape in ((64, 64), (64, 10))],
    "biases": [jnp.zeros(64), jnp.zeros(10)],
}
box = bx.Box(lower={"weights": -LIMIT}, upper={"weights": LIMIT})  # the biases are free


def logits(params, images):
    (first, second), (first_bias, second_bias) = params["weights"], params["biases"]
    return jnp.tanh(images @ first + first_bias) @ second + second_bias


def loss(params):
    scores = logits(params, images[train])
    return optax.softmax_cross_entropy_with_integer_labels(scores, labels[train]).mean()


def fit(optimizer, after_step):
    """The trained parameters, and their loss after each step."""

    def kept(params, state):
        if isinstance(state, optax.contrib.ScheduleFreeState):
            return box.project(optax.contrib.schedule_free_eval_params(state, params))
        return params

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        # Only L-BFGS's line search uses the last three arguments.
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        params = after_step(optax.apply_updates(params, updates))
        return (params, state), loss(kept(params, state))

    last, losses = jax.lax.scan(step, (start, optimizer.init(start)), length=STEPS)
    return kept(*last), losses


rate = optax.cosine_decay_schedule(0.02, STEPS)
optimizers = {
    "Adam": optax.adam(rate),
    "Muon": optax.contrib.muon(rate),
    "L-BFGS": optax.lbfgs(),
    "Schedule-free AdamW": optax.contrib.schedule_free_adamw(0.02),
}

results = {}
figure, axes = plt.subplots(1, 4, figsize=(11, 3), sharey=True, layout="constrained")
for axis, (name, optimizer) in zip(axes, optimizers.items(), strict=True):
    runs = {
        "clipped by hand": fit(optimizer, box.project),
        "projected": fit(bx.training.projected(optimizer, box), lambda params: params),
    }
    for (how, (params, losses)), line in zip(runs.items(), ("-", "--"), strict=True):
        accuracy = jnp.mean(logits(params, images[test]).argmax(axis=1) == labels[test])
        results[name, how] = {"params": params, "loss": losses[-1], "accuracy": accuracy}
        print(f"{name:20} {how:16} training loss {losses[-1]:.3f}, test accuracy {accuracy:.1%}")
        axis.loglog(np.arange(1, STEPS + 1), losses, line, label=how)
    axis.set(title=name, xlabel="step")
axes[0].set_ylabel("training loss")
axes[0].legend()
figure.savefig("bounded_network.png", dpi=90)
