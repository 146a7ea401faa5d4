"""The driver behind `minimize_batch` and `curve_fit`, on a function that compiles in no time."""

import dataclasses
import os
import threading
import tracemalloc
from unittest import mock

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._api.batches import chunks, cores
from boxopt_jax._api.batches.driver import map_batch
from boxopt_jax._core.run import Run
from boxopt_jax._engine.job import Job
from boxopt_jax._tracing.leaves import Sealed, split
from tests.compilations import compilations

CUBE = np.arange(7 * 5 * 3.0).reshape(7, 5, 3)


@dataclasses.dataclass(frozen=True)
class Total(Job):
    """A job with one stage, and nothing to solve."""

    def __call__(self, inputs):
        row, weight = inputs
        return {"sum": weight * jnp.sum(row / 3), "row": row[:2]}

    def stages(self, inputs):
        return 1, 1, 0, 1

    def resume(self, stage, inputs, state, wanted):
        ended = jnp.int32(bx.Status.CONVERGED)
        return None, Run(**dict.fromkeys(Run._fields) | {"status": ended, "stage": ended})

    def report(self, inputs, choices, run):
        return Sealed(*split(self(inputs)))


def totals(column, weight=3.0, **options):
    return map_batch(lambda row: (Total(), (row[0], np.float32(weight))), [column], **options)


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


@pytest.mark.parametrize("chunk_size", [None, 1, 8])
@pytest.mark.parametrize(
    "cube",
    [CUBE, CUBE.transpose(1, 0, 2), CUBE.astype(">u2"), CUBE[:1, :1], CUBE[:, :0]],
    ids=["plain", "transposed", "big-endian", "one", "none"],
)
def test_leading_axes_come_back_in_their_places(cube, chunk_size):
    output = totals(cube, batch_ndim=2, chunk_size=chunk_size)
    np.testing.assert_allclose(output["sum"], cube.sum(-1), rtol=1e-6)
    np.testing.assert_array_equal(output["row"], cube[..., :2])
    assert isinstance(output["sum"], np.ndarray if chunk_size and cube.size else jax.Array)


def test_new_values_compile_nothing():
    totals(CUBE)
    with compilations() as events:
        output = totals(CUBE + 1, 6.0)
    assert not events
    np.testing.assert_allclose(output["sum"], 2 * (CUBE + 1).sum((1, 2)))


def test_a_traced_batch_is_taken_in_chunks_too():
    slopes = jax.jit(jax.grad(lambda cube: totals(cube, chunk_size=3)["sum"] @ jnp.arange(7.0)))
    np.testing.assert_allclose(slopes(CUBE)[:, 0, 0], np.arange(7))
    np.testing.assert_allclose(jax.jit(lambda: totals(CUBE))()["sum"], CUBE.sum((1, 2)))


def test_a_memory_map_is_never_copied_whole(tmp_path):
    data = np.memmap(tmp_path / "data", np.float32, "w+", shape=(2**12, 2**4, 2**10))
    data[-1, -1] = 1
    tracemalloc.start()
    output = totals(data.transpose(1, 0, 2), batch_ndim=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert output["sum"][-1, -1] == pytest.approx(2**10, rel=1e-4) and peak < data.nbytes / 3


def test_the_callers_settings_reach_the_threads():
    with jax.enable_x64(False):
        assert totals(CUBE)["sum"].dtype == np.float32
    with jax.default_device(jax.devices()[1]):
        assert totals(CUBE)["sum"].devices() == {jax.devices()[1]}
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        totals(CUBE, np.inf * 1.0 - np.inf)


def test_threads_follow_the_affinity(monkeypatch):
    assert cores.available() == 2
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {5})
    assert cores.available() == 1


def test_a_function_that_calls_python_gets_no_threads():
    def on_host(x):
        return jax.pure_callback(np.sin, x, x)

    assert cores.Portable(on_host, jnp.zeros(2)).calls_python
    assert not cores.Portable(jnp.sin, jnp.zeros(2)).calls_python
    checked = lambda x: equinox.error_if(x, x < 0, "negative")  # as every diffrax solve has
    assert not cores.Portable(checked, jnp.zeros(2)).calls_python


def test_a_slow_item_holds_up_no_other():
    others_done, done = threading.Event(), []

    def work(item):
        return others_done.wait(60) if item == 0 else item

    def note(item, result):
        done.append(item)
        if len(done) == 9:
            others_done.set()

    assert cores.hand_out(work, range(10), 2, note) == [True, *range(1, 10)]
    assert done[-1] == 0


def test_ctrl_c_waits_for_no_item_and_begins_no_more():
    release, begun = threading.Event(), []

    def work(item):
        begun.append(item)
        return item == 0 or release.wait(60)

    def interrupt(item, result):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cores.hand_out(work, range(100), 2, interrupt)
    release.set()
    for thread in threading.enumerate():
        if thread.name.startswith("boxopt_jax"):
            thread.join()
    assert len(begun) <= 3


@pytest.mark.parametrize(("limit", "threads"), [("100000 100000", 1), ("max 100000", 2)])
def test_threads_follow_the_quota_of_a_container(limit, threads, monkeypatch, tmp_path):
    monkeypatch.setattr(cores, "_CGROUP", tmp_path)
    (tmp_path / "cpu.max").write_text(limit)
    assert cores.available() == threads


def test_results_are_held_once():
    def wide(row):
        return Wide(), row[0]

    call = lambda: map_batch(wide, [np.ones(4096)], chunk_size=64)
    call()
    tracemalloc.start()
    results = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert results.shape == (4096, 500) and results.all() and peak < 1.2 * results.nbytes


@dataclasses.dataclass(frozen=True)
class Wide(Total):
    def __call__(self, inputs):
        return jnp.full(500, inputs)


def test_a_chunk_with_many_starts_holds_few_problems():
    """So that Ctrl-C, which waits for the chunks under way, waits no longer."""

    class Several(Total):
        def stages(self, inputs):
            return 1, 1, 0, 2000

    with mock.patch.object(chunks, "take_rows", wraps=chunks.take_rows) as take:
        map_batch(lambda row: (Several(), (row[0], np.float32(1))), [CUBE[:, 0]])
    assert {call.args[3] for call in take.call_args_list} == {1}
