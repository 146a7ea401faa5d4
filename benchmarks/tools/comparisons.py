"""The statistics by which the papers compare solvers. A solver's rows are keyed by problem name."""

import numpy as np

WORSE = 1e-4  # the relative error in f from which the NOONTIME thesis tells two minima apart


def shared_names(series):
    """The problems that every solver was run on."""
    return sorted(set.intersection(*map(set, series.values())))


def ratios(series, measure, names):
    """Each solver's cost over the best solver's, and infinity where it failed (Dolan and Moré).

    Problems that no solver solved are left out.
    """
    costs = np.array(
        [
            [rows[n][measure] if rows[n]["solved"] else np.inf for n in names]
            for rows in series.values()
        ]
    )
    costs = costs[:, np.isfinite(costs).any(axis=0)]
    return dict(zip(series, costs / costs.min(axis=0), strict=True))


def efficiencies(series, measure, names):
    """The mean of best cost over own cost, in percent, as the LMBOPT paper defines it."""
    return {solver: 100 * np.mean(1 / r) for solver, r in ratios(series, measure, names).items()}


def geometric_ratio(ours, theirs, measure):
    """The geometric mean of ours over theirs, on the problems that both solve."""
    both = [n for n in ours if n in theirs and ours[n]["solved"] and theirs[n]["solved"]]
    return float(np.exp(np.mean([np.log(ours[n][measure] / theirs[n][measure]) for n in both])))


def final_values(ours, theirs):
    """On the problems that both solve, how often our value is (better, the same, worse)."""
    both = [n for n in ours if n in theirs and ours[n]["solved"] and theirs[n]["solved"]]
    mine, other = (np.array([rows[n]["value"] for n in both]) for rows in (ours, theirs))
    error = (mine - other) / (np.abs(np.minimum(mine, other)) + 1)
    return (
        int(np.sum(error < -WORSE)),
        int(np.sum(np.abs(error) <= WORSE)),
        int(np.sum(error > WORSE)),
    )
