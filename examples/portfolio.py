"""Choose the least risky portfolio, and tune its risk model by the derivative of that choice.

The weights sum to one, and each lies between 0 and 25%. A covariance from few days is noisy, so it
is shrunk towards a multiple of the identity. The best shrinkage is the one whose portfolios are
the calmest on the days that follow. The returns are simulated, in percent a day.
"""

import jax
import jax.numpy as jnp
import numpy as np

import boxopt_jax as bx

ASSETS, PERIODS, DAYS = 15, 40, 20
LIMITS = bx.Box(0.0, 0.25)

rng = np.random.default_rng(0)
exposures = rng.normal([0.5, 0, 0], 0.4, (ASSETS, 3))
returns = rng.normal(size=(PERIODS + 1, DAYS, 3)) @ exposures.T
returns += rng.uniform(0.8, 1.6, ASSETS) * rng.normal(size=returns.shape)
covariances = jnp.asarray([np.cov(period.T) for period in returns])


def choose(covariance, shrinkage):
    plain = jnp.trace(covariance) / ASSETS * jnp.eye(ASSETS)
    risk = (1 - shrinkage) * covariance + shrinkage * plain
    return bx.minimize(
        lambda weights: weights @ risk @ weights,
        jnp.full(ASSETS, 1 / ASSETS),
        bounds=LIMITS,
        equalities=lambda weights: jnp.sum(weights) - 1,
    )


@jax.jit
@jax.value_and_grad
def later_variance(shrinkage):
    """The mean variance that the portfolios show one period after they were chosen."""
    weights = jax.vmap(choose, (0, None))(covariances[:-1], shrinkage).x
    return jnp.einsum("pi,pij,pj->", weights, covariances[1:], weights) / PERIODS


low, high = 0.0, 1.0
for _ in range(10):  # bisection on the sign of the derivative
    shrinkage = (low + high) / 2
    variance, slope = later_variance(shrinkage)
    low, high = (low, shrinkage) if slope > 0 else (shrinkage, high)

print(f"later variance with no shrinkage:   {later_variance(0.0)[0]:.3f}")
print(f"               with equal weights:  {later_variance(1.0)[0]:.3f}")
print(f"               with shrinkage {shrinkage:.2f}: {variance:.3f}")
