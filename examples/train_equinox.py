"""Train an Equinox network that is monotone in its inputs, by keeping its weights non-negative.

It predicts the progress of diabetes from three risk factors. The data are scikit-learn's copy of
those in Efron, Hastie, Johnstone and Tibshirani, "Least Angle Regression" (2004).
"""

import os

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_diabetes

import boxopt_jax as bx

STEPS = 150 if os.environ.get("BOXOPT_SMALL") else 500

data = load_diabetes()
inputs = data.data[:, [data.feature_names.index(name) for name in ("bmi", "bp", "s5")]]
inputs = inputs / inputs.std(axis=0)
targets = (data.target - data.target.mean()) / data.target.std()
train, test = slice(0, 340), slice(340, None)

model = eqx.nn.MLP(3, "scalar", width_size=8, depth=1, activation=jnp.tanh, key=jax.random.key(0))

# Dicts name the attributes of a module.
box = bx.Box(lower={"layers": [{"weight": 0.0} for _ in model.layers]})
optimizer = bx.training.projected(optax.adam(1e-2), box)


@eqx.filter_jit
def loss(model, inputs, targets):
    return jnp.mean((jax.vmap(model)(inputs) - targets) ** 2)


@eqx.filter_jit
def step(model, state):
    grads = eqx.filter_grad(loss)(model, inputs[train], targets[train])
    updates, state = optimizer.update(grads, state, eqx.filter(model, eqx.is_array))
    return eqx.apply_updates(model, updates), state


state = optimizer.init(eqx.filter(model, eqx.is_array))
for _ in range(STEPS):
    model, state = step(model, state)

explained = 1 - loss(model, inputs[test], targets[test]) / targets[test].var()
print(f"test variance explained {explained:.1%}; inside the box: {box.contains(model)}")
