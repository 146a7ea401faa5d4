"""What shows only in a process of its own: the import, the persistent cache, affinity, Ctrl-C."""

import os
import subprocess
import sys

import pytest

from tests.newcomer import ROOT

CACHED = """
import sys
import jax, jax.numpy as jnp, numpy as np
import boxopt_jax as bx

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
rate = float(sys.argv[1])
times = np.arange(8) / rate
model = lambda t, p: jnp.exp(-p * t)
curves = np.tile(np.exp(-rate * times), (6, 1))
fits = bx.curve_fit(model, times, curves, 0.8 * rate, bounds=bx.Box(0, 9 * rate))
result = bx.minimize(lambda x: jnp.sum(jnp.cosh(x - times)), 0.0, bounds=bx.Box(0, rate))
assert np.allclose(fits.x, rate, rtol=1e-4) and np.isclose(result.x, times.mean(), rtol=1e-4)
print(events.count("cache_hits"), events.count("cache_misses"))
"""

INTERRUPTED = """
import os, signal, sys, threading, time
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax.numpy as jnp, numpy as np
import boxopt_jax as bx

signal.signal(signal.SIGINT, signal.default_int_handler)
readers = []

class Rows(np.ndarray):
    def __getitem__(self, rows):
        readers.append(threading.get_ident())
        if len(readers) == 20:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.01)  # as a disk would, so that the threads take turns
        return np.asarray(self)[rows]

fun, centres = lambda x, c: jnp.square(x - c), np.zeros(8000, np.float32).view(Rows)
try:
    bx.minimize_batch(fun, 1.0, (centres,), in_axes=(None, 0, None), chunk_size=8, method="spg")
except KeyboardInterrupt:
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()
    print(len(os.sched_getaffinity(0)), len(set(readers)), len(readers))
"""


def run(script, argument, **environment):
    """The whole numbers that the script prints."""
    command = [sys.executable, "-c", script, str(argument)]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | environment, timeout=600)
    return list(map(int, output.split()))


def test_the_devices_can_still_be_chosen_after_the_import():
    script = "import jax, boxopt_jax; jax.config.update('jax_num_cpu_devices', 3)"
    assert run(script + "; print(jax.device_count('cpu'))", "") == [3]


@pytest.mark.thorough
def test_the_persistent_cache_serves_a_second_process_with_other_data(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    _, compiled = run(CACHED, 2.0, **cache)
    hits, misses = run(CACHED, 3.0, **cache)
    assert hits >= compiled >= 2 and misses == 0


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs a CPU affinity")
def test_a_batch_has_a_thread_for_each_core_and_stops_on_ctrl_c():
    cores, threads, chunks = run(INTERRUPTED, 2)
    assert threads == cores and 20 <= chunks < 500  # of 1,000 or more
