"""Random convex problems with known solutions, to catch a false success, a stray point or a hang.

With z = (x − solution) / unit, each is scale·(½ zᵀAz + Σ wᵢzᵢ²(√(1 + zᵢ²) − 1) + mᵀz + c),
and NaN beyond a plane. The multipliers m make `solution` the minimum over the box.
"""

import argparse
import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import boxopt_jax as bx


class Instance(NamedTuple):
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    solution: np.ndarray
    unit: np.ndarray
    matrix: np.ndarray
    weights: np.ndarray
    multipliers: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    normal: np.ndarray  # f is NaN where normal·z > 1


def generate(seed, count, size, dtype):
    """Conditioning, scale, offset, units, kinds of bound and regions of NaN all vary."""
    rng, single = np.random.default_rng(seed), np.dtype(dtype) == np.float32
    shape = (count, size)
    sometimes = lambda chance: rng.random((count, 1)) < chance
    digits = rng.uniform(0, 3 if single else 8, (count, 1))
    spectrum = 10 ** (-digits * rng.random(shape))
    rotation = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    matrix = (rotation * spectrum[:, None]) @ rotation.transpose(0, 2, 1)
    unit = 10 ** (sometimes(0.5) * rng.uniform(-1, 1, shape) * (3 if single else 6))
    solution = rng.normal(size=shape) * (rng.random(shape) < 0.85)

    kind = rng.choice(6, shape, p=[0.45, 0.2, 0.2, 0.05, 0.05, 0.05])
    at_lower, at_upper = np.isin(kind, (1, 3, 5)), np.isin(kind, (2, 4, 5))  # 5 is fixed
    force = np.select([kind == 1, kind == 2, kind == 5], [1, -1, rng.normal(size=shape)], 0)
    room = np.where(rng.random((2, *shape)) < 0.3, np.inf, 10 ** rng.uniform(-2, 1, (2, *shape)))
    below, above = np.where(at_lower, 0, room[0]), np.where(at_upper, 0, room[1])
    start = np.clip(rng.normal(size=shape) * 10 ** rng.uniform(-1, 1, (count, 1)), -below, above)
    normal = sometimes(0.3) * rng.normal(size=shape)
    normal *= -np.sign(np.sum(normal * start, axis=1, keepdims=True))  # the start is clear of it
    fields = Instance(
        *(unit * (solution + shift) for shift in (start, -below, above, 0)),
        unit,
        matrix,
        sometimes(0.7) * rng.random(shape) * spectrum.min(axis=1, keepdims=True) ** 0.5 * 0.1,
        force * 10 ** rng.uniform(-3, 1, shape),
        10 ** (sometimes(0.5) * rng.uniform(-1, 1, (count, 1)) * (6 if single else 12))[:, 0],
        (sometimes(0.5) * rng.normal(size=(count, 1)) * 10 ** rng.uniform(0, 9, (count, 1)))[:, 0],
        normal,
    )
    return Instance(*(field.astype(dtype) for field in fields))


def objective(x, p):
    z = (x - p.solution) / p.unit
    bowl = 0.5 * jnp.sum(z * jnp.sum(p.matrix * z, axis=1)) + jnp.sum(
        p.weights * z**2 * (jnp.sqrt(1 + z**2) - 1)
    )
    value = p.scale * (bowl + jnp.sum(p.multipliers * z) + p.offset)
    return value * jnp.where(jnp.sum(p.normal * z) > 1, jnp.nan, 1)


class Watch:
    """The objective, counting on the host the evaluations that lie outside their box."""

    def __init__(self):
        self.seen = self.outside = 0

    def _inspect(self, x, lower, upper):
        x, lower, upper = map(np.asarray, (x, lower, upper))
        inside = np.all((lower <= x) & (x <= upper), axis=-1)
        self.seen += inside.size
        self.outside += int(np.sum(~inside))
        return np.ones(inside.shape, x.dtype)

    def __call__(self, x, p):
        one = jax.ShapeDtypeStruct((), x.dtype)
        inputs = jax.lax.stop_gradient((x, p.lower, p.upper))
        return objective(x, p) * jax.pure_callback(
            self._inspect, one, *inputs, vmap_method="expand_dims"
        )


def error(x, p):
    """The distance to the solution, in units."""
    return np.max(np.abs(np.asarray(x, float) - p.solution) / p.unit, axis=-1)


def allowed_error(dtype):
    """A success that is further from the solution than this is false."""
    return 1e-3 if np.dtype(dtype) == np.float32 else 1e-6


def run(count, size, dtype, method="auto", seed=0):
    problems, watch = generate(seed, count, size, dtype), Watch()

    def solve(p):
        box = bx.Box(p.lower, p.upper)
        return bx.minimize(watch, p.start, (p,), bounds=box, method=method, lanes=256)

    results = jax.device_get(jax.jit(jax.vmap(solve))(problems))
    errors = error(results.x, problems)
    return {
        "problems": count,
        "solved": int(results.success.sum()),
        "false successes": np.flatnonzero(
            results.success & ~(errors <= allowed_error(dtype))
        ).tolist(),
        "largest error of a success": float(np.max(errors[results.success], initial=0)),
        "evaluations watched": watch.seen,
        "evaluations outside": watch.outside,
        "most evaluations": int(np.max(results.nfev + results.nhev)),
        "statuses": {
            bx.Status(k).name: int(n) for k, n in enumerate(np.bincount(results.status)) if n
        },
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dtype", choices=("float64", "float32"))
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--size", type=int, default=6)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    # Host callbacks run on other threads, which see only the global setting.
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    print(json.dumps(run(**vars(options))))
