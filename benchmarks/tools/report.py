"""Turns saved measurements into Markdown tables and plots. What is missing is left out."""

import json
import os
import platform
from importlib.metadata import version

from benchmarks import cutest, field, jobs
from benchmarks.problems.workloads import BATCHES
from benchmarks.tools import comparisons, plots

_SIZES = {"n ≤ 30": (1, 30), "31 to 1,000": (31, 1000), "n > 1,000": (1001, 10**9)}


def saved(folder, job):
    """The file that holds a measurement."""
    return folder / f"{job.replace(' --count', '').replace(' ', '-')}.json"


def _load(folder, prefix):
    """The measurements whose job begins with `prefix`, by the rest of the job's name."""
    stem = saved(folder, prefix).stem
    paths = sorted(folder.glob(f"{stem}*.json"), key=lambda path: (len(path.stem), path.stem))
    return {path.stem[len(stem) + 1 :]: json.loads(path.read_text()) for path in paths}


def _table(title, header, rows):
    lines = [header.split("|"), ["---"] * len(header.split("|")), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    return f"### {title}\n\n{text}\n" if rows else ""


def _time(seconds):
    factor, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * factor:.3g} {unit}"


def _field(folder):
    found = {name: f[name] for name, f in _load(folder, "field").items()}
    found = {name: found[name] for name in field.JOBS if name in found}
    rows, pairs = [], {}
    for name, f in found.items():
        times, compiles, peer = f["seconds"], f["compile"], field.fastest_peer(f["seconds"])
        if name in jobs.JOBS:
            pairs[name] = times["ours"], peer, times[peer]
        rows.append(
            [
                name,
                _time(times["ours"]),
                f"**{times[peer] / times['ours']:.1f}×** {peer}",
                f"{f['ours']['solved']:.2%}",
                f"{f['ours']['evaluations']:.1f}",
                f"{f['limit']:.1f}×" if "limit" in f else "",
                f"{times[peer] / times['minimize']:.1f}×" if "minimize" in times else "",
                *(
                    f"{times[part] / times['ours']:.2f}×" if part in times else ""
                    for part in ("lanes", "stderr", "gradient")
                ),
                f"{compiles['ours'] / compiles['jaxopt']:.2f}×" if "jaxopt" in compiles else "",
            ]
        )
    if pairs:
        plots.speed(pairs, folder / "speed.png")
    header = "Job|Ours|Gain|Solved|Evaluations|Over the limit|Gain by `minimize`|In lanes"
    return _table("Batches from the field", f"{header}|`stderr`|Gradient|Compile / jaxopt", rows)


def _speed(folder):
    batches = _load(folder, "speed batch")
    batches = {name: batches[name] for name in BATCHES if name in batches}
    singles = {
        f"{name} {variant}".strip(): f
        for name in ("single", "torsion")
        for variant, f in _load(folder, f"speed {name}").items()
    }
    rows = []
    for name, f in (batches | singles).items():
        peer = min(f["scipy"], f.get("jaxopt", f["scipy"]))
        rows.append(
            [
                name,
                _time(f["ours"]),
                _time(f["scipy"]),
                _time(f["jaxopt"]) if "jaxopt" in f else "",
                f"**{peer / f['ours']:.1f}×**",
                f"{f['solved']:.2%}" if "solved" in f else "",
                f"{f['objective'] / f['ours']:.0%}" if "objective" in f else "",
                _time(f["compile"]),
                f"{f['compile'] / (f['scipy'] - f['ours']):,.1f}",
            ]
        )
    header = "Workload|Ours|SciPy|jaxopt|Gain|Solved|Objective's share|Compile|Solves to repay it"
    text = _table("Time for each problem", header, rows)
    rows = [
        [
            name,
            _time(f["default"]),
            f"{f['default evaluations'] / batches[name]['evaluations']:.2f}×",
            f"{f['default solved']:.2%}",
            f"{f['float32 solved']:.2%}",
            f"{f['gradient'] / f['solve']:.2f}×",
            _time(f["lbfgsb"]),
        ]
        for name, f in _load(folder, "speed variants").items()
        if name in batches
    ]
    header = 'Workload|`tol=None`|Its evaluations|Solved|In float32|Gradient over solve|`"lbfgsb"`'
    return text + _table("Other options on the batches", header, rows)


def _other(folder):
    rows = []
    if f := _load(folder, "speed single").get(""):
        rows.append(
            [
                "Trace and compile one fit, over jaxopt's",
                f"{f['compile'] / f['jaxopt compile']:.2f}×",
            ]
        )
    for f in _load(folder, "speed torsion").values():
        rows.append([f'Torsion at n = {f["n"]:,} with `"lbfgsb"`', _time(f["lbfgsb"])])
    for f in _load(folder, "speed devices").values():
        rows.append(
            ["Speed of valleys on two CPU devices, over one", f"{f['one'] / f['two']:.2f}×"]
        )
    by_batch = {int(count): f for count, f in _load(folder, "growth batch").get("", {}).items()}
    by_size = {int(n): f for n, f in _load(folder, "growth size").items()}
    if by_batch and by_size:
        plots.growth(by_batch, by_size, folder / "growth.png")
    for count, f in by_batch.items():
        if large := by_batch.get(10 * count):
            time, memory = (large[key] / f[key] for key in ("seconds", "bytes"))
            grown = f"{time:.1f}× the time, {memory:.1f}× the memory"
            rows.append([f"{10 * count:,} peaks, over {count:,}", grown])
    valleys = {f"n = {n:,}": f for n, f in by_size.items()}
    valleys |= {f'n = 1,000,000, `"{m}"`': f for m, f in _load(folder, "growth method").items()}
    for label, f in valleys.items():
        cost = f"{_time(f['seconds'])} an evaluation, {f['vectors']:.0f} vectors"
        rows.append([f"One valley, {label}", cost])
    for points, f in _load(folder, "growth fit").items():
        rows.append(
            [f"One fit of {int(points):,} points, over trf", f"{f['trf'] / f['ours']:.1f}×"]
        )
    for f in _load(folder, "growth packing").values():
        outcome = (
            f"f from {f['first value']:.0e} to {f['value']:.0e}, optimality {f['optimality']:.0e}"
        )
        rows.append(
            [
                f"Circle packing, n = {f['n']:,}",
                f"{outcome}, {_time(f['seconds'])}, {f['bytes'] / 2**30:.1f} GiB",
            ]
        )
    return _table("Other measures", "Measure|Figure", rows)


def _stress(folder):
    rows = [
        [
            name.split("-")[0],
            f"{f['problems']:,}",
            f"{f['solved'] / f['problems']:.3%}",
            len(f["false successes"]),
            f"{f['largest error of a success']:.0e}",
            f"{f['evaluations outside']} of {f['evaluations watched']:,}",
        ]
        for name, f in _load(folder, "stress").items()
    ]
    header = "Precision|Problems|Solved|False successes|Largest error|Evaluations outside the box"
    return _table("Stress run", header, rows)


def _cutest(folder):
    rows, solvers = [], [*cutest.BOX_METHODS, *cutest.PEERS]
    seeds = sorted(
        {int(path.name.split("-")[1][5:]) for path in folder.glob("cutest-boxed*.jsonl")}
    )
    for kind, seed in [("bounded", 0), ("unconstrained", 0), *(("boxed", seed) for seed in seeds)]:
        reference = cutest.load(folder, kind, "scipy", seed)
        for solver in solvers:
            if not (own := cutest.load(folder, kind, solver, seed)):
                continue
            against = ["", "", ""]
            if solver != "scipy" and any(
                own.get(n, r)["solved"] and r["solved"] for n, r in reference.items() if n in own
            ):
                against = [
                    f"{comparisons.geometric_ratio(own, reference, 'cost'):.2f}×",
                    f"{1 / comparisons.geometric_ratio(own, reference, 'seconds'):.1f}×",
                    " / ".join(map(str, comparisons.final_values(own, reference))),
                ]
            rows.append(
                [
                    f"random boxes, seed {seed}" if kind == "boxed" else kind,
                    solver,
                    f"{sum(row['solved'] for row in own.values())} of {len(own)}",
                    sum(map(cutest.is_false_success, own.values())),
                    *against,
                ]
            )
    header = "Set|Solver|Solved|False claims|Cost / SciPy|Speed / SciPy|f better / same / worse"
    text = _table("CUTEst", header, rows)

    series = {solver: own for solver in solvers if (own := cutest.load(folder, "bounded", solver))}
    if len(series) < 2 or not comparisons.shared_names(series):
        return text
    plots.profiles(series, folder / "profiles.png")
    names, first = comparisons.shared_names(series), next(iter(series.values()))
    groups = {
        label: [n for n in names if low <= first[n]["n"] <= high]
        for label, (low, high) in _SIZES.items()
    }
    groups = {f"{label} ({len(group)})": group for label, group in groups.items() if group}
    columns = [
        [comparisons.efficiencies(series, m, group) for m in ("cost", "seconds")]
        for group in groups.values()
    ]
    rows = [
        [solver, *(f"{int(cost[solver])} / {int(time[solver])}" for cost, time in columns)]
        for solver in series
    ]
    return text + _table(
        "Efficiency on the bounded set, by cost / by time", "|".join(["Solver", *groups]), rows
    )


def write(folder):
    """Write `report.md` and the plots into the folder of measurements, and return the text."""
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "scipy", "jaxopt", "sif2jax")
    )
    machine = f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}"
    text = f"{machine}, {versions}.\n\n" + "".join(
        part(folder) for part in (_field, _speed, _other, _cutest, _stress)
    )
    (folder / "report.md").write_text(text, encoding="utf-8")
    return text
