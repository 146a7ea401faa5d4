import os
import runpy
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats

import boxopt_jax as bx
from tests.newcomer import ROOT, as_a_newcomer


@pytest.fixture
def run(tmp_path):
    """Runs an example, and returns its variables."""
    with as_a_newcomer(tmp_path):
        yield lambda name: runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.thorough
def test_demo(run, tmp_path):
    fits, gap, errors = run("demo")["main"]()
    assert fits.success.all() and gap < 1e-4 and (tmp_path / "demo.png").exists()
    np.testing.assert_allclose(list(errors.values()), errors["observed"], rtol=0.25)


@pytest.mark.thorough
def test_carbon_dioxide(run, tmp_path):
    found = run("carbon_dioxide")
    trend, yearly, change = found["trend"], found["yearly"], found["change"]
    assert trend.success and yearly.success.all() and (tmp_path / "carbon_dioxide.png").exists()
    years, means = (np.asarray(found[name], float) for name in ("years", "means"))

    def least_squares(doubling_time):
        """The other two parameters are linear."""
        return np.polyfit(2 ** ((years - 1980) / float(doubling_time)), means, 1, full=True)[1][0]

    level = 2 * trend.fun * (1 + scipy.stats.f.ppf(0.95, 1, 40) / 40)
    for end in (trend.interval.lower, trend.interval.upper):
        np.testing.assert_allclose(least_squares(end["doubling time"]), level, rtol=1e-3)
    np.testing.assert_array_equal(yearly.dof, np.isfinite(found["weeks"]).sum(axis=1) - 6)
    assert change.x["change in a decade"] > 3 * change.stderr["change in a decade"]


@pytest.mark.thorough
def test_baseline(run, tmp_path):
    found = run("baseline")
    assert found["result"].success and found["touching"].any()
    assert np.abs(found["result"].x - found["background"]).max() < 3 * found["noise"]
    assert (tmp_path / "baseline.png").exists()


@pytest.mark.thorough
def test_train_flax(run):
    found = run("train_flax")
    assert found["accuracy"] > 0.85
    assert all(np.abs(layer["kernel"]).max() == 0.25 for layer in found["params"].values())


@pytest.mark.thorough
def test_train_equinox(run):
    found = run("train_equinox")
    assert found["explained"] > 0.4
    assert min(layer.weight.min() for layer in found["model"].layers) >= 0


@pytest.mark.thorough
def test_train_bounded_network(run, tmp_path):
    found = run("train_bounded_network")
    results = found["results"]
    for name in found["optimizers"]:
        ours, by_hand = results[name, "projected"], results[name, "clipped by hand"]
        assert found["box"].contains(ours["params"]) and ours["accuracy"] > 0.88
        assert ours["loss"] < {"Adam": 1.001, "L-BFGS": 1}.get(name, 0.5) * by_hand["loss"]
    assert (tmp_path / "bounded_network.png").exists()


@pytest.mark.thorough
def test_model_predictive_control(run):
    found = run("model_predictive_control")
    assert found["warm"].sum() < 0.6 * found["cold"].sum()
    np.testing.assert_allclose(found["warm_torques"], found["cold_torques"], atol=1e-3)


@pytest.mark.thorough
def test_portfolio(run):
    found = run("portfolio")
    later = found["later_variance"]
    assert found["variance"] <= min(later(s)[0] for s in np.linspace(0, 1, 11).tolist())
    np.testing.assert_allclose(later(0.1)[1], (later(0.11)[0] - later(0.09)[0]) / 0.02, rtol=0.02)


@pytest.mark.thorough
def test_learn_a_controller(run, tmp_path):
    found = run("learn_a_controller")
    ours, clipped = found["results"]["with limits"], found["results"]["clipped"]
    np.testing.assert_allclose(ours["weights"], found["TRUE"], rtol=0.1)
    assert ours["error"] < 0.005 and clipped["error"] > 0.1
    assert (tmp_path / "learned_controller.png").exists()


def test_from_scipy(run):
    found = run("from_scipy")
    assert found["ours"].success
    assert found["best"].x[0] == pytest.approx(0, abs=1e-6)
    assert found["best"].fun <= min(found["ours"].fun, found["theirs"].fun)


@pytest.mark.thorough
def test_watch_a_run(run, tmp_path):
    assert run("watch_a_run")["result"].status == bx.Status.STOPPED
    assert (tmp_path / "convergence.png").exists()


@pytest.mark.thorough
def test_many_devices(run):
    found = run("many_devices")
    assert found["results"].success.all() and found["error"] < 0.01


@pytest.mark.thorough
def test_two_processes():
    output = subprocess.check_output(
        [sys.executable, ROOT / "examples" / "two_processes.py"],
        env={**os.environ, "PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"},
        text=True,
    )
    for number in range(2):
        assert f"process {number}, its own share: 48 of 48 answers right" in output
        assert f"process {number}, the whole batch: 95 of 95 answers right" in output
