"""Learn the cost of a controller with limits from recordings of it, through its quadratic program.

A cart is steered to the origin by model predictive control. Its force is limited, and so is the
change of force from one step to the next. The recordings hold states and, with noise, the forces
planned. Three weights of the cost are learned from them, once through the controller with its
limits, and once through one that plans without limits and is then clipped. The data are simulated.
"""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import boxopt_jax as bx

HORIZON, TICK, STEPS = 10, 0.3, 150
FORCE, CHANGE, NOISE = 1.0, 0.4, 0.02
TRUE = jnp.array([4.0, 1.0, 0.5])  # the weights of position, speed and change of force


def cost(forces, weights, state):
    position, speed, last_force = state
    speeds = speed + TICK * jnp.cumsum(forces)
    positions = position + TICK * jnp.cumsum(speeds)
    terms = jnp.stack([positions, speeds, jnp.diff(forces, prepend=last_force)])
    return weights @ jnp.sum(terms**2, axis=1) + jnp.sum(forces**2)


def gentle(forces, weights, state):
    changes = jnp.diff(forces, prepend=state[2])
    return CHANGE - changes, CHANGE + changes


def with_limits(weights, state):
    start, args = jnp.zeros(HORIZON), (weights, state)
    return bx.minimize(cost, start, args, bounds=(-FORCE, FORCE), constraints=gentle).x


def clipped(weights, state):
    start, args = jnp.zeros(HORIZON), (weights, state)
    plan = -jnp.linalg.solve(jax.hessian(cost)(start, *args), jax.grad(cost)(start, *args))

    def limited(last, force):
        return (jnp.clip(jnp.clip(force, last - CHANGE, last + CHANGE), -FORCE, FORCE),) * 2

    return jax.lax.scan(limited, state[2], plan)[1]


@functools.partial(jax.jit, static_argnums=0)
def act(controller, weights, states):
    return jax.vmap(controller, (None, 0))(weights, states)


rng = np.random.default_rng(0)
train, test = rng.uniform(-1, 1, (2, 256, 3))
recorded = act(with_limits, TRUE, train) + NOISE * rng.normal(size=(len(train), HORIZON))


def learn(controller):
    """The weights after each step of Adam on their logarithms."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, STEPS))

    def loss(logs):
        return jnp.mean((act(controller, jnp.exp(logs), train) - recorded) ** 2)

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (carry[0] + updates, state), jnp.exp(carry[0] + updates)

    return jax.lax.scan(step, (jnp.zeros(3), optimizer.init(jnp.zeros(3))), length=STEPS)[1]


results, exact = {}, act(with_limits, TRUE, test)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
rivals = ("clipped", clipped, "--", "silver"), ("with limits", with_limits, "-", "black")
for name, controller, line, shade in rivals:
    path = learn(controller)
    forces = act(controller, path[-1], test)
    error = jnp.sqrt(jnp.mean((forces - exact) ** 2))
    results[name] = {"weights": path[-1], "error": error}
    print(f"{name:12} weights {np.round(path[-1].tolist(), 2)}, error on new states {error:.4f}")
    left.set_prop_cycle(None)
    for weights, term in zip(path.T, ("position", "speed", "change"), strict=True):
        left.semilogy(weights, line, label=term if line == "-" else None)
    right.plot(exact.ravel(), forces.ravel(), ".", ms=2, color=shade, label=name)
left.hlines(TRUE, 0, STEPS, "black", ":", label="true")
left.set(xlabel="step", ylabel="weight", title="solid: with limits; dashed: clipped")
right.set(xlabel="true force", ylabel="learned force", title="new states")
figure.legend(loc="outside right center", markerscale=4)
figure.savefig("learned_controller.png", dpi=90)
