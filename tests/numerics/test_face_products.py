"""The updated products against those formed afresh."""

import jax
import jax.numpy as jnp
import numpy as np

from boxopt_jax._numerics.limited_memory.compact import Compact
from boxopt_jax._numerics.limited_memory.face_products import FaceProducts
from boxopt_jax._numerics.limited_memory.pairs import Pairs

SIZE, MEMORY = 700, 3


@jax.jit
def iterate(pairs, face, free, step, change, keep, forget):
    face, matrix = face.on(free, pairs), Compact.of(pairs, jnp.ones(()))
    stiffness = jnp.where(free, 0, jnp.inf)
    solutions = [matrix.inverse(stiffness, gram)[0](step) for gram in (face.gram, None)]
    pairs = pairs.forget(forget).push(step, change, keep)
    return pairs, face.with_newest(pairs), solutions


def test_the_reduced_inverse_is_the_same_however_many_variables_change_sides():
    rng = np.random.default_rng(0)
    pairs = Pairs.empty(MEMORY, SIZE, float)
    face, free = FaceProducts.empty(pairs), np.ones(SIZE, bool)
    for number, share in enumerate([0.5, 0, 0.01, 1, 0.1, 0, 0.6, 0.01, 0.3, 0.3, 0.01, 0]):
        free = free ^ (rng.random(SIZE) < share)
        step = rng.normal(size=SIZE)
        change = step * rng.uniform(0.1, 9, SIZE)
        pairs, face, solutions = iterate(pairs, face, free, step, change, number != 4, number == 7)
        np.testing.assert_allclose(*solutions, atol=1e-12, equal_nan=False)
