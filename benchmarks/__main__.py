"""Take every measurement, then write the report. What is already saved is not taken again."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.cutest import BOX_METHODS, PEERS, RESULTS
from benchmarks.field import JOBS
from benchmarks.problems.workloads import BATCHES
from benchmarks.tools import report

_TIME_LIMIT = 3600  # seconds for one measurement


def measurements(quick):
    """Each is a module of this package with its arguments, and runs in a process of its own."""
    yield from (f"field {name}" for name in (("voxels", "counts") if quick else JOBS))
    yield from (f"speed batch {name}" for name in BATCHES)
    yield from ("speed single", "speed torsion")
    if quick:
        yield "stress float32 --count 2000"
        return
    yield from ("speed single inline", "speed devices")
    yield from (f"speed variants {name}" for name in BATCHES)
    yield from (f"stress {dtype}" for dtype in ("float64", "float32"))
    yield "growth batch"
    yield from (f"growth size {10**power}" for power in range(4, 8))
    yield f"growth fit {10**6}"
    yield f"growth packing {10**7}"
    yield from (f"growth method {name}" for name in BOX_METHODS if name not in ("auto", "noontime"))


def cutest_runs(quick):
    if quick:
        return [["auto", "scipy", "--every", "12", "--seconds", "10"]]
    return [
        [*BOX_METHODS, *PEERS],
        ["auto", "scipy", "--set", "unconstrained", "boxed", "--seed", "0", "1"],
        ["default", "--max-size", "150"],
        ["default", "--max-size", "150", "--set", "unconstrained"],
    ]


def printed_runs(quick):
    """These print tables of their own, which are saved beside the report."""
    if quick:
        return []
    return [
        "first_answer",
        "families",
        "coverage",
        "tables",
        "optimizers",
        "cores",
        "banded --solvers auto",
        "constrained_speed simplex",
        "layers",
    ]


def output(module, *arguments):
    """What a module of this package prints, from a process of its own."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *arguments]
    # These settings would keep SciPy's BLAS from its fastest code.
    unwanted = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {name: value for name, value in os.environ.items() if name not in unwanted}
    done = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, timeout=_TIME_LIMIT, check=True
    )
    return done.stdout


def measure(job, quick):
    module, *arguments = job.split()
    arguments += ["--quick"] if quick and module == "speed" else []
    arguments += ["--json", *([] if quick else ["--with", "all"])] if module == "field" else []
    return json.loads(output(module, *arguments).splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a sample that takes a few minutes")
    parser.add_argument("--only", help="take just the measurements whose name holds this text")
    parser.add_argument(
        "--results", type=Path, help="the folder to save in; empty it to begin anew"
    )
    options = parser.parse_args()
    folder = options.results or (RESULTS / "quick" if options.quick else RESULTS)
    folder.mkdir(parents=True, exist_ok=True)
    jobs, failed = [job for job in measurements(options.quick) if (options.only or "") in job], []
    for number, job in enumerate(jobs, 1):
        path = report.saved(folder, job)
        print(f"{number:2}/{len(jobs)} {job}: ", end="", flush=True)
        try:
            if not path.exists():
                path.write_text(json.dumps(measure(job, options.quick)))
            print(path.read_text())
        except subprocess.SubprocessError as error:
            failed.append(job)
            print(f"failed ({type(error).__name__})")
    for job in (job for job in printed_runs(options.quick) if (options.only or "") in job):
        path = folder / f"{job.split()[0]}.txt"
        try:
            if not path.exists():
                path.write_bytes(output(*job.split()))
            print(path.read_text(encoding="utf-8"))
        except subprocess.SubprocessError as error:
            failed.append(job)
            print(f"{job}: failed ({type(error).__name__})")
    for arguments in cutest_runs(options.quick) if (options.only or "") in "cutest" else ():
        command = [sys.executable, "-m", "benchmarks.cutest", *arguments, "--results", str(folder)]
        if subprocess.run(command, check=False).returncode:
            failed.append("cutest")
    print(report.write(folder))
    print(f"The report and its plots are in {folder}.")
    if failed:
        sys.exit(f"These failed, and another run will try them again: {', '.join(failed)}")


if __name__ == "__main__":
    main()
