"""The optima that the tests rely on are those that SciPy's SLSQP finds."""

import numpy as np
import pytest
import scipy.optimize

from tests.methods.hock_schittkowski import PROBLEMS, WITH_EQUALITIES

ALL = PROBLEMS | WITH_EQUALITIES


@pytest.mark.parametrize("number", ALL)
def test_slsqp_reaches_the_listed_optimum(number):
    problem = ALL[number]
    size = max(1, abs(problem.optimum))
    kinds = {"ineq": problem.constraints, "eq": problem.equalities}
    found = scipy.optimize.minimize(
        lambda x: problem.fun(*x) / size,
        np.array(problem.start, float),
        method="SLSQP",
        jac="3-point",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=[
            {"type": kind, "fun": lambda x, rows=rows: rows(*x)}
            for kind, rows in kinds.items()
            if rows(*problem.start)
        ],
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    assert problem.violation(found.x) <= 1e-7
    assert found.fun == pytest.approx(problem.optimum / size, abs=2e-8)
