"""Large, ill-conditioned problems on a square grid whose band is too wide to factorise."""

import jax.numpy as jnp
import numpy as np

from benchmarks.problems.banded import Banded


def _square(size):
    side = round(size**0.5)
    return side, *np.meshgrid(*[np.arange(1, side + 1) / (side + 1)] * 2)


def _squares(u, order=1):
    return sum(jnp.sum(jnp.diff(u, order, axis) ** 2) for axis in (0, 1))


def _image(size, seed):
    _, x, y = _square(size)
    spots = np.sin(20 * x) ** 20 * np.sin(17 * y) ** 10
    return 1 + np.sin(3 * x) * y + spots + 0.02 * np.random.default_rng(seed).normal(size=x.shape)


def membrane(size, seed=0):
    """A loaded membrane over hills, given as a flat vector."""
    side, x, y = _square(size)
    hills = 0.3 * np.sin(9.2 * x + seed) * np.sin(9.3 * y) * np.sin(np.pi * x) - 0.1

    def fun(u, load):
        return 0.5 * _squares(jnp.pad(u.reshape(side, side), 1)) + load * jnp.mean(u)

    return Banded(fun, np.zeros(side**2), 2.0, hills.ravel(), np.inf, 1, axes=2)


def film(size, seed=0):
    """A surface of least area over the same hills."""
    side, _, _ = _square(size)

    def fun(u, load):
        u = jnp.pad(u, 1) * side
        slopes = jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u, axis=1)[1:] ** 2
        return jnp.mean(jnp.sqrt(1 + slopes)) + load * jnp.mean(u) / side

    hills = membrane(size, seed).lower.reshape(side, side)
    return Banded(fun, np.maximum(hills, 0), 1.0, hills, np.inf, 1, axes=2)


def plate(size, seed=0):
    """A loaded plate that rests on a bump."""
    side, x, y = _square(size)
    bump = 0.3 * np.exp(-30 * ((x - 0.4) ** 2 + (y - 0.5 + 0.05 * seed) ** 2)) - 0.2

    def fun(u, load):
        u = jnp.pad(u, 1)
        bending = jnp.diff(u, 2, axis=0)[:, 1:-1] + jnp.diff(u, 2, axis=1)[1:-1]
        return 0.5 * side**4 * jnp.mean(bending**2) + load * jnp.mean(u)

    return Banded(fun, np.zeros((side, side)), 200.0, bump, np.inf, 2, axes=2)


def background(size, seed=0):
    """A smooth surface below a noisy image."""

    def fun(z, image):
        return jnp.sum((z - image) ** 2) + 1e5 * _squares(z, 2)

    image = _image(size, seed)
    return Banded(fun, np.ones_like(image), image, -np.inf, image, 2, axes=2)


def shading(size, seed=0):
    """A smooth, positive surface by Cauchy's loss, which is not convex."""

    def fun(z, image):
        return jnp.sum(jnp.log1p(((z - image) / 0.2) ** 2)) + 1e5 * _squares(z)

    image = _image(size, seed)
    return Banded(fun, np.ones_like(image), image, 0.0, image + 0.1, 1, axes=2)


PROBLEMS = {f.__name__: f for f in (membrane, film, plate, background, shading)}
