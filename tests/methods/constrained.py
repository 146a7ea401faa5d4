"""Small constrained problems, padded to one shape so that they share one compiled solver."""

import functools

import numpy as np

import boxopt_jax as bx
from tests.methods import tape
from tests.methods.hock_schittkowski import Problem, none, rosenbrock


def square(a, b):
    return a**2 + b**2


def on(equalities, fun, start, optimum=np.nan, *box):
    return Problem(fun, none, start, optimum, *box, equalities=equalities)


def circle(a, b):
    return [square(a, b) - 1]


AWKWARD = {
    "start at a stationary violation": Problem(
        lambda a, b: a**2 + 2 * b**2, lambda a, b: [square(a, b) - 1], (0, 0), 1
    ),
    "start beside a maximum": Problem(
        lambda a, b: -(a**2) - 2 * b**2, lambda a, b: [1 - square(a, b)], (1e-4, 1e-6), -2
    ),
    "far constraint": Problem(square, lambda a, b: [a - 1e7], (0, 0), 1e14),
    "linear": Problem(
        lambda a, b: -a - 2 * b, lambda a, b: [4 - a - b, 6 - a - 3 * b], (9, 9), -5, 0
    ),
    "inactive": Problem(rosenbrock, lambda a, b: [9 - square(a, b)], (-1.2, 1), 0),
    "weakly active": Problem(lambda a, b: square(a - 1, b), lambda a, b: [1 - a], (0, 1), 0),
    "infinite slope": Problem(lambda a, b: a + b, lambda a, b: [a**0.5 + b**0.5 - 2], (0, 0), 2, 0),
}
INFEASIBLE = {
    "two half-planes": Problem(square, lambda a, b: [a - 1, -a], (3, 3), np.nan),
    "never positive": Problem(square, lambda a, b: [-1 - square(a, b)], (3, 3), np.nan),
    "outside the box": Problem(square, lambda a, b: [a + b - 3], (0, 0), np.nan, 0, 1),
}
CLASHING = {
    "parallel lines": on(lambda a, b: [a - 1, 2 * (a - 6)], square, (0, 3)),
    "circle and line": on(lambda a, b: [*circle(a, b), a - 4.5], square, (3, 2)),
    "line beyond the box": on(lambda a, b: [a + b - 3], square, (0, 0), np.nan, 0, 1),
}
UNBOUNDED = {
    "ray": on(lambda a, b: [a - 2 * b], lambda a, b: -a - b, (1, 3)),
    "wedge": Problem(lambda a, b: -a * b, lambda a, b: [a - b, 3 * b - a], (2, 1), np.nan),
    "inside a parabola": Problem(lambda a, b: a - b, lambda a, b: [b - a**2], (2, 1), np.nan),
}
# f is NaN before the constraint is met, so a run ends where the violation still has a slope.
UNDEFINED = {
    "undefined": Problem(
        lambda a, b: b**2 + 0 * (2 - a) ** 0.5, lambda a, b: [a - 5], (0, 1), np.nan
    )
}


class Padded:
    """The spare variables are fixed, the spare inequalities 1 ≥ 0, the spare equalities 0 = 0."""

    def __init__(self, problems, method):
        self.problems, self.method = problems, method
        self.size = max(len(problem.start) for problem in problems.values())
        objectives = [lambda *x, p=p: [p.fun(*x[: len(p.start)])] for p in problems.values()]
        self.tapes = {"fun": tape.record(objectives, self.size)}
        self.constraints = self._rows("constraints", 1)
        self.equalities = self._rows("equalities", 0)

    @staticmethod
    def fun(x, tapes, scales):
        return scales[0] * tape.play(tapes["fun"], x)[0]

    def _rows(self, kind, spare):
        count = max(len(getattr(p, kind)(*p.start)) for p in self.problems.values())
        if not count:
            return None

        def padded(problem, *x):
            values = getattr(problem, kind)(*x[: len(problem.start)])
            return values + [spare] * (count - len(values))

        formulas = [functools.partial(padded, problem) for problem in self.problems.values()]
        self.tapes[kind] = tape.record(formulas, self.size)
        return lambda x, tapes, scales: scales[1] * tape.play(tapes[kind], x)

    def solve(self, name, dtype, scales=(1, 1), max_evals=5000):
        """`scales` multiply f and the constraints."""
        problem = self.problems[name]
        n, which = len(problem.start), list(self.problems).index(name)
        start, lower, upper = (
            np.pad(np.broadcast_to(np.array(values, dtype), n), (0, self.size - n))
            for values in (problem.start, problem.lower, problem.upper)
        )
        return bx.minimize(
            self.fun,
            start,
            ({kind: tapes[which] for kind, tapes in self.tapes.items()}, np.array(scales, dtype)),
            bounds=bx.Box(lower, upper),
            constraints=self.constraints,
            equalities=self.equalities,
            method=self.method,
            max_evals=max_evals,
        )
