"""The report's pictures."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.tools import comparisons


def profiles(series, path):
    """Performance profiles by evaluation cost and by time."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    names = comparisons.shared_names(series)
    for axes, (measure, label) in zip(
        figure.subplots(1, 2, sharey=True),
        (("cost", "evaluation cost"), ("seconds", "time")),
        strict=True,
    ):
        factors = np.geomspace(1, 100 if measure == "cost" else 1000, 200)
        for solver, ratios in comparisons.ratios(series, measure, names).items():
            shares = np.sum(ratios[:, None] <= factors, axis=0) / len(names)
            style = (
                {"lw": 2.5}
                if solver == "auto"
                else {"ls": "--" if solver in ("scipy", "jaxopt") else "-"}
            )
            axes.semilogx(factors, shares, label=solver, **style)
        axes.set(xlabel=f"{label}, as a multiple of the best solver's", ylim=(0, 1.02))
    figure.axes[0].set_ylabel(f"share of {len(names)} problems solved")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def speed(jobs, path):
    """Time for each problem of a batch. Each job has our time, its fastest peer, and that one's."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(jobs))
    ours, peers, theirs = zip(*jobs.values(), strict=True)
    for shift, label, times, names in (
        (-0.2, "boxopt_jax", ours, [""] * len(jobs)),
        (0.2, "the fastest peer", theirs, peers),
    ):
        bars = axes.barh(places + shift, 1e6 * np.array(times), 0.38, label=label)
        labels = [f"{1e6 * time:,.0f} {name}" for time, name in zip(times, names, strict=True)]
        axes.bar_label(bars, labels, padding=2, fontsize=8)
    axes.set(xscale="log", xlabel="µs for each problem", yticks=places, yticklabels=list(jobs))
    axes.set_xlim(1, 5 * axes.get_xlim()[1])
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=100)


def growth(by_batch, by_size, path):
    """Time for each problem against the size of the batch, and for each evaluation against n."""
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.loglog(list(by_batch), [1e6 * f["seconds"] / count for count, f in by_batch.items()], "o-")
    left.set(xlabel="peaks in the batch", ylabel="µs for each problem")
    right.loglog(list(by_size), [1e3 * f["seconds"] for f in by_size.values()], "o-")
    right.set(xlabel="variables, n", ylabel="ms for each evaluation")
    figure.savefig(path, dpi=100)
