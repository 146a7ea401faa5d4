"""Fit a peak in every pixel of an image, beside looped SciPy, with error bars and a gradient."""

import os
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import boxopt_jax as bx

SIDE = 12 if os.environ.get("BOXOPT_SMALL") else 128  # the tests set this variable
SAMPLE = min(SIDE, 100)  # SciPy is timed on this many pixels
NOISE = 0.1
CHANNELS = np.linspace(-4, 4, 32)
START = np.array([2, 0, 1, 0.1])  # height, centre, width, baseline
BOX = bx.Box(lower=[0, -3, 0.3, 0], upper=[10, 3, 3, 1])


def peak(channels, p):
    height, centre, width, baseline = p
    return height * jnp.exp(-0.5 * ((channels - centre) / width) ** 2) + baseline


def fit(spectra):
    return bx.curve_fit(peak, CHANNELS, spectra, START, bounds=BOX)


def simulate():
    """A spinning disc, whose spectral line shifts with its speed and fades towards its edge."""
    row, column = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    radius = np.hypot(column + 0.4 * row, 1.5 * row)
    height, centre = 0.8 + 4 * np.exp(-2 * radius**2), 1.4 * (column + 0.4 * row) / (radius + 0.25)
    truth = np.stack([height, centre, 1.1 - 0.2 * radius, 0.05 * radius], axis=-1)
    spectra = peak(CHANNELS, np.moveaxis(truth, -1, 0)[..., None])
    return truth, np.random.default_rng(0).normal(spectra, NOISE)


def timed(call):
    """The output of a call, and its seconds: the first time, which compiles, and the second."""
    seconds = []
    for _ in range(2):
        begin = time.perf_counter()
        output = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - begin)
    return output, *seconds


def loop_scipy(spectra, predict, jacobian):
    """SciPy's `curve_fit`, given the same compiled model and its exact Jacobian."""
    model = lambda channels, *p: np.asarray(predict(channels, np.array(p)))
    options = {
        "jac": lambda channels, *p: np.asarray(jacobian(channels, np.array(p))),
        "bounds": (BOX.lower, BOX.upper),
        "x_scale": "jac",
    }
    fits = [scipy.optimize.curve_fit(model, CHANNELS, y, START, **options) for y in spectra]
    return np.array([values for values, _ in fits])


def draw(spectra, fits, slopes):
    layout = [["centre", "error", "curve", "slope"], ["centre", "error", "residuals", "slope"]]
    figure, axes = plt.subplot_mosaic(
        layout, figsize=(16, 4), height_ratios=(3, 1), layout="constrained"
    )
    maps = {
        "centre": (fits.x, "RdBu_r", "Fitted centre"),
        "error": (fits.stderr, None, "Its error"),
    }
    pixel = (SIDE // 2, SIDE // 8)
    for name, (values, colours, title) in maps.items():
        figure.colorbar(axes[name].imshow(values[..., 1], cmap=colours))
        axes[name].plot(*pixel[::-1], "wo", markeredgecolor="k")
        axes[name].set(title=title, xlabel="column", ylabel="row")
    one = jax.tree.map(lambda a: a[pixel], fits)
    bx.plot.fit(peak, CHANNELS, spectra[pixel], one, axes=(axes["curve"], axes["residuals"]))
    axes["curve"].set(title="The marked pixel")
    axes["slope"].plot(CHANNELS, slopes[pixel], marker=".")
    axes["slope"].set(title="The gradient of its centre", xlabel="x", ylabel="∂ centre / ∂ y")
    figure.savefig("demo.png", dpi=100)


def main():
    truth, spectra = simulate()
    _, first, warm = timed(lambda: fit(spectra[0, 0]))
    print(f"One spectrum: the first answer in {first:.1f} s, and the next in {warm * 1e3:.0f} ms")
    fits, first, ours = timed(lambda: fit(spectra))
    print(f"{SIDE**2:,} spectra: the first answer in {first:.1f} s, and the next in {ours:.2f} s\n")
    print(fits, end="\n\n")

    compiled = jax.jit(peak), jax.jit(jax.jacfwd(peak, 1))
    answers, _, theirs = timed(lambda: loop_scipy(spectra[SIDE // 2, :SAMPLE], *compiled))
    ours, theirs = ours / SIDE**2, theirs / SAMPLE
    print(f"boxopt_jax, on every core:  {ours * 1e6:.1f} µs a fit, with its errors")
    print(f"looped SciPy, on one core:  {theirs * 1e6:.1f} µs, {theirs / ours:.0f} times as long")
    gap = np.median(abs(fits.x[SIDE // 2, :SAMPLE] - answers))
    print(f"median difference between their answers: {gap:.0e}\n")

    print("Differentiating each fitted centre by its data ...")
    slopes = jax.jit(jax.grad(lambda spectra: fit(spectra).x[..., 1].sum()))(spectra)
    errors = {
        "observed": fits.x[..., 1] - truth[..., 1],
        "by stderr": fits.stderr[..., 1],
        "by the gradient": NOISE * np.linalg.norm(slopes, axis=-1),
    }
    errors = {name: float(np.sqrt(np.mean(error**2))) for name, error in errors.items()}
    print("error of the centres:", ", ".join(f"{e:.4f} {name}" for name, e in errors.items()))
    draw(spectra, fits, slopes)
    print("Saved demo.png.")
    return fits, gap, errors


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
