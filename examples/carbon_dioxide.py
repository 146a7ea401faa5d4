"""Fit the weekly CO₂ record of Mauna Loa: its rise, and then each year's seasons as a batch.

The data are those of C. D. Keeling and T. P. Whorf (2004), in the public domain, as statsmodels
ships them. Some weeks are missing.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import boxopt_jax as bx

record = co2.load_pandas().data["co2"].rename("CO₂ (ppm)")


def rise(year, p):
    return p["base"] + p["excess"] * 2 ** ((year - 1980) / p["doubling time"])


# Neighbouring weeks err together, which would make the error bars far too small. Annual means do
# so less, and have no seasons.
means = record["1959":].groupby(lambda day: day.year).mean().rename_axis("year")
years = means.index.to_series()
start = {"base": 280.0, "excess": 50.0, "doubling time": 30.0}
trend = bx.curve_fit(rise, years, means, start, bounds=bx.Box(lower=1.0), confidence=0.95)
print(trend, end="\n\n")


def seasons(t, p):
    angle = 2 * jnp.pi * (t - p["peak"])
    half_yearly = p["overtone"] @ jnp.stack([jnp.cos(2 * angle), jnp.sin(2 * angle)])
    return p["mean"] + p["growth"] * (t - 0.5) + p["amplitude"] * jnp.cos(angle) + half_yearly


def own_start(t, y):
    shape = {"amplitude": (y.max() - y.min()) / 2, "peak": 0.3, "overtone": jnp.zeros(2)}
    return {"mean": y.mean(), "growth": 0.0, **shape}


weeks = np.array([record[str(year)].iloc[:52] for year in years])  # NaN where one is missing
times = (np.arange(52) + 0.5) / 52
box = bx.Box(lower={"amplitude": 0.0, "peak": 0.0}, upper={"peak": 1.0})
yearly = bx.curve_fit(seasons, times, weeks, own_start, bounds=box, nan_policy="omit")
print(yearly, end="\n\n")


def line(year, p):
    return p["amplitude in 1980"] + p["change in a decade"] * (year - 1980) / 10


amplitudes, errors = yearly.x["amplitude"], yearly.stderr["amplitude"]
start = {"amplitude in 1980": 3.0, "change in a decade": 0.0}
change = bx.curve_fit(line, years, amplitudes, start, sigma=errors)
print(change)

figure, axes = plt.subplots(2, 3, figsize=(14, 5), height_ratios=(3, 1), layout="constrained")
bx.plot.fit(rise, years, means, trend, axes=axes[:, 0])
gappy = int(np.argmin(yearly.dof))
bx.plot.fit(seasons, times, weeks[gappy], jax.tree.map(lambda a: a[gappy], yearly), axes=axes[:, 1])
axes[0, 1].set(ylabel=record.name)
axes[1, 1].set(xlabel=f"share of the year {years.iloc[gappy]}")
bx.plot.fit(line, years, amplitudes, change, sigma=errors, axes=axes[:, 2])
axes[0, 2].set(ylabel="amplitude of the seasons (ppm)")
figure.savefig("carbon_dioxide.png", dpi=110)
print("Saved carbon_dioxide.png.")
