"""What a fit returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from boxopt_jax._core import fit_frames, fit_table, propagation
from boxopt_jax._core.box import Box
from boxopt_jax._core.labels import Labels
from boxopt_jax._core.result import Result, holds_statuses, register
from boxopt_jax._core.status import Status, some
from boxopt_jax._tracing.leaves import PyTree, is_array, is_traced, is_visible

_GAPS = (
    ' NaN in the data ends a fit this way, unless `curve_fit` has nan_policy="omit". So do no '
    "usable points, a group with fewer points than parameters, a `sigma` that is not positive, and "
    "negative counts, observed or expected."
)


@register
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """The outcome of a fit: a `Result` whose `fun` is the cost ½ Σ ρ or −ln L, with error bars.

    One fit prints as a table, and a batch as a summary. `fit[i, j]` holds those fits of a batch,
    indexed as NumPy does.

    Attributes:
        covariance: The n × n covariance of the parameters, in the order of `ravel_pytree`, as
            SciPy's `pcov`. It heeds fixed parameters and active constraints, but not bounds. An
            undetermined parameter has ∞ on the diagonal and zero elsewhere. None above n = 2,000.
        stderr: The roots of its diagonal, shaped like `x`: zero for a fixed parameter, and
            infinite for one that the data do not determine. None above n = 2,000.
        dof: The points used and the priors, less the parameters that are not fixed, plus the
            independent constraints that are active. None for a likelihood without its terms.
        reduced_chi2: 2 `fun` / `dof`, or NaN if `dof` is not positive. None for a likelihood.
        interval: With `confidence`, a `Box` of profile-likelihood limits, which are NaN if the fit
            failed or a limit was not found. Otherwise None.
        aic: Akaike's criterion, −2 ln L + 2k, up to a constant that all models of the same data
            share. Where the noise is estimated, −2 ln L is N ln(2 `fun` / N). None on a `Fit`
            that was stored without it.
        bic: The same for Schwarz's criterion, −2 ln L + k ln N. None if `dof` is.
    """

    covariance: Array | None
    stderr: PyTree
    dof: Array
    reduced_chi2: Array
    interval: Box | None
    aic: Array | None = None
    bic: Array | None = None
    _deviation: Array | None = None  # with a `sigma`, the factor by which the errors have scaled it
    _curvature: Array | None = None  # of a robust loss: its mean over the residuals
    _own_status: Array | None = None  # in a global fit, that of each curve's own parameters
    _labels: Labels | None = None

    @property
    def correlation(self) -> Array | None:
        """`covariance`, scaled to a unit diagonal. A fixed or undetermined parameter has none."""
        if self.covariance is None:
            return None
        xp, errors = jnp if is_traced(self.covariance) else np, self._flat_stderr
        errors = xp.where((errors == 0) | (errors == np.inf), 1, errors)
        scaled = xp.asarray(self.covariance) / errors[..., :, None] / errors[..., None, :]
        diagonal = np.broadcast_to(np.eye(errors.shape[-1], dtype=bool), scaled.shape)
        return xp.where(diagonal & ~xp.isnan(scaled), 1, scaled)

    @property
    def _flat_stderr(self) -> Any:
        leaves, shape = jax.tree.leaves(self.stderr), np.shape(self.status)
        xp = jnp if is_traced(*leaves) else np
        sizes = (math.prod(leaf.shape[len(shape) :]) for leaf in leaves)
        rows = [xp.asarray(leaf).reshape(*shape, n) for leaf, n in zip(leaves, sizes, strict=True)]
        return xp.concatenate(rows, -1) if rows else np.zeros((*shape, 0))

    def propagate(self, fun: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """The value of `fun(params)` and its standard error, to first order, for each fit.

        With the model as `fun`, that is the confidence band. The error is infinite for a value
        that depends on an undetermined parameter.

        Args:
            fun: A JAX function of one fit's parameters. It returns an array or a pytree of them.
        """
        if not callable(fun):
            raise TypeError(
                f"fun must be a function of the parameters, not a {type(fun).__name__}."
            )
        if (correlation := self.correlation) is None:
            raise ValueError("This fit has too many parameters for a covariance to propagate.")
        return propagation.propagate(fun, self.x, self._flat_stderr, correlation)

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row for each fit, indexed by its label.

        Each parameter has the columns `name` and `name_stderr`, and with `confidence` also
        `name_lower` and `name_upper`. `success`, `status`, `fun` and the other figures follow.
        """
        return fit_frames.to_pandas(self)

    def to_xarray(self) -> Any:
        """A `Dataset` with the columns of `to_pandas`, on the batch's dimensions."""
        return fit_frames.to_xarray(self)

    def __getitem__(self, key: Any) -> "Fit":
        shape = np.shape(self.status)
        if any(isinstance(item, str) for item in (key if isinstance(key, tuple) else [key])):
            raise IndexError(
                f"A batch is indexed by position, not by {key!r}. A parameter is `fit.x[name]`, "
                "and the row of a label is `fit.to_pandas().loc[label]`."
            )
        is_hidden = is_traced(*jax.tree.leaves(key))
        key = key if is_hidden else jax.tree.map(_as_index, key)
        rows = (jnp if is_hidden else np).arange(math.prod(shape)).reshape(shape)[key]

        def take(leaf: Any) -> Any:
            if not is_array(leaf) or leaf.shape[: len(shape)] != shape:
                return leaf
            if is_hidden or not isinstance(leaf.dtype, np.dtype):
                leaf = jnp.asarray(leaf)
            elif is_visible(leaf):
                leaf = np.asarray(leaf)
            return leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :])[rows]

        labels = None if is_hidden else self._known_labels
        return dataclasses.replace(jax.tree.map(take, self), _labels=labels and labels[key])

    @property
    def _known_labels(self) -> Labels | None:
        """None if a transformation has changed the shape of the batch."""
        fits = self._labels is not None and self._labels.shape == np.shape(self.status)
        return self._labels if fits else None

    def _name(self, index: tuple[int, ...]) -> str:
        labels = self._known_labels
        return super()._name(index) + (f" [{labels.name(index)}]" if labels else "")

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, a count of each status. Host only."""
        lines = super().message.split("\n")
        if self._own_status is not None and np.ndim(self.status) and np.size(self.status):
            whole = self[(0,) * np.ndim(self.status)].message.replace(_GAPS, "")
            lines = [f"One global fit of {np.size(self.status)} curves. {whole}"]
            if (faults := np.argwhere(np.asarray(self._own_status) != Status.CONVERGED)).size:
                names = some(self._name(tuple(index)) for index in faults.tolist())
                lines.append(f"It is spoilt by the curves at index {names}.")
        return "\n".join(line + _GAPS * ("at the start" in line) for line in lines)

    def __repr__(self) -> str:
        if not holds_statuses(self.status) or not np.size(self.status):
            return super().__repr__()
        return fit_table.describe(self)

    def _repr_html_(self) -> str | None:
        if not holds_statuses(self.status) or not np.size(self.status):
            return None
        return fit_table.as_html(self)


def _as_index(item: Any) -> Any:
    """An array or a column of a table, as NumPy takes it."""
    return np.asarray(item)[()] if hasattr(item, "__array__") else item
