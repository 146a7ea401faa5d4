"""NIST's Statistical Reference Datasets for nonlinear regression: 27 problems, two starts each.

A fit passes if it reports success, with default options, and has four certified digits in every
parameter and every standard error. NIST publishes the .dat files, which this project does not
copy, at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import argparse
import json
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp, pi

import boxopt_jax as bx

DIGITS = 4
_PARAMETER = re.compile(r"^\s*b\d+\s*=(.*)$", re.MULTILINE)


def saturation(x, b):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(x, b):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def gauss(x, b):
    peaks = (b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def lanczos(x, b):
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


def rational(x, b):
    above, below = b[: len(b) // 2 + 1], b[len(b) // 2 + 1 :]
    return jnp.polyval(above[::-1], x) / (1 + x * jnp.polyval(below[::-1], x))


def enso(x, b):
    cycles = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(
        c * jnp.cos(2 * pi * x / period) + s * jnp.sin(2 * pi * x / period)
        for period, c, s in cycles
    )


MODELS = {
    "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda x, b: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda x, b: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda x, b: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda x, b: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda x, b: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),  # of ln y
    "Rat42": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda x, b: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": rational,
}


class Dataset(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    values: np.ndarray  # certified, like the errors
    errors: np.ndarray


def read(path):
    text = path.read_text("ascii")
    *starts, values, errors = np.loadtxt(_PARAMETER.findall(text)).T
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    y = np.log(y) if "log[y]" in text else y
    return Dataset(np.squeeze(x), y, np.array(starts), values, errors)


def digits(found, certified):
    """The fewest that are right in any entry: NIST's log relative error, from 0 to 11."""
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return float(-np.log10(np.clip(error, 1e-11, 1))) + 0.0 if np.isfinite(error) else 0.0


def ours(model, data, start):
    fit = bx.curve_fit(model, data.x, data.y, start)
    return bool(fit.success), fit.x, fit.stderr, int(fit.nfev + fit.nhev)


def trf(model, data, start):
    predict, jacobian = jax.jit(model), jax.jit(jax.jacfwd(model, 1))
    try:
        with warnings.catch_warnings(action="ignore"):
            values, covariance, info, *_ = scipy.optimize.curve_fit(
                lambda x, *b: np.array(predict(x, np.array(b))),
                data.x,
                data.y,
                start,
                jac=lambda x, *b: np.array(jacobian(x, np.array(b))),
                method="trf",
                x_scale="jac",
                full_output=True,
            )
    except RuntimeError:  # its way to report a failure
        return False, np.nan, np.nan, 0
    return True, values, np.sqrt(np.diag(covariance)), info["nfev"]


def run(folder, solver, names):
    """A row for each start of each problem."""
    for name in names:
        data = read(folder / f"{name}.dat")
        for number, start in enumerate(data.starts, 1):
            success, values, errors, evaluations = solver(MODELS[name], data, start)
            right = digits(values, data.values), digits(errors, data.errors)
            yield {
                "name": f"{name} {number}",
                "success": success,
                "digits": right,
                "evaluations": evaluations,
                "passed": success and min(right) >= DIGITS,
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NIST's .dat files")
    parser.add_argument("names", nargs="*", help="the problems to run; all by default")
    parser.add_argument("--solvers", nargs="+", choices=("ours", "trf"), default=("ours", "trf"))
    parser.add_argument("--json", action="store_true", help="end with the counts as one line")
    options = parser.parse_args()
    names = options.names or list(MODELS)
    if missing := [
        n for n in names if n not in MODELS or not (options.folder / f"{n}.dat").exists()
    ]:
        parser.error(f"no model, or no .dat file in {options.folder}, for {', '.join(missing)}")
    jax.config.update("jax_enable_x64", True)
    counts = {}
    for label in options.solvers:
        rows = []
        for row in run(options.folder, {"ours": ours, "trf": trf}[label], names):
            rows.append(row)
            print(
                f"{label:5}{row['name']:12}{'success' if row['success'] else 'failure'}"
                f"{row['evaluations']:7} evaluations, digits {row['digits'][0]:4.1f} in the values "
                f"and {row['digits'][1]:4.1f} in the errors{'' if row['passed'] else '  MISSED'}",
                flush=True,
            )
        missed = [row["name"] for row in rows if not row["passed"]]
        values = sum(row["success"] and row["digits"][0] >= DIGITS for row in rows)
        counts[label] = {"fits": len(rows), "values": values, "missed": missed}
        print(f"{label}: {len(rows) - len(missed)} of {len(rows)} pass; {values} by values alone")
    if options.json:
        print(json.dumps(counts))


if __name__ == "__main__":
    main()
