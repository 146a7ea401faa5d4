"""A model that is found pointwise may be padded. So a mistake in that direction is a wrong fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

from boxopt_jax._api.batches.axes import Batch
from boxopt_jax._api.curves.model import Given, Model
from boxopt_jax._api.fit_request import FitRequest
from boxopt_jax._api.request import Request

pytestmark = pytest.mark.quick
KNOTS = np.linspace(0, 1, 3)


def stepped(x, p):
    step = lambda state, _: (state.at[0].add(p[0] * state[1]), None)
    return jax.lax.scan(step, jnp.stack([x, x]), length=5)[0][0]


POINTWISE = {
    "peaks": lambda x, p: jnp.sum(p * jnp.exp(-((x[:, None] - p) ** 2)), 1),
    "design": lambda x, p: jnp.vander(x, 3) @ p,
    "polynomial": lambda x, p: jnp.polyval(p, x),
    "special": lambda x, p: stats.norm.cdf(x, p[0]) + special.i0e(x) + jax.nn.softplus(x),
    "branch": lambda x, p: jnp.where(x < p[0], p[1], jnp.sqrt(x)),
    "table": lambda x, p: jnp.interp(x, KNOTS, p),
    "level": lambda x, p: p[0] * np.ones(len(x)) + jnp.zeros_like(x),
    "vmap": lambda x, p: jax.vmap(lambda x: jnp.trapezoid(jnp.exp(x * p)))(x),
    "map": lambda x, p: jax.lax.map(lambda x: p[0] * x, x),
    "jit": jax.jit(lambda x, p: jnp.abs(1 / (1 + 1j * x * p[0]))),
    "steps": stepped,
}
MIXING = {
    "mean": lambda x, p: p[0] * (x - x.mean()),
    "first": lambda x, p: p[0] * (x - x[0]),
    "sum": lambda x, p: jnp.cumsum(p[0] * x),
    "convolution": lambda x, p: jnp.convolve(x, p, "same"),
    "roll": lambda x, p: p[0] * jnp.roll(x, 1),
    "reverse": lambda x, p: p[0] * x[::-1],
    "sort": lambda x, p: p[0] * jnp.sort(x),
    "fourier": lambda x, p: jnp.fft.fft(p[0] * x).real,
    "count": lambda x, p: p[0] * x / len(x),
    "count inside": jax.jit(lambda x, p: p[0] * x / x.size),
    "position": lambda x, p: p[0] * jnp.arange(len(x)),
    "position in NumPy": lambda x, p: p[0] * np.arange(len(x)),
    "head of a table": lambda x, p: p[0] * jnp.asarray(np.arange(99.0))[: len(x)],
    "first set": lambda x, p: x.at[0].set(p[0]),
    "neighbour": lambda x, p: p[0] * x[(x > 0).astype(int)],
    "recursion": lambda x, p: jax.lax.scan(lambda s, x: (p[0] * s + x,) * 2, 0.0, x)[1],
    "softmax": lambda x, p: jax.nn.softmax(p[0] * x),
    "fixed size": lambda x, p: p[0] * (np.ones((7, 7)) @ x),
    "transposed": lambda x, p: (x[:, None] * p).reshape(3, -1).sum(0),
}


@pytest.mark.parametrize("name", [*POINTWISE, *MIXING])
def test_a_model_is_pointwise_only_if_it_may_be_padded(name):
    def at_size(size):
        x = Batch.by_fit(np.ones((1, size)), (1,), "x")
        return Given(x, Batch.common(np.ones(3)), Batch.common(None)), np.ones((1, size))

    model = Model(FitRequest(Request((POINTWISE | MIXING)[name]), None, 1.0, None), None)
    assert model.is_pointwise(at_size) == (name in POINTWISE)
