"""Fits that differ in their x, start or bounds; long tables; and results to work with."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr

import boxopt_jax as bx
from boxopt_jax._api.curves.groups import Groups
from tests.compilations import compilations

START = {"half": 1.0, "top": 1.0}


def binding(dose, p):
    return p["top"] * dose / (p["half"] + dose)


def by_scipy(dose, signal, model=binding, **options):
    def flat(dose, half, top):
        return model(dose, {"half": half, "top": top})

    tight = {"xtol": 1e-13, "ftol": 1e-13, "method": "trf", "jac": "3-point"}
    values, covariance = scipy.optimize.curve_fit(flat, dose, signal, [1, 1], **tight, **options)
    return [*values, *np.sqrt(np.diagonal(covariance))]


def numbers(fit):
    return [*(fit.x[name] for name in START), *(fit.stderr[name] for name in START)]


def long_table(lengths=(7, 16, 4, 11), seed=0):
    rng = np.random.default_rng(seed)
    well = np.repeat(np.array(["B2", "A1", "C7", "A10"], object)[: len(lengths)], lengths)
    dose, sigma = rng.uniform(0.1, 10, len(well)), rng.uniform(0.5, 2, len(well))
    top = np.repeat(rng.uniform(2, 5, len(lengths)), lengths)
    signal = top * dose / (2 + dose) + 0.05 * rng.normal(0, sigma)
    table = pd.DataFrame({"well": well, "dose": dose, "signal": signal, "sigma": sigma})
    return table.sample(frac=1, random_state=seed)


def fit_table(table, model=binding, start=START, **options):
    return bx.curve_fit(model, table.dose, table.signal, start, groups=table.well, **options)


@pytest.fixture(scope="module")
def fits():
    return fit_table(long_table(), sigma=long_table().sigma)


@pytest.mark.quick
def test_each_group_gets_the_fit_that_it_gets_alone(fits):
    frame = fits.to_pandas()
    assert list(frame.index) == ["A1", "A10", "B2", "C7"] and frame.index.name == "well"
    assert all(dtype.kind in "bif" for dtype in frame.dtypes) and frame.success.all()
    for well, own in long_table().groupby("well"):
        found = frame.loc[well, ["half", "top", "half_stderr", "top_stderr"]].to_numpy(float)
        np.testing.assert_allclose(found, by_scipy(own.dose, own.signal, sigma=own.sigma), 1e-5)
        assert frame.dof[well] == len(own) - 2


def test_other_lengths_compile_nothing(fits):
    table = long_table((9, 5, 16, 12), seed=1)
    with compilations() as events:
        found = fit_table(table, sigma=table.sigma)
    assert not events and found.success.all()


def test_a_bad_group_fails_alone(fits):
    table = long_table()
    table = table[(table.well != "C7") | ~table.well.duplicated()].copy()
    table.loc[table.index[table.well == "B2"][0], "signal"] = np.nan
    found = fit_table(table, sigma=table.sigma)
    assert found.success.tolist() == [True, True, False, False]
    np.testing.assert_array_equal(numbers(found[:2]), numbers(fits[:2]))
    assert "well B2" in found.message and "fewer points" in found.message


def test_a_model_that_mixes_its_points_sees_just_its_own_in_their_order():
    running = lambda dose, p: binding(jnp.cumsum(dose) / 3, p)
    table = long_table((5, 6, 5))
    table["signal"] = 3 * (total := table.groupby("well").dose.cumsum()) / (6 + total)
    table["signal"] += 0.01 * table.sigma
    found = fit_table(table, running)
    for index, (_, own) in enumerate(table.groupby("well")):
        expected = by_scipy(own.dose.to_numpy(), own.signal, running)
        np.testing.assert_allclose(numbers(found[index]), expected, 1e-5)


def test_lists_of_curves_are_groups(fits):
    curves = [own for _, own in long_table().groupby("well")]
    x, y, sigma = ([own[name] for own in curves] for name in ("dose", "signal", "sigma"))
    found = bx.curve_fit(binding, [own.tolist() for own in x], y, START, sigma=sigma)
    np.testing.assert_array_equal(numbers(found), numbers(fits))
    with pytest.raises(ValueError, match=r"x\[1\] has shape \(10,\), but y\[1\] has 11 points"):
        bx.curve_fit(binding, [x[0], x[1][1:], *x[2:]], y, START)


def test_only_lengths_that_waste_much_get_a_width_of_their_own():
    lengths = np.array([10] * 5000 + [12, 100_000])
    assert list(map(len, Groups(None, lengths, None).blocks(True))) == [5001, 1]
    assert len(Groups(None, lengths[:-1], None).blocks(True)) == 1


@pytest.mark.thorough
def test_groups_combine_with_gaps_starts_limits_and_derivatives():
    table = long_table()
    table.loc[table.index[:2], ["dose", "signal"]] = [[np.nan, 1], [1, np.nan]]
    start = lambda dose, signal: {"half": jnp.median(dose), "top": signal.max()}
    options = {"nan_policy": "omit", "loss": "soft_l1", "confidence": 0.9, "chunk_size": 2}
    found = fit_table(table, start=start, starts=2, bounds={"half": (0, None)}, **options)
    own = table.dropna().query("well == 'A1'")
    alone = bx.curve_fit(binding, own.dose, own.signal, START, loss="soft_l1", confidence=0.9)
    np.testing.assert_allclose(numbers(found[0]), numbers(alone), 1e-5)
    assert found.interval.upper["top"][0] == pytest.approx(float(alone.interval.upper["top"]), 1e-4)

    table, wells = long_table(), long_table().well.to_numpy()
    top = jax.jit(lambda y: bx.curve_fit(binding, table.dose, y, START, groups=wells).x["top"][0])
    slopes = jax.grad(top)(y := table.signal.to_numpy())
    assert not slopes[wells != "A1"].any() and slopes @ y == pytest.approx(float(top(y)), 1e-5)


def cube(seed=0):
    rng = np.random.default_rng(seed)
    dose = rng.uniform(0.1, 10, (2, 3, 9))
    return dose, 3 * dose / (2 + dose) + rng.normal(0, 0.05, dose.shape)


def test_each_fit_has_its_own_x_start_and_bounds():
    (dose, signal), floors = cube(), np.linspace(0, 5, 6).reshape(2, 3)
    options = {"bounds": {"half": (floors, None)}, "per_fit": ("x", "p0", "bounds")}
    found = bx.curve_fit(binding, dose, signal, {"half": floors + 1, "top": 1}, **options)
    assert found.success.all() and 0 < np.sum(found.x["half"] == floors) < 6
    for index in np.ndindex(2, 3):
        box = ([floors[index] - 1e-14, -np.inf], np.inf)
        model = lambda dose, half, top: binding(dose, {"half": half, "top": top})
        expected = scipy.optimize.curve_fit(model, dose[index], signal[index], [9, 1], bounds=box)
        np.testing.assert_allclose(numbers(found[index])[:2], expected[0], 1e-4)
    again = bx.curve_fit(binding, dose, signal, found.x, max_iter=0, **options)
    np.testing.assert_array_equal(again.x["top"], found.x["top"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per_fit": "y"}, 'per_fit must be "x"'),
        ({"per_fit": "x", "x": np.ones((3, 9))}, r"x has shape \(3, 9\).*\(2, 3\)"),
        ({"per_fit": "p0", "p0": {"half": np.ones(4), "top": 1.0}}, r"\(4,\).*\(2, 3\)"),
        ({"per_fit": "bounds", "bounds": {"top": (np.ones(5), 9)}}, r"bounds.*\(5,\).*\(2, 3\)"),
        ({"bounds": {"halve": (0, 1)}}, "bounds.*'halve'.*'half'"),
        ({"groups": [1, 2, 3]}, r"groups has shape \(3,\), but y has shape \(2, 3, 9\)"),
        ({"groups": ["a", None]}, "missing label.*row 1"),
        ({"groups": pd.Series([np.nan, 1])}, "missing label.*row 0"),
        ({"groups": [1, 2], "per_fit": "x"}, "drop"),
        ({"shared": "halve"}, "shared names 'halve'.*half, top"),
        ({"shared": "half", "confidence": 0.9}, "shared cannot be combined with confidence"),
        ({"priors": {"halve": (1, 1)}}, "priors names 'halve'"),
        ({"priors": {"half": (1, 0)}}, r"priors\['half'\].*positive"),
    ],
)
def test_bad_input_is_named(options, message):
    arguments = {"x": np.ones(9), "y": cube()[1], "p0": START} | options
    with pytest.raises(ValueError, match=message):
        bx.curve_fit(binding, **arguments)


@pytest.fixture(scope="module")
def plate():
    dose = np.geomspace(0.1, 10, 9)
    top = np.arange(2.0, 8).reshape(2, 1, 3)
    signal = top * dose[:, None] / (2 + dose[:, None]) + 0.01 * np.sin(top * dose[:, None])
    coords = {"row": ["A", "B"], "dose": dose, "column": [10, 20, 30]}
    y = xr.DataArray(signal, coords, ("row", "dose", "column"))
    return y, bx.curve_fit(binding, y.dose, y, pd.Series(START))


def test_a_data_array_is_fitted_along_its_coordinate(plate):
    y, found = plate
    maps = found.to_xarray()
    assert maps.top.dims == ("row", "column") and maps.success.all()
    own = maps.sel(row="B", column=20)
    expected = by_scipy(y.dose.values, y.sel(row="B", column=20).values)
    np.testing.assert_allclose([own.half, own.top, own.half_stderr, own.top_stderr], expected, 1e-5)
    assert found.to_pandas().top["B", 20] == own.top
    again = pickle.loads(pickle.dumps(jax.jit(lambda fit: fit)(found)))
    assert again.to_xarray().equals(maps)
    assert bx.curve_fit(binding, "dose", y.T, START).to_xarray().top.equals(maps.top.T)


def test_a_batch_is_indexed_as_numpy_does(plate):
    _, found = plate
    top = np.asarray(found.x["top"])
    for key in (1, (0, -1), (..., 1), (slice(None), [2, 0]), top > 4, (None, 0)):
        np.testing.assert_array_equal(found[key].x["top"], top[key])
        assert found[key].covariance.shape == (*top[key].shape, 2, 2)
    assert list(found[:, 1].to_pandas().index) == ["A", "B"]
    assert found[top > 6.5].to_pandas().index.tolist() == [("B", 30)]
    assert jax.tree.map(lambda leaf: leaf[0], found).to_pandas().shape[0] == 3
    for key in (2, (0, 3), (0, 0, 0), "top"):
        with pytest.raises(IndexError):
            found[key]


def test_errors_propagate_with_their_correlation(fits):
    value, error = fits.propagate(lambda p: {"slope": p["top"] / p["half"]})
    half, top = (np.asarray(fits.x[name]) for name in START)
    slopes = np.stack([-top / half**2, 1 / half], -1)
    expected = np.sqrt(np.einsum("bi,bij,bj->b", slopes, fits.covariance, slopes))
    np.testing.assert_allclose([value["slope"], error["slope"]], [top / half, expected])
    assert fits.propagate(lambda p: binding(np.ones(7), p))[1].shape == (4, 7)
    product = fits.stderr["half"] * fits.stderr["top"]
    np.testing.assert_allclose(fits.correlation[:, 0, 1] * product, fits.covariance[:, 0, 1])
    assert "strong correlations: half and top +0.9" in repr(fits[0])
    assert "<td>top</td>" in fits._repr_html_() and "<table>" in fits[0]._repr_html_()


def test_a_series_is_still_a_vector_to_a_model_that_takes_one():
    (dose, signal), start = cube(), pd.Series(START)
    vector = lambda dose, p: binding(dose, {"half": p[0], "top": p[1]})
    fit = lambda model: bx.curve_fit(model, dose[0, 0], signal[0, 0], start).x
    assert jax.eval_shape(lambda: fit(vector)).shape == (2,)
    assert jax.eval_shape(lambda: fit(binding)).keys() == START.keys()


@pytest.mark.usefixtures("any_method")
def test_bounds_by_name_hold_in_minimize_too():
    x0, bounds = {"a": 0.0, "b": {"c": np.zeros(2)}, "d": 0.0}, {"a": (None, 1), "b": {"c": (4, 5)}}
    result = bx.minimize(
        lambda x: sum(jnp.sum((a - 3) ** 2) for a in jax.tree.leaves(x)), x0, bounds=bounds
    )
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.x)), [1, 4, 4, 3])


def test_several_columns_are_one_label_and_starts_and_bounds_go_by_their_index():
    table = long_table().assign(plate=lambda t: np.where(t.well.isin(["A1", "C7"]), 2, 1))
    fit = lambda groups, p0=START, **own: bx.curve_fit(
        binding, table.dose, table.signal, p0, groups=groups, **own
    ).to_pandas()
    keys, plain = table[["plate", "well"]], fit(table.well)
    both = fit(keys)
    assert both.index.names == ["plate", "well"]
    assert list(both.index) == [(1, "A10"), (1, "B2"), (2, "A1"), (2, "C7")]
    np.testing.assert_allclose(both.top.droplevel(0).sort_index(), plain.top)
    for groups, known in ((table.well, plain), (keys, both)):
        reverse, options = known.iloc[::-1], {"per_fit": ("p0", "bounds")}
        bounds = {"top": (0, 0.9 * reverse.top)}
        np.testing.assert_allclose(fit(groups, bounds=bounds, **options).top, 0.9 * known.top)
        for p0 in (reverse[["half", "top"]], {"half": reverse.half, "top": 1.0}):
            np.testing.assert_array_equal(fit(groups, p0, max_iter=0, **options).half, known.half)
    with pytest.raises(ValueError, match="groups has a missing label in 4 of its rows"):
        fit(keys.assign(well=keys.well.where(keys.well != "C7")))
