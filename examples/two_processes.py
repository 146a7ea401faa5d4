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

    def distance(x, centre):
        return (x - centre) ** 2

    def solve(centres, **options):
        axes, box = (None, 0, None), bx.Box(-1.0, 1.0)
        return bx.minimize_batch(distance, 0.0, (centres,), bounds=box, in_axes=axes, **options)

    def report(what, x, centres):
        right = np.sum(np.abs(x - np.clip(centres, -1, 1)) < 1e-5)
        print(f"process {process_id}, {what}: {right} of {len(centres)} answers right", flush=True)

    # Each process loads only its own problems, and keeps only their answers.
    own = np.random.default_rng(process_id).uniform(-2, 2, 48)
    batch = jax.make_array_from_process_local_data(jax.NamedSharding(mesh, jax.P("batch")), own)
    shards = solve(batch).x.addressable_shards
    report("its own share", np.concatenate([shard.data for shard in shards]), own)

    # Or every process passes the whole batch, solves its share, and receives all answers.
    whole = np.linspace(-2, 2, 95)
    report("the whole batch", solve(whole, mesh=mesh).x, whole)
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
