import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import boxopt_jax as bx

LENGTH = 40


@pytest.fixture(autouse=True)
def _figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def batch():
    def solve(centre):
        fun = lambda x: (x - centre) ** 4 - 1
        return bx.minimize(fun, 0.0, bounds=(-9, 9), method="spg", tol=1e-4, history=LENGTH)

    return jax.device_get(jax.vmap(solve)(np.array([0.3, 2.5, np.nan, 7.7])))


def one(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def test_one_run(batch):
    run = one(batch, 1)
    ax = bx.plot.convergence(run)
    (line,) = ax.lines
    np.testing.assert_array_equal(line.get_ydata(), run.history.optimality[: run.nit + 1])
    assert ax.get_yscale() == "log" and ax.get_xlabel() == "iteration"
    assert ax.get_legend() is None


def test_several_runs_on_given_axes_with_negative_values(batch):
    _, ax = plt.subplots()
    runs = {"near": one(batch, 0), "far": one(batch, 3)}
    assert bx.plot.convergence(runs, quantity="fun", ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["near", "far"]
    assert (ax.get_yscale(), ax.get_ylabel()) == ("linear", "objective")


def test_the_median_of_a_batch_keeps_the_runs_that_have_ended(batch):
    median, *runs = bx.plot.convergence(batch).lines
    assert len(runs) == 3  # the problem with NaN data has nothing to draw
    assert len(median.get_ydata()) == batch.nit.max() + 1
    assert median.get_ydata()[-1] == np.median(batch.optimality[batch.success])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="history=k"):
        bx.plot.convergence(bx.Result(*[None] * 14))
    with pytest.raises(TypeError, match="not a list"):
        bx.plot.convergence([])
    with pytest.raises(ValueError, match="quantity"):
        bx.plot.convergence({}, quantity="nit")


def test_a_missing_extra_gives_its_install_command(batch, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        bx.plot.convergence(batch)
    with pytest.raises(ImportError, match=r"pip install .*\[progress\]"):
        bx.minimize(lambda x: x**2, 1.0, progress=True)


def test_integrations_are_imported_on_first_use():
    script = """
import sys
import boxopt_jax as bx
assert not {"matplotlib", "scipy.optimize", "optax", "tqdm"} & sys.modules.keys()
assert bx.plot.convergence and bx.scipy.minimize and bx.training.projected
assert not hasattr(bx, "absent")
"""
    root = bx.__path__[0].removesuffix("boxopt_jax")
    subprocess.run([sys.executable, "-c", script], check=True, cwd=root)


@pytest.mark.usefixtures("any_method")
def test_a_page_of_groups_and_the_maps_of_a_batch():
    line = lambda x, p: p["slope"] * x
    x, labels = np.tile(np.arange(1.0, 5), 5), np.repeat(list("edcba"), 4)
    y = np.repeat(np.arange(5.0), 4) * x + 0.1 * np.sin(7 * x)
    fits = bx.curve_fit(line, x, y, {"slope": 1.0}, groups=labels)
    axes = bx.plot.groups(line, x, y, fits, groups=labels, page=1, shape=(1, 3))
    assert [ax.get_title() for ax in axes.flat] == ["group d", "group e"]
    np.testing.assert_array_equal(axes[0, 0].containers[0][0].get_ydata(), y[4:8])
    with pytest.raises(ValueError, match="page is 2, but"):
        bx.plot.groups(line, x, y, fits, groups=labels, page=2, shape=(1, 3))
    (ax,) = bx.plot.maps(fits).flat
    np.testing.assert_array_equal(ax.containers[0][0].get_ydata(), fits.x["slope"])
    values, errors = bx.plot.maps(fits[np.array([[0, 1], [2, 3]])]).flat
    np.testing.assert_array_equal(values.collections[0].get_array().ravel(), fits.x["slope"][:4])
    np.testing.assert_array_equal(
        errors.collections[0].get_array().ravel(), fits.stderr["slope"][:4]
    )
    cube = bx.plot.groups(line, x[:4], y.reshape(5, 4)[::-1], fits)
    np.testing.assert_array_equal(cube[0, 3].containers[0][0].get_ydata(), y[4:8])
