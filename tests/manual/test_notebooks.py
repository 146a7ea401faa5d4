import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest

from tests.newcomer import ROOT, as_a_newcomer

pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")


def first_fit(results, paths, best, **_):
    assert best.active_mask == {"amplitude": 1, "rate": 0}
    for method, result in results.items():
        assert result.success and len(paths[method]) == result.nit + 1
        np.testing.assert_allclose(result.x["rate"], best.x["rate"], rtol=1e-6)


def every_pixel(fits, error, misses, **_):
    assert fits.success.all() and error < 0.05 and 0.85 < misses.std() < 1.15


def learn_a_hyperparameter(trail, errors, **_):
    assert trail[-1, 1] < errors.min() + 1e-4 < trail[0, 1]


def projected_training(runs, box, **_):
    params, accuracy = runs["projected"]
    assert box.contains(params) and not box.contains(runs["free"][0])
    assert accuracy[-1] > 0.8


def circle_packing(result, clashes, **_):
    assert result.success and not np.any(clashes)


def global_fit(rigid, loose, trend, **_):
    assert rigid.success.all() and loose.success.all() and loose.aic[0] < rigid.aic[0]
    assert trend.x["growth"] > 3 * trend.stderr["growth"]


CHECKS = [first_fit, every_pixel, learn_a_hyperparameter, projected_training, circle_packing]
CHECKS += [global_fit]
PATHS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize(
    ("path", "check"), list(zip(PATHS, CHECKS, strict=True)), ids=[path.stem for path in PATHS]
)
@pytest.mark.thorough
def test_a_notebook_runs_and_shows_what_it_says(path, check, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    variables = {}
    with as_a_newcomer(tmp_path):
        for cell in notebook.cells:
            if cell.cell_type == "code":
                assert not cell.outputs
                exec(compile(cell.source, f"{path.name}:{cell.id}", "exec"), variables)
        check(**variables)
        figures = list(map(plt.figure, plt.get_fignums()))
        plots = [ax for figure in figures for ax in figure.axes if ax.get_label() != "<colorbar>"]
        assert plots and all(ax.get_xlabel() or ax.figure.get_supxlabel() for ax in plots)
        assert all(ax.get_ylabel() or ax.figure.get_supylabel() for ax in plots)
