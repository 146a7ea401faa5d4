"""The reverse pass against JAX's forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from boxopt_jax._tracing import jacobians, structure

T, P = np.linspace(0.1, 2, 200), np.linspace(0.5, 2, 6)
ROWS, COLUMNS = np.ogrid[:15, :15]


def lines(p, t=T):
    heights, centres = p.reshape(2, -1, 1)
    return jnp.sum(heights / (1 + (t - centres) ** 2), 0)


def impedance(p):
    z = p[0] + p[1] / (1 + (1j * T * p[2]) ** p[3]) + 1j * p[4] * T
    return jnp.concatenate([z.real, z.imag])


def shared_branch(p):
    root = jnp.sqrt(T - p[0])
    return jnp.where(p[0] < T, root, 0) + jnp.where(T > 1.5, p[1] * root, p[2])


POINTWISE = {
    "lines": lines,
    "loop": lambda p: sum(p[k] * jnp.exp(-p[3 + k] * T) * p[5] for k in range(3)) - p[0],
    "last axis": lambda p: (p[:3] * jnp.exp(-T[:, None] * p[3:])).sum(1),
    "strides": lambda p: p[::2] @ jnp.cos(p[1::2, None] * T),
    "table": lambda p: (lambda q: q[0, 1] * T ** q[1, 2] + q[1, :2] @ np.vander(T, 2).T)(
        p.reshape(2, 3)
    ),
    "einsum": lambda p: jnp.einsum(
        "k,nk,nk->n", p[:3], jnp.sin(T[:, None] * p[3:]), T[:, None] ** [0, 1, 2]
    ),
    "stack": lambda p: jnp.stack([p[0] * T, jnp.exp(p[1] * T)])[::-1].T @ p[np.array([4, 2])],
    "image": lambda p: (
        jnp.ravel(p[0] * jnp.exp(-p[1] * (ROWS - p[2]) ** 2) * jnp.cos(p[3] * COLUMNS)) + p[4]
    ),
    "priors": lambda p: 3 * jnp.concatenate([lines(p), (p - 1) / 2, np.ones(2)]),
    "complex": impedance,
    "jit": jax.jit(lambda p: jax.nn.softplus(lines(jax.nn.softmax(p)))),
    "NaN in a branch": shared_branch,
    "NaN in a row": lambda p: jnp.sqrt(p[:2, None] * np.array([[1], [-1]]) * T)[0],
    "single": lambda p: lines(p.astype(np.float32), T.astype(np.float32)).astype(float),
    "constant": lambda p: jnp.asarray(T),
}  # fmt: skip
OTHERS = {  # which mix the points, or cost less in forward mode
    "overlaps": lambda p: p[:4].sum() * p[2:].prod() * T,
    "one profile twice": lambda p: (lambda g: jnp.outer(g, g).T.ravel())(lines(p, T[:15])),
    "normalised": lambda p: lines(p) / lines(p).sum(),
    "sum": lambda p: jnp.cumsum(lines(p)),
    "shift": lambda p: jnp.roll(lines(p), 1) * p[0],
    "pad": lambda p: jnp.pad(lines(p)[:-1], (1, 0), constant_values=p[0]),
    "groups": lambda p: p[np.arange(200) % 5] * T,
    "steps": lambda p: jax.lax.scan(lambda s, t: (p[0] * s + p[1] * t,) * 2, p[2], T)[1],
    "few": lambda p: jnp.array([p[0] * p[1], p[2:].sum(), jnp.cumprod(p)[3]]),
    "square": lambda p: 10 * (p[1:] - p[:-1] ** 2),
    "set": lambda p: lines(p).at[3].set(p[0]),
    "rearranged": lambda p: (p[:3, None] * jnp.exp(p[3:])).T.ravel(),
}


def columns(model):
    return lambda p: jacobians.columns(jax.linearize(model, p)[1], p).matrix()


@pytest.mark.quick
@pytest.mark.parametrize("name", [*POINTWISE, *OTHERS])
def test_the_columns_are_those_of_forward_mode(name, monkeypatch):
    if name != "steps":  # the reverse pass takes all but loops, if it may spend enough
        monkeypatch.setattr(jacobians, "_TOGETHER", None)
        monkeypatch.setattr(structure, "elements", lambda *_: 0)
    model = (POINTWISE | OTHERS)[name]
    found, wanted = jax.jit(lambda p: (columns(model)(p), jax.jacfwd(model)(p)))(P)
    assert np.isfinite(wanted).all()
    np.testing.assert_allclose(found.T, wanted, atol=1e-6 if name == "single" else 1e-13)


@pytest.mark.parametrize("name", POINTWISE)
def test_a_pointwise_model_can_afford_the_reverse_pass(name, monkeypatch):
    monkeypatch.setattr(jacobians, "_TOGETHER", None)  # which only forward mode reads
    jax.eval_shape(columns(POINTWISE[name]), P)


def test_a_parameter_costs_only_its_own_term():
    def work(function, n):
        return structure.work(jax.make_jaxpr(function)(np.ones(n)).jaxpr, 1)

    assert work(columns(lines), 1000) < 11 * work(columns(lines), 100)
    assert work(columns(lines), 1000) < 10 * work(lines, 1000)


def test_mixing_the_points_never_costs_their_square():
    jaxpr = jax.make_jaxpr(columns(OTHERS["sum"]))(P).jaxpr
    assert structure.footprint(jaxpr) < len(T) ** 2 / 10


def test_the_columns_have_derivatives_where_a_factor_is_zero():
    model = lambda p: jnp.where(T > 1, p[0] * jnp.exp(p[1] * T), 0)
    p = np.array([0.0, 0.5])
    found = jax.jit(jax.jacrev(columns(model)))(p)
    np.testing.assert_allclose(found, np.moveaxis(jax.jit(jax.hessian(model))(p), 0, 1))


# Each takes two square arrays, whose axes are easily confused, and gives one.
MOVES = [
    lambda a, b: a * b,
    lambda a, b: jnp.sin(a) - b.T,
    lambda a, b: a / (2 + jnp.cos(b[0])),
    lambda a, b: a + b[:, 1:2] * b[2, 3],
    lambda a, b: jnp.tanh(a @ b),
    lambda a, b: jnp.einsum("ij,ik->ji", a, b),
    lambda a, b: jnp.einsum("ij,j,k->ik", a, b[1], b[:, 0]),
    lambda a, b: jnp.where(a > b, a, 0.5 * b),
    lambda a, b: a * b.sum(0) + b.mean(1, keepdims=True),
    lambda a, b: jnp.concatenate([a[:1], b[1:]]),
    lambda a, b: jnp.hstack([a[:, ::2], b[:, :0:-2]]),
    lambda a, b: jnp.stack([a[0], b[:, 1], a[2] * b[2], a.sum(1)], 1),
    lambda a, b: a.reshape(2, 2, 4).transpose(1, 0, 2).reshape(4, 4) + b,
    lambda a, b: a.reshape(8, 2).T.reshape(4, 4) * b,
    lambda a, b: a[np.array([2, 0, 0, 3])] + b[:, np.array([1, 1, 3, 0])],
    lambda a, b: jnp.take_along_axis(a, np.eye(4, dtype=int), 1) + jnp.diagonal(b),
    lambda a, b: a.at[1].set(b[:, 2]).at[:, np.array([0, 0])].add(b[:, :2]),
    lambda a, b: jnp.cumsum(a, 0) + jnp.roll(b, 1, 1),
    lambda a, b: jnp.pad(a[1:], ((1, 0), (0, 0))) + jnp.flip(b, 0),
    lambda a, b: jnp.tile(a[:2], (2, 1)) * jnp.repeat(b[:, :2], 2, 1),
    lambda a, b: jnp.vstack(jnp.split(a, 2)[::-1]) + jnp.stack(jnp.unstack(b, axis=1)),
    lambda a, b: jax.lax.dynamic_update_slice(a, jax.lax.dynamic_slice(b, (1, 0), (2, 4)), (2, 0)),
    lambda a, b: jnp.abs(jnp.exp(1j * a) + 3 + b * 1j) + jnp.max(b, 0),
    lambda a, b: jnp.sort(a + np.arange(4) / 7, 1) + jnp.outer(b[0], b[:, 1]),
    lambda a, b: jnp.fft.fft(a).real * b,
]
ENDS = [
    jnp.ravel,
    lambda a: a.sum(0),
    lambda a: a.T.ravel(),
    lambda a: jnp.concatenate([a[0], a[:, 1], a.sum()[None]]),
]


@pytest.mark.parametrize("seed", range(12))
def test_any_model_gets_the_columns_of_forward_mode(seed, monkeypatch):
    monkeypatch.setattr(structure, "elements", lambda _: 0)  # so that the reverse pass goes on

    def model(p):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=(4, 4))
        arrays = [data * p[0], data + p[:4], jnp.outer(p[2:], data[0]), jnp.full((4, 4), p[5])]
        for _ in range(rng.integers(1, 6)):
            move, other = MOVES[rng.integers(len(MOVES))], arrays[rng.integers(len(arrays))]
            arrays.append(move(*(arrays[-1], other)[:: rng.choice([-1, 1])]))
        return ENDS[rng.integers(len(ENDS))](arrays[-1])

    found, wanted = jax.jit(lambda p: (columns(model)(p), jax.jacfwd(model)(p)))(P)
    np.testing.assert_allclose(found.T, wanted, atol=1e-12)
