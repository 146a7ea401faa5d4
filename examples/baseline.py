"""Find the baseline of a spectrum: a smooth curve that stays below it. Saves baseline.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import boxopt_jax as bx

jax.config.update("jax_enable_x64", True)  # the condition number is 10¹²

rng, shift = np.random.default_rng(0), np.linspace(200, 1800, 20_000)
background = 2 + np.sin(shift / 350) + (shift / 1500) ** 2
centres, heights = rng.uniform(300, 1700, (12, 1)), rng.uniform(1, 5, (12, 1))
lines = np.sum(heights * np.exp(-(((shift - centres) / 9) ** 2)), axis=0)
noise = 0.02
spectrum = background + lines + noise * rng.normal(size=len(shift))


def roughness_and_misfit(z, y):
    return 1e13 * jnp.sum(jnp.diff(z, 2) ** 2) + jnp.sum(jnp.log1p(((z - y) / 0.1) ** 2))


ceiling = spectrum + 3 * noise
result = bx.minimize(
    roughness_and_misfit, np.ones_like(spectrum), (spectrum,), bounds=bx.Box(upper=ceiling)
)
touching = np.asarray(result.x) == ceiling
print(result.message)
print(f"{result.nfev + result.nhev} evaluations and products; {touching.sum()} points of contact")

figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
above.plot(shift, spectrum, color="0.6", linewidth=0.5, label="spectrum")
above.plot(shift, result.x, label="baseline")
above.plot(shift[touching], ceiling[touching], "o", markersize=4, label="on its bound")
above.set_ylabel("intensity")
above.legend()
below.plot(shift, spectrum - result.x, color="0.3", linewidth=0.5)
below.set(xlabel="Raman shift (1/cm)", ylabel="less the baseline")
figure.savefig("baseline.png", dpi=90)
