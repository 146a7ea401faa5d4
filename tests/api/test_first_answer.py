"""What a call compiles. That is what a user waits for."""

import _thread
import collections
import signal
import threading
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._tracing import kernel, structure
from tests.compilations import compilations

pytestmark = pytest.mark.quick
T, BOX = np.linspace(0, 5, 40), bx.Box(0.0, 9.0)
Y = np.round(30 * np.exp(-0.8 * T) + 5 + np.sin(7 * T**2))
START = np.array([2, 1, 1.0])


def decay(t, p):
    return 10 * p[0] * jnp.exp(-p[1] * t) + p[2]


def deviance(p, y, model=decay):
    return jnp.sum(model(T, p) - y * jnp.log(model(T, p)))


def fit(y=Y, model=decay, t=T):
    return bx.curve_fit(model, t, y, START, bounds=BOX)


def likelihood(y=Y, model=decay):
    return bx.minimize(deviance, START, (y, model), bounds=BOX)


def parts(call):
    """The names of the programs that a call compiles, besides those that only move arrays."""
    with compilations() as compiled:
        assert np.all(np.asarray(call().success))
    names = (event["fun_name"].removeprefix("jit(").removesuffix(")") for event in compiled)
    return sorted(name for name in names if name != "_identity")


@pytest.mark.parametrize(
    ("solve", "equations", "copies"),
    [
        (fit, 3300, 6),
        (
            lambda y: bx.minimize(
                lambda p: jnp.sum(jnp.log1p((decay(T, p) - y) ** 2)), START, bounds=BOX
            ),
            3550,
            6,
        ),
    ],
    ids=["fit", "minimize"],
)
def test_the_whole_program_stays_small(solve, equations, copies, monkeypatch):
    monkeypatch.setattr(kernel, "is_available", lambda: False)  # which would hide the equations
    found = structure.equations(jax.make_jaxpr(solve)(Y).jaxpr)
    counts = collections.Counter(eqn.primitive.name for eqn in found)
    assert 0.8 * equations < counts.total() <= equations and 0 < counts["exp"] <= copies


def test_an_edit_compiles_only_the_half_that_sees_the_model():
    fit(), likelihood()
    edited = lambda t, p: 10 * p[0] / (1 + p[1] * t) ** 3 + p[2]
    assert parts(lambda: fit(model=edited)) == ["gauss_newton"]
    assert parts(lambda: likelihood(model=edited)) == [
        "gradient",
        "hessian",
        "routine",
    ]  # the last is BFGS
    assert parts(lambda: fit(Y[3:], t=T[3:])) == ["gauss_newton"]


def test_a_later_stage_is_compiled_when_a_problem_reaches_it():
    model = lambda t, p: 10 * p[0] * jnp.exp(-p[1] * t) + jnp.tanh(p[2] / 10) * 10
    assert "hessian" not in parts(lambda: fit(model=model))
    assert "hessian" in parts(lambda: fit(np.full(40, 4.0), model))  # it has no rate


def test_so_is_that_of_a_batch_whose_other_results_stay_the_same():
    curves = np.array([Y, Y + 1, Y + 2])
    assert parts(lambda: fit(curves)) == ["report", "stage_0"]
    before, curves[1] = fit(curves), 4 + np.round(T)  # no decay, so no rate
    assert parts(lambda: fit(curves)) == ["stage_1"]
    ends = [jax.tree.map(lambda a: np.asarray(a)[::2], own) for own in (before, fit(curves))]
    chex.assert_trees_all_equal(*ends)


@pytest.mark.parametrize("y", [Y, np.array([Y, Y + 1])], ids=["one", "batch"])
def test_data_of_another_dtype_compile_nothing(y):
    expected = fit(y)
    for dtype in (np.int64, np.uint8, ">i2", np.float16, np.float32):
        assert parts(lambda dtype=dtype: fit(y.astype(dtype))) == []
        chex.assert_trees_all_equal(fit(y.astype(dtype)), expected)


@pytest.mark.parametrize("n", [40, 5000])
@pytest.mark.sampled(1)
def test_ctrl_c_stops_the_work(n, request):
    """Left alone, either solve would take minutes."""

    def fun(x):
        delay = jax.lax.fori_loop(0, 500_000, lambda _, a: jnp.cos(a), jax.lax.stop_gradient(x[0]))
        return jnp.sum(1e6 * (x[1:] - x[:-1] ** 2) ** 2 + jnp.cosh(x[:-1] - 1)) + 1e-300 * delay

    assert bx.minimize(fun, np.zeros(n), max_evals=3).nfev == 3
    for thread in threading.enumerate():  # the later stages are still being compiled
        if thread.name.startswith("boxopt_jax"):
            thread.join()
    # A process that was started in the background ignores Ctrl-C.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        bx.minimize(fun, np.zeros(n))
    time.sleep(0.3)
    before = time.process_time()
    time.sleep(0.4)
    assert time.process_time() - before < 0.2  # nothing computes any more
