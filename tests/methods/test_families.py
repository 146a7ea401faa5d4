"""A seeded sample of the ordinary fits in `benchmarks`, judged by SciPy."""

import pytest

from benchmarks import families


@pytest.mark.parametrize(
    ("name", "dtype", "entry"),
    [
        ("two_decays", "float32", "curve_fit"),
        ("gain_and_amplitude", "float64", "curve_fit"),
        ("faint_second_peak", "float32", "minimize"),
        ("meta_analysis", "float64", "minimize"),
        ("waiting_times", "float32", "minimize"),
    ],
)
def test_every_fit_succeeds_and_none_falsely(name, dtype, entry):
    figures = families.run(name, dtype, count=40, entry=entry, peer=False)
    assert (figures["failed"], figures["false"]) == ([], [])
