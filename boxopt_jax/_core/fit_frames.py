"""A fit or a batch as a pandas table, or as an xarray data set."""

from typing import TYPE_CHECKING, Any

import numpy as np

from boxopt_jax._core.extras import import_extra
from boxopt_jax._core.fit_table import parameters
from boxopt_jax._core.labels import Labels

if TYPE_CHECKING:
    from boxopt_jax._core.fit import Fit

_FIGURES = ("success", "status", "fun", "dof", "reduced_chi2", "aic", "bic", "nit", "nfev")


def _columns(fit: "Fit") -> dict[str, np.ndarray]:
    found: dict[str, Any] = {}
    for p in parameters(fit):
        parts = {"": p.value, "_stderr": p.error, "_lower": p.lower, "_upper": p.upper}
        found |= {p.name + suffix: part for suffix, part in parts.items() if part is not None}
    for name in _FIGURES:
        if (figure := getattr(fit, name)) is not None:
            found["fit_" * (name in found) + name] = figure  # a parameter keeps its own name
    shape = np.shape(fit.status)
    return {name: np.array(np.broadcast_to(column, shape)) for name, column in found.items()}


def labels_of(fit: "Fit") -> Labels:
    """Its own, or else positions."""
    shape = np.shape(fit.status)
    return fit._known_labels or Labels(tuple(f"dim_{k}" for k in range(len(shape))), shape, {})


def to_pandas(fit: "Fit") -> Any:
    """A row for each fit."""
    pandas, labels = import_extra("pandas", "tables"), labels_of(fit)
    names = list(labels.keys or labels.coords)
    levels, index = [labels.spread(name).ravel() for name in names], None
    if len(levels) > 1:
        index = pandas.MultiIndex.from_arrays(levels, names=names)
    elif levels and fit._known_labels:
        index = pandas.Index(levels[0].tolist() if levels[0].dtype == object else levels[0])
        index = index.rename(names[0]) if index.nlevels == 1 else index
    return pandas.DataFrame({name: own.ravel() for name, own in _columns(fit).items()}, index)


def to_xarray(fit: "Fit") -> Any:
    """A variable for each column, on the batch's dimensions."""
    xarray, labels = import_extra("xarray", "tables"), labels_of(fit)
    variables = {name: (labels.dims, column) for name, column in _columns(fit).items()}
    return xarray.Dataset(variables, labels.coords)
