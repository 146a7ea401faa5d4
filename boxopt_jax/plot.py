"""Pictures of fits and runs. Needs the `plot` extra, which installs Matplotlib."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from boxopt_jax._api.band import curves
from boxopt_jax._core.extras import import_extra
from boxopt_jax._core.fit import Fit
from boxopt_jax._core.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "fit"]

_LABELS = {"optimality": "optimality (largest projected gradient)", "fun": "objective"}
_FEW_POINTS = 300  # more than this get smaller markers
_RUNS_DRAWN = 50  # of a batch, behind its median


def convergence(
    results: Result | Mapping[str, Result],
    *,
    quantity: str = "optimality",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the history of one run, of several, or of a batch, against the iteration.

    A batch is drawn as its median, in which a run that has ended keeps its last value, over a
    sample of its runs. The scale is logarithmic unless a value is negative.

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
        fit: The result for that `y`. From a batch, take `jax.tree.map(lambda a: a[index], fits)`.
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
    dots: dict[str, Any] = {"linestyle": "none", "marker": "o"}
    for part in parts:
        dots["markersize"] = 4 if len(part.x) <= _FEW_POINTS else 1.5
        (line,) = top.plot(part.grid, part.curve, zorder=3, label=f"fit{part.name}")
        colour = line.get_color()
        dots["color"] = "0.25" if len(parts) == 1 else colour
        top.errorbar(part.x, part.y, part.bars, elinewidth=0.6, label=f"data{part.name}", **dots)
        if np.isfinite(part.margin).any():
            band = part.curve - part.margin, part.curve + part.margin
            label = f"{100 * confidence:g}% band" if part is parts[0] else None
            top.fill_between(part.grid, *band, color=colour, alpha=0.3, linewidth=0, label=label)
        bottom.plot(part.x, part.residuals / (1 if part.sigma is None else part.sigma), **dots)
    bottom.axhline(0, color="0.5", linewidth=1, zorder=1)
    top.set(ylabel=getattr(y, "name", None) or "y")
    bottom.set(
        xlabel=(getattr(x, "name", None) or "x") if has_abscissa else "point",
        ylabel="data − fit" if sigma is None else "(data − fit) / σ",
    )
    top.legend(fontsize="small")
    return top, bottom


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
