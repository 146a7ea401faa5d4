"""Time a batch with no set-up, in a process that has one core and in one that has several.

A fit goes to `curve_fit`, and any other job to `minimize_batch`. It needs Linux, and idle cores.
"""

import argparse
import json
import os
import subprocess
import sys

import jax

import boxopt_jax as bx
from benchmarks.jobs import JOBS
from benchmarks.tools.measure import median_seconds


def seconds_each(name, count):
    """For one problem of the batch, on the cores that this process has."""
    jax.config.update("jax_enable_x64", True)
    job = JOBS[name](**({"count": count} if count else {}))
    fun, start, data = job.work[:3]

    def solve():
        if job.model:
            return job.curve_fit(data)
        return bx.minimize_batch(fun, start, (data,), bounds=job.box, in_axes=(None, 0, None))

    return median_seconds(solve, 7) / len(data)


def on_cores(cores, name, count):
    """XLA sizes its own pool of threads as it starts, so each figure takes a new process."""
    command = [sys.executable, "-m", "benchmarks.cores", name, "--here", "--count", str(count)]
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(own)[:cores])  # which the new process inherits
    try:
        return json.loads(subprocess.check_output(command).splitlines()[-1])
    finally:
        os.sched_setaffinity(0, own)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=["spots", "counts"], help=", ".join(JOBS))
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--count", type=int, default=0, help="problems in the batch")
    parser.add_argument("--here", action="store_true", help="just print this process's seconds")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no such job: {', '.join(unknown)}")
    if not options.here and not 1 < options.cores <= len(os.sched_getaffinity(0)):
        parser.error("--cores must be at least 2, and at most what this process may use")
    for name in options.jobs:
        if options.here:
            print(seconds_each(name, options.count))
            continue
        one, several = (on_cores(cores, name, options.count) for cores in (1, options.cores))
        times = f"{1e6 * one:9.2f} µs on one core, {1e6 * several:9.2f} µs on {options.cores}"
        print(f"{name:10}{times}: {one / several:.2f}×", flush=True)


if __name__ == "__main__":
    main()
