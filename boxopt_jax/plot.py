"""Pictures of runs. Needs the `plot` extra, which installs Matplotlib."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from boxopt_jax._core.extras import import_extra
from boxopt_jax._core.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence"]

_LABELS = {"optimality": "optimality (largest projected gradient)", "fun": "objective"}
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
    curves = {str(label): _curves(result, quantity) for label, result in labelled.items()}
    if not curves:
        raise ValueError("results is empty. Give a Result, or a dict of them by label.")
    pyplot = import_extra("matplotlib.pyplot", "plot")
    if ax is None:
        _, ax = pyplot.subplots(layout="constrained")
    for label, runs in curves.items():
        _draw(ax, runs, label)
    values = np.concatenate([runs.ravel() for runs in curves.values()])
    if (values > 0).any() and not (values < 0).any():
        ax.set_yscale("log")
    ax.set(xlabel="iteration", ylabel=_LABELS[quantity])
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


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
