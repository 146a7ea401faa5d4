"""Steer a pendulum along a moving target with a weak motor, and count what a warm start saves.

At each tick the controller plans the next torques, and applies the first. Both controllers start
from their last plan. The warm one also keeps the curvature that its last solve learned.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np

import boxopt_jax as bx

jax.config.update("jax_enable_x64", True)

TICKS = 30 if os.environ.get("BOXOPT_SMALL") else 200
HORIZON, DT = 20, 0.1
MOTOR = bx.Box(-4.0, 4.0)


def swing(pendulum, torque):
    angle, speed = pendulum
    speed += DT * (torque - 9.81 * jnp.sin(angle) - 0.3 * speed)
    return jnp.array([angle + DT * speed, speed]), angle + DT * speed


def cost(torques, pendulum, targets):
    _, angles = jax.lax.scan(swing, pendulum, torques)
    return jnp.sum((angles - targets) ** 2) + 1e-3 * jnp.sum(torques**2)


solver = bx.solver(cost, tol=1e-6)


def control(warm):
    """The evaluations of each solve, and the torques that were applied."""
    pendulum, plan, state = jnp.zeros(2), np.zeros(HORIZON), None
    evaluations, torques = [], []
    for tick in range(TICKS):
        args = (pendulum, 0.4 * np.sin(0.5 * DT * (tick + 1 + np.arange(HORIZON))))
        state = solver.init(plan, args, bounds=MOTOR, warm_start=state if warm else None)
        state = solver.run(state, args)
        result = jax.device_get(solver.result(state))
        if not result.success:
            raise RuntimeError(result.message)
        pendulum, _ = swing(pendulum, result.x[0])
        plan = np.append(result.x[1:], result.x[-1])
        evaluations.append(result.nfev + result.nhev)
        torques.append(result.x[0])
    return np.array(evaluations), np.array(torques)


cold, cold_torques = control(warm=False)
warm, warm_torques = control(warm=True)
print(
    f"evaluations a tick: {cold.mean():.1f} from the last plan, {warm.mean():.1f} with warm_start"
)
print(f"largest difference in torque: {np.abs(cold_torques - warm_torques).max():.1e}")
