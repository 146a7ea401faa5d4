"""A pytest plugin that runs the installed SciPy's own tests against `bx.scipy.minimize`.

`make test-scipy` uses it. Every call for L-BFGS-B or TNC comes here instead, whether through
`minimize`, `fmin_l_bfgs_b`, `fmin_tnc` or a global driver.
"""

import functools
import inspect
import sys

import pytest
import scipy.optimize
from scipy.optimize import _lbfgsb_py, _tnc

import boxopt_jax as bx

theirs = scipy.optimize.minimize
calls = []  # one entry for each solve of the running test that came here
reached = set()


@functools.wraps(theirs)
def minimize(*args, **kwargs):
    given = inspect.signature(theirs).bind(*args, **kwargs).arguments
    method = given.get("method")
    if method is None and given.get("bounds") is not None and not given.get("constraints"):
        method = "l-bfgs-b"
    if not isinstance(method, str) or method.lower() not in ("l-bfgs-b", "tnc"):
        return theirs(*args, **kwargs)
    calls.append(None)
    return bx.scipy.minimize(*args, **kwargs)


def behind_fmin(method):
    def solve(fun, x0, args=(), jac=None, bounds=None, callback=None, **options):
        options = {k: v for k, v in options.items() if v is not getattr(_lbfgsb_py, "_NoValue", ())}
        if hasattr(callback, "stop_iteration"):  # SciPy has wrapped it to take a result
            callback = functools.partial(
                lambda f, intermediate_result: f(intermediate_result), callback
            )
        return minimize(
            fun, x0, args, method, jac, bounds=bounds, callback=callback, options=options
        )

    return solve


def pytest_configure(config):
    for name, module in list(sys.modules.items()):
        if name.startswith("scipy.optimize") and vars(module).get("minimize") is theirs:
            module.minimize = minimize
    _lbfgsb_py._minimize_lbfgsb = behind_fmin("L-BFGS-B")
    _tnc._minimize_tnc = behind_fmin("TNC")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    calls.clear()
    try:
        return (yield)
    finally:
        if calls:
            reached.add(item.nodeid)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"{len(reached)} tests called bx.scipy.minimize.")


def pytest_sessionfinish(session):
    if not reached:
        session.exitstatus = pytest.ExitCode.NO_TESTS_COLLECTED
