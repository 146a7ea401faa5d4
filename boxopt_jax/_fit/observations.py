"""The data of one fit inside compiled code, and the residuals that a prediction leaves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.trees import largest
from boxopt_jax._linalg import dense
from boxopt_jax._linalg.inverse_gram import inverse_root
from boxopt_jax._tracing import blocks
from boxopt_jax._tracing.literals import as_data


class Observations(NamedTuple):
    """As the user gave them. None stands for what the fit does not need."""

    y: Array
    sigma: Array | None = None  # broadcasts to y
    noise: Array | None = None  # in its place, the covariance matrix of y
    masks: tuple[Array, ...] = ()  # each broadcasts to y, and is true for points to leave out
    sigma_x: tuple[Array, ...] = ()  # of each uncertain coordinate; each broadcasts to y
    padding: Array | None = None  # a mask for points that only repeat another

    def used(self, omit_nan: bool) -> Array | None:
        """The points that count, or None for all."""
        gaps = [mask for mask in (*self.masks, self.padding) if mask is not None]
        if omit_nan:
            arrays = (self.y, self.sigma, *self.sigma_x)
            gaps += [jnp.isnan(array) for array in arrays if array is not None]
        return (
            ~jnp.any(jnp.stack(jnp.broadcast_arrays(self.y != 0, *gaps)[1:]), 0) if gaps else None
        )

    def filled(self, omit_nan: bool) -> Array:
        """y as floats, with the mean of the other points in its gaps."""
        y = self.y if jnp.issubdtype(self.y.dtype, jnp.inexact) else self.y.astype(float)
        used = self._replace(padding=None).used(omit_nan)
        return y if used is None else jnp.where(used, y, jnp.mean(y, where=used))


def compared_dtype(y: Any, predicted: Any) -> Any:
    """That of the residuals, from the data or their dtype, and from that of the model's output."""
    y = y if isinstance(y, Array) else jax.dtypes.canonicalize_dtype(y)
    inexact = [y] if jnp.issubdtype(jnp.result_type(y), jnp.inexact) else []
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(jnp.float32, predicted, *inexact)


class Comparison(NamedTuple):
    """The observations, prepared once for all evaluations. A mistake in them has become NaN."""

    y: Array  # 1 at the points that do not count
    used: Array | None
    weights: Array | None  # 1 / sigma
    whitener: Array | None  # the inverse of the Cholesky factor of the noise
    sigma_x: Array | None  # a row for each uncertain coordinate; zero where a point does not count

    @classmethod
    def of(cls, given: Observations, omit_nan: bool, counts: bool, predicted: Any) -> "Comparison":
        """`predicted` is the dtype of the model's output, and `counts` whether y must be ≥ 0."""
        dtype = compared_dtype(given.y, predicted)
        y, used, real = given.y.astype(dtype), given.used(omit_nan), jnp.finfo(dtype).dtype
        if counts:
            y = jnp.where(y < 0, jnp.nan, y)
        if used is not None:
            y = jnp.where(used, y, jnp.where(jnp.any(used), 1, jnp.nan).astype(dtype))
        weights = whitener = None
        if given.sigma is not None:
            sigma = given.sigma if used is None else jnp.where(used, given.sigma, 1)
            weights = jnp.where(sigma > 0, 1 / sigma.astype(real), jnp.nan)
        if given.noise is not None:
            noise = given.noise.astype(real)
            if used is not None:
                noise = dense.restrict(noise, used, jnp.ones_like(noise[0]), 0)
            whitener = blocks.call(lambda: inverse_root(noise))
        sigma_x = None
        if given.sigma_x:
            sigma_x = jnp.stack(
                [jnp.broadcast_to(own.astype(real), y.shape) for own in given.sigma_x]
            )
            sigma_x = sigma_x if used is None else jnp.where(used, sigma_x, 0)
            y = jnp.where(jnp.all(sigma_x >= 0, 0), y, jnp.nan)
        return cls(y, used, weights, whitener, sigma_x)

    def predicted(self, prediction: Array) -> Array:
        """The prediction, but y itself at the points that do not count."""
        prediction = jnp.broadcast_to(prediction.astype(self.y.dtype), self.y.shape)
        return prediction if self.used is None else jnp.where(self.used, prediction, self.y)

    def residuals(self, prediction: Array) -> Array:
        return self._weighted(self.predicted(prediction) - self.y)

    @property
    def size(self) -> Array:
        """The largest of the weighted observations."""
        return largest(self._weighted(self.y if self.used is None else self.y * self.used))

    @property
    def points(self) -> Array:
        """The number of real values that count."""
        used = self.used
        if self.weights is not None:  # an infinite sigma leaves its point out
            used = jnp.broadcast_to(self.weights != 0, self.y.shape) & (used is None or used)
        count = as_data(self.y.size) if used is None else jnp.sum(used, dtype=jnp.int32)
        return 2 * count if jnp.iscomplexobj(self.y) else count

    def _weighted(self, values: Array) -> Array:
        values = values if self.weights is None else values * self.weights
        return values if self.whitener is None else self.whitener @ values
