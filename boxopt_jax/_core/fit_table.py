"""A fit as text: a table for one, and a summary for a batch."""

import html
import itertools
import math
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from boxopt_jax._core.names import entry_names, leaf_name
from boxopt_jax._core.status import some
from boxopt_jax._tracing.leaves import is_array

if TYPE_CHECKING:
    from boxopt_jax._core.fit import Fit

_ROWS = 40  # parameters shown, which about fill a screen
_STRONG = 0.9  # a correlation that more than doubles the errors of both parameters
_WIDTH = 100  # of the message
_PLAIN = range(-7, 3)  # powers of ten of a last digit; beyond these, the zeros are hard to count
_SHARES = {"5%": 0.05, "median": 0.5, "95%": 0.95}  # the quantiles that describe a batch


class _Parameter(NamedTuple):
    """One number of x, with the batch's axes. What the fit does not have is None."""

    name: str
    value: Any
    side: Any
    error: Any
    lower: Any
    upper: Any


def _contents(fit: "Fit") -> tuple[list[list[str]], list[str]]:
    """The table, and the lines below it."""
    shown = list(itertools.islice(parameters(fit), _ROWS + 1))
    table, footer = (_summary if np.ndim(fit.status) else _single)(fit, shown[:_ROWS])
    more = ["..."] if len(shown) > _ROWS else _correlations(fit, shown)
    return table, [*more, footer]


def describe(fit: "Fit") -> str:
    """The message, a row for each parameter, and the quality of the fit."""
    table, below = _contents(fit)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = [
        "  ".join(
            cell.ljust(width) if k in (0, len(row) - 1) else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            if width
        ).rstrip()
        for row in table
    ]
    message = [textwrap.fill(line, _WIDTH) for line in fit.message.split("\n")]
    return "\n".join([*message, *rows, *below])


def as_html(fit: "Fit") -> str:
    """The same for a notebook."""

    def tagged(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    table, below = _contents(fit)
    rows = "".join(f"<tr>{tagged('td' if k else 'th', row)}</tr>" for k, row in enumerate(table))
    return f"{tagged('p', fit.message.splitlines())}<table>{rows}</table>{tagged('p', below)}"


def parameters(fit: "Fit") -> Iterator[_Parameter]:
    """Each fitted number, and each scalar that was left as it is."""
    ends = (None, None) if fit.interval is None else (fit.interval.lower, fit.interval.upper)
    others = [dict(jax.tree.leaves_with_path(t)) for t in (fit.active_mask, fit.stderr, *ends)]
    for path, leaf in jax.tree.leaves_with_path(fit.x):
        if not is_array(leaf) and type(leaf) is not int:
            continue
        arrays: list[Any] = [
            np.asarray(leaf),
            *(np.asarray(t[path]) if path in t else None for t in others),
        ]
        shape = np.shape(leaf)[np.ndim(fit.status) :]
        for name, index in (
            entry_names(leaf_name(path), shape) if path in others[0] or not shape else ()
        ):
            yield _Parameter(name, *(None if a is None else a[..., *index] for a in arrays))


def _correlations(fit: "Fit", shown: list[_Parameter]) -> list[str]:
    """A line with the strongest, for one fit that has any."""
    names = [p.name for p in shown if p.side is not None]
    if np.shape(fit.covariance) != (len(names), len(names)):  # type: ignore[arg-type]
        return []
    matrix: Any = fit.correlation
    pairs = [(float(matrix[i, j]), i, j) for i, j in itertools.combinations(range(len(names)), 2)]
    strong = sorted((pair for pair in pairs if abs(pair[0]) >= _STRONG), key=lambda p: -abs(p[0]))
    listed = some(f"{names[i]} and {names[j]} {value:+.3f}" for value, i, j in strong)
    return [textwrap.fill(f"strong correlations: {listed}", _WIDTH)] if strong else []


def _single(fit: "Fit", parameters: list[_Parameter]) -> tuple[list[list[str]], str]:
    has_errors, has_limits = fit.stderr is not None, fit.interval is not None
    table = [["parameter", "value", "", "error" * has_errors, "interval" * has_limits, ""]]
    for p in parameters:
        error = math.nan if p.error is None else float(p.error)
        is_fixed = error == 0 and p.side != 0 and fit.fun != 0
        remarks = {
            "not fitted, since it is no float": p.side is None,
            "fixed": is_fixed,
            "at its lower bound": p.side == -1 and not is_fixed,
            "at its upper bound": p.side == 1 and not is_fixed,
            "not determined by the data": error == math.inf,
        }
        ends = [] if p.lower is None else [_limit(end, error) for end in (p.lower, p.upper)]
        table.append(
            [
                p.name,
                _rounded(p.value, error),
                *(["", ""] if p.error is None else ["±", _rounded(error, error)]),
                f"[{', '.join(ends)}]" if ends else "",
                "; ".join(remark for remark, holds in remarks.items() if holds),
            ]
        )
    if fit.reduced_chi2 is None:
        figures = {"−ln L": fit.fun, "dof": fit.dof, "aic": fit.aic, "bic": fit.bic}
        quality = ", ".join(
            f"{k} {float(own):.7g}" for k, own in figures.items() if own is not None
        )
    else:
        quality = f"reduced chi-square {float(fit.reduced_chi2):.4g}, dof {fit.dof}"
        quality += f", cost {float(fit.fun):.6g}"
    return table, f"{quality}, {fit.nfev} evaluations"


def _limit(end: Any, error: float) -> str:
    """As `_rounded`, but with two digits of its own, however small it is."""
    return _rounded(end, min(error, abs(float(end)) or error))


def _rounded(number: Any, error: float) -> str:
    """The number, to the second digit of the error."""
    value = float(number)
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    digits = np.finfo(np.result_type(number, np.float32)).precision
    first = math.floor(math.log10(max(abs(value), error)))
    last = max(math.floor(math.log10(error)) - 1, first - digits)
    if last in _PLAIN:
        return f"{value:.{max(0, -last)}f}"
    return f"{value:.{first - last}e}"


def _summary(fit: "Fit", parameters: list[_Parameter]) -> tuple[list[list[str]], str]:
    good = np.asarray(fit.success)
    if not good.any():
        return [], f"A batch of shape {good.shape}."

    def quantile(values: Any, share: float = 0.5) -> str:
        if values is None:
            return ""
        kept = np.broadcast_to(values, good.shape)[good]
        known = kept[~np.isnan(kept)]  # a fit with no spare point has no reduced chi-square
        return f"{np.quantile(known, share, method='nearest'):.4g}" if known.size else "nan"

    table = [["parameter", *_SHARES, "median error" * (fit.stderr is not None), ""]]
    for p in (p for p in parameters if p.side is not None):
        counts = {
            "at the lower bound": np.sum(good & (p.side == -1)),
            "at the upper bound": np.sum(good & (p.side == 1)),
            "not determined": np.sum(good & (p.error == np.inf)),
        }
        remark = "; ".join(f"{count} {name}" for name, count in counts.items() if count)
        if p.error is not None and np.all((p.error[good] == 0) & (p.side[good] != 0)):
            remark = "fixed"
        spread = [quantile(p.value, share) for share in _SHARES.values()]
        table.append([p.name, *spread, quantile(p.error), remark])
    name, figure = "reduced chi-square", fit.reduced_chi2
    name, figure = ("−ln L", fit.fun) if figure is None else (name, figure)
    return table, (
        f"Over the successes in a batch of shape {good.shape}. Their median {name} is "
        f"{quantile(figure)}."
    )
