"""Split a batch over two processes with `jax.distributed`.

With no arguments, this starts both on this machine. Across machines, run it once on each:

    python examples/two_processes.py ADDRESS_OF_PROCESS_0:PORT PROCESS_ID
"""

import socket
import subprocess
import sys

PROCESSES = 2


def work(coordinator, process_id):
    import jax
    import numpy as np

    import boxopt_jax as bx

    jax.distributed.initialize(
        coordinator, PROCESSES, process_id, coordinator_bind_address=coordinator
    )
    mesh = jax.make_mesh((jax.device_count(),), ("batch",))

    # Every process passes the whole batch, solves its share, and receives all results.
    centres = np.linspace(-2, 2, 101)
    results = bx.minimize_batch(
        lambda x, centre: (x - centre) ** 2,
        0.0,
        (centres,),
        bounds=bx.Box(-1.0, 1.0),
        in_axes=(None, 0, None),
        mesh=mesh,
    )
    right = np.sum(np.abs(results.x - np.clip(centres, -1, 1)) < 1e-5)
    print(f"process {process_id} of {jax.process_count()}: {right} of {len(centres)} answers right")
    jax.distributed.shutdown()


def launch():
    with socket.socket() as probe:  # finds a free port
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, coordinator]
    workers = [subprocess.Popen([*command, str(number)]) for number in range(PROCESSES)]
    try:
        return any(worker.wait(timeout=240) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(launch())
    work(sys.argv[1], int(sys.argv[2]))
