"""Train a Flax classifier whose weights stay in [-0.25, 0.25], with free biases.

The data are scikit-learn's copy of the UCI handwritten digits (E. Alpaydin and C. Kaynak, 1998).
"""

import os

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import boxopt_jax as bx

STEPS = 60 if os.environ.get("BOXOPT_SMALL") else 500

images, labels = load_digits(return_X_y=True)
images = images / 16
train, test = slice(0, 1400), slice(1400, None)

model = nn.Sequential([nn.Dense(32), nn.relu, nn.Dense(10)])
params = jax.jit(model.init)(jax.random.key(0), images[:1])["params"]

# A dict names only the parameters that have bounds.
box = bx.Box(
    lower={layer: {"kernel": -0.25} for layer in params},
    upper={layer: {"kernel": 0.25} for layer in params},
)
optimizer = bx.training.projected(optax.adam(2e-2), box)


def loss(params):
    logits = model.apply({"params": params}, images[train])
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels[train]).mean()


@jax.jit
def step(params, state):
    updates, state = optimizer.update(jax.grad(loss)(params), state, params)
    return optax.apply_updates(params, updates), state


state = optimizer.init(params)
for _ in range(STEPS):
    params, state = step(params, state)

accuracy = jnp.mean(model.apply({"params": params}, images[test]).argmax(axis=1) == labels[test])
print(f"test accuracy {accuracy:.1%}; inside the box: {box.contains(params)}")
