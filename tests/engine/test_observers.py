import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx

START, BOX = np.array([-1.0, 2.0]), bx.Box(-2.0, [0.8, 2.0])


def valley(x, steepness):
    return (1 - x[0]) ** 2 + steepness * (x[1] - x[0] ** 2) ** 2, steepness


def solve(steepness=100.0, **options):
    # With a tolerance, the last steps are not decided by rounding, which XLA's flags can change.
    options |= {"bounds": BOX, "tol": 1e-6, "has_aux": True, "history": 80}
    return bx.minimize(valley, START, (steepness,), **options)


class Recorder:
    """One callback for all tests, since each new one costs a compilation."""

    def reset(self, answer=lambda result: result.x):
        self.seen, self.answer = [], answer

    def __call__(self, result):
        self.seen.append(result)
        return self.answer(result)


RECORDER = Recorder()


def watched(steepness=100.0):
    return solve(steepness, callback=RECORDER, progress=True)


def test_history_runs_from_the_start_to_the_result():
    result = solve()
    values, measures = result.history
    assert values[0] == valley(START, 100.0)[0]
    assert values[result.nit] == result.fun and measures[result.nit] == result.optimality
    np.testing.assert_array_equal(np.isnan(values), np.arange(80) > result.nit)


def test_watching_changes_nothing_and_sees_each_iteration(capsys):
    RECORDER.reset()
    plain = solve()
    assert capsys.readouterr() == ("", "")
    for _ in range(2):  # the second run reuses the compiled code, and needs a new bar
        RECORDER.reset()
        result = jax.block_until_ready(watched())
        assert f"minimize: {result.nit}it" in capsys.readouterr().err.splitlines()[-1]
    assert (result.nit, result.nfev) == (plain.nit, plain.nfev)
    np.testing.assert_allclose(result.x, plain.x, rtol=1e-12)
    assert [seen.nit for seen in RECORDER.seen] == list(range(1, result.nit + 1))
    assert [seen.fun for seen in RECORDER.seen] == result.history.fun[1 : result.nit + 1].tolist()
    assert type(RECORDER.seen[0].x) is np.ndarray


def raise_at_three(result):
    if result.nit == 3:
        raise StopIteration


@pytest.mark.parametrize("answer", [lambda result: result.nit == 3, raise_at_three])
def test_a_callback_stops_the_run(answer):
    RECORDER.reset(answer)
    result = watched()
    assert (result.status, result.nit) == (bx.Status.STOPPED, 3)
    np.testing.assert_array_equal(result.x, RECORDER.seen[-1].x)


def test_under_vmap_each_problem_is_watched_and_stopped_alone(capsys):
    RECORDER.reset(lambda result: result.aux == 10 and result.nit == 2)
    steepness = np.array([1.0, 10.0, 100.0])
    results = jax.block_until_ready(jax.vmap(watched)(steepness))
    np.testing.assert_array_equal(results.status, [0, bx.Status.STOPPED, 0])
    for own, nit, values in zip(steepness, results.nit, results.history.fun, strict=True):
        assert [s.fun for s in RECORDER.seen if s.aux == own] == values[1 : nit + 1].tolist()
    assert f"minimize: {results.nit.sum()}it" in capsys.readouterr().err.splitlines()[-1]


def test_the_host_is_called_only_on_request():
    def program(function):
        return str(jax.make_jaxpr(function)(jnp.float64(100)))

    assert "callback" not in program(solve)
    assert "callback" in program(watched)
