"""Pictures of fits and runs. Needs the `plot` extra, which installs Matplotlib."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from boxopt_jax._api.curves.band import Curve, curves
from boxopt_jax._api.curves.panels import panels
from boxopt_jax._core.extras import import_extra
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.fit_frames import labels_of
from boxopt_jax._core.fit_table import parameters
from boxopt_jax._core.result import Result
from boxopt_jax._core.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "fit", "groups", "maps"]

_LABELS = {"optimality": "optimality (largest projected gradient)", "fun": "objective"}
_FEW_POINTS = 300  # more than this get smaller markers
_MOST_MAPS = 12  # parameters side by side, beyond which a figure is too wide to read
_RUNS_DRAWN = 50  # of a batch, behind its median


def convergence(
    results: Result | Mapping[str, Result],
    *,
    quantity: str = "optimality",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the history of one run, of several, or of a batch, against the iteration.

    A batch is drawn as its median, in which a run that has ended keeps its last value, with a
    sample of its runs behind it. The scale is logarithmic unless a value is negative.

    Args:
        results: A result of a solve with `history=k`, or a dict of them by label.
        quantity: `"optimality"` or `"fun"`.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    if quantity not in _LABELS:
        raise ValueError(f'quantity must be "optimality" or "fun", not {quantity!r}.')
    labelled = results if isinstance(results, Mapping) else {"": results}
    histories = {str(label): _curves(result, quantity) for label, result in labelled.items()}
    if not histories:
        raise ValueError("results is empty. Give a Result, or a dict of them by label.")
    pyplot = import_extra("matplotlib.pyplot", "plot")
    if ax is None:
        _, ax = pyplot.subplots(layout="constrained")
    for label, runs in histories.items():
        _draw(ax, runs, label)
    values = np.concatenate([runs.ravel() for runs in histories.values()])
    if (values > 0).any() and not (values < 0).any():
        ax.set_yscale("log")
    ax.set(xlabel="iteration", ylabel=_LABELS[quantity])
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    fit: Fit,
    *,
    sigma: Any = None,
    confidence: float = 0.95,
    axes: "tuple[Axes, Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """Draw the data, the fitted curve with its confidence band, and the residuals below them.

    The band holds for the curve at each x, to first order in the parameters. It is left out where
    the curve depends on an undetermined parameter. If `x` is no vector with one entry for each
    point, the points are drawn in their order.

    Args:
        model: As given to `curve_fit`, like `x` and `y`.
        fit: The result for that `y`. From a batch, take `y[index]` and `fits[index]`.
        sigma: Standard deviations of `y`, for error bars, which are scaled as the fit scaled
            its errors. The residuals are then divided by `sigma`.
        confidence: The level of the band.
        axes: Two axes to draw on. None makes a new figure.

    Returns:
        The axes of the curve and of the residuals.
    """
    parts, has_abscissa = curves(model, x, y, fit, sigma, confidence)
    pyplot = import_extra("matplotlib.pyplot", "plot")
    if axes is None:
        _, axes = pyplot.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")
    top, bottom = axes
    for part, dots in zip(parts, _draw_curves(top, parts, confidence), strict=True):
        bottom.plot(part.x, part.residuals / (1 if part.sigma is None else part.sigma), **dots)
    bottom.axhline(0, color="0.5", linewidth=1, zorder=1)
    top.set(ylabel=getattr(y, "name", None) or "y")
    bottom.set(
        xlabel=(getattr(x, "name", None) or "x") if has_abscissa else "point",
        ylabel="data − fit" if sigma is None else "(data − fit) / σ",
    )
    top.legend(fontsize="small")
    return top, bottom


def groups(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    fit: Fit,
    *,
    groups: Any = None,
    sigma: Any = None,
    page: int = 0,
    shape: tuple[int, int] = (3, 4),
    confidence: float = 0.95,
) -> np.ndarray:
    """Draw a page of a batch, with the data, the curve and its band in a panel for each fit.

    Args:
        model: As given to `curve_fit`, like `x`, `y`, `groups` and `sigma`.
        fit: The result for those.
        page: Which page, from zero.
        shape: The rows and columns of panels on a page.
        confidence: The level of the band.

    Returns:
        The axes, as an array of rows.
    """
    found = panels(x, y, fit, groups, sigma, page, math.prod(shape))
    columns = min(shape[1], len(found))
    _, axes = _grid(-(-len(found) // columns), columns, len(found))
    for ax, panel in zip(axes.flat, found, strict=False):
        parts, _ = curves(model, panel.x, panel.y, panel.fit, panel.sigma, confidence)
        _draw_curves(ax, parts, confidence)
        failure = "" if panel.fit.success else f": {Status(int(panel.fit.status)).name}"
        ax.set_title(panel.name + failure, fontsize="medium")
    axes[0, 0].figure.supxlabel(x if isinstance(x, str) else getattr(x, "name", None) or "x")
    axes[0, 0].figure.supylabel(getattr(y, "name", None) or "y")
    return axes


def maps(fit: Fit) -> np.ndarray:
    """Draw each parameter over a batch of two axes, with its errors below. A failure is left blank.

    For a batch of one axis, each parameter is drawn along it, with error bars. Only the first
    twelve parameters are drawn.

    Args:
        fit: The batch.

    Returns:
        The axes, with a column for each parameter.
    """
    if not isinstance(fit, Fit) or np.ndim(fit.status) not in (1, 2):
        raise ValueError(
            "fit must be a batch of one or two axes from bx.curve_fit, but has shape "
            f"{np.shape(getattr(fit, 'status', 0))}. Take a slice, such as fit[0]."
        )
    shown = [p for p in itertools.islice(parameters(fit), _MOST_MAPS) if p.error is not None]
    labels, rows = labels_of(fit), np.ndim(fit.status)
    ticks = [
        labels.spread(dim)[(0,) * k + (...,) + (0,) * (rows - 1 - k)]
        for k, dim in enumerate(labels.dims)
    ]
    ticks = [own if own.dtype.kind in "fiuM" else own.astype(str) for own in ticks]
    figure, axes = _grid(rows, len(shown), rows * len(shown))
    for column, p in zip(axes.T, shown, strict=True):
        value, error = (
            np.where(fit.success & np.isfinite(a), a, np.nan) for a in (p.value, p.error)
        )
        if rows == 1:
            column[0].errorbar(ticks[0], value, error, linestyle="none", marker="o", markersize=3)
            column[0].set(title=p.name, xlabel=labels.dims[0])
            continue
        for ax, image, title in zip(column, (value, error), (p.name, "its error"), strict=True):
            figure.colorbar(ax.pcolormesh(ticks[1], ticks[0], image, shading="nearest"), ax=ax)
            ax.set(title=title, xlabel=labels.dims[1], ylabel=labels.dims[0])
    return axes


def _grid(rows: int, columns: int, used: int) -> tuple[Any, np.ndarray]:
    pyplot, size = import_extra("matplotlib.pyplot", "plot"), (3 * columns + 0.5, 2.3 * rows + 0.5)
    figure, axes = pyplot.subplots(rows, columns, squeeze=False, figsize=size, layout="constrained")
    for ax in axes.flat[used:]:
        ax.set_visible(False)
    return figure, axes


def _draw_curves(ax: "Axes", parts: list[Curve], confidence: float) -> list[dict[str, Any]]:
    """Returns the style of each part's dots."""
    styles = []
    for part in parts:
        (line,) = ax.plot(part.grid, part.curve, zorder=3, label=f"fit{part.name}")
        colour = line.get_color()
        dots: dict[str, Any] = {"linestyle": "none", "marker": "o"}
        dots["markersize"] = 4 if len(part.x) <= _FEW_POINTS else 1.5
        dots["color"] = "0.25" if len(parts) == 1 else colour
        ax.errorbar(part.x, part.y, part.bars, elinewidth=0.6, label=f"data{part.name}", **dots)
        if np.isfinite(part.margin).any():
            band = part.curve - part.margin, part.curve + part.margin
            label = f"{100 * confidence:g}% band" if part is parts[0] else None
            ax.fill_between(part.grid, *band, color=colour, alpha=0.3, linewidth=0, label=label)
        styles.append(dots)
    return styles


def _curves(result: Result, quantity: str) -> np.ndarray:
    """One row for each run, with NaN after its end."""
    if not isinstance(result, Result):
        raise TypeError(
            f"results must be a Result, or a dict of them, not a {type(result).__name__}."
        )
    if result.history is None:
        raise ValueError(
            "The result has no history. Solve with `history=k` to keep the first k iterations."
        )
    values = np.asarray(getattr(result.history, quantity), float)
    runs = values.reshape(-1, values.shape[-1])[:, : np.asarray(result.nit).max(initial=0) + 1]
    return np.where(np.isfinite(runs), runs, np.nan)


def _draw(ax: "Axes", runs: np.ndarray, label: str) -> None:
    if len(runs) == 1:
        ax.plot(runs[0], marker=".", markersize=4, label=label)
        return
    runs = runs[~np.isnan(runs[:, 0])]
    if not len(runs):
        return
    latest = np.maximum.accumulate(np.where(np.isnan(runs), 0, np.arange(runs.shape[1])), axis=1)
    median = np.median(np.take_along_axis(runs, latest, axis=1), axis=0)
    name = f"median of {len(runs):,} runs"
    (line,) = ax.plot(median, linewidth=2.5, zorder=3, label=f"{label}: {name}" if label else name)
    sample = runs[:: -(-len(runs) // _RUNS_DRAWN)]
    ax.plot(sample.T, color=line.get_color(), alpha=0.2, linewidth=0.8)
