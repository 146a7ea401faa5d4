"""Problems of Hock and Schittkowski (1981), whose optima `test_hock_schittkowski.py` checks."""

import dataclasses
import math
from collections.abc import Callable

INF = math.inf


def none(*x):
    return []


@dataclasses.dataclass(frozen=True)
class Problem:
    fun: Callable  # of the variables, one by one
    constraints: Callable  # a list of values that must be ≥ 0
    start: tuple
    optimum: float
    lower: tuple | float = -INF
    upper: tuple | float = INF
    equalities: Callable = none  # a list of values that must be 0

    def violation(self, x):
        gaps = [-value for value in self.constraints(*x)]
        return max([0, *gaps, *map(abs, self.equalities(*x))])


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def hs100(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    return first + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


PROBLEMS = {
    10: Problem(lambda a, b: a - b, lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1], (-10, 10), -1),
    11: Problem(
        lambda a, b: (a - 5) ** 2 + b**2 - 25, lambda a, b: [b - a**2], (4.9, 0.1), -8.498464223
    ),
    12: Problem(
        lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
        lambda a, b: [25 - 4 * a**2 - b**2],
        (0, 0),
        -30,
    ),
    15: Problem(rosenbrock, lambda a, b: [a * b - 1, a + b**2], (-2, 1), 306.5, upper=(0.5, INF)),
    18: Problem(
        lambda a, b: 0.01 * a**2 + b**2,
        lambda a, b: [a * b - 25, a**2 + b**2 - 25],
        (2, 2),
        5,
        (2, 0),
        50,
    ),
    19: Problem(
        lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
        (20.1, 5.84),
        -6961.81381,
        (13, 0),
        100,
    ),
    21: Problem(
        lambda a, b: 0.01 * a**2 + b**2 - 100,
        lambda a, b: [10 * a - b - 10],
        (-1, -1),
        -99.96,
        (2, -50),
        50,
    ),
    22: Problem(
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, lambda a, b: [2 - a - b, b - a**2], (2, 2), 1
    ),
    23: Problem(
        lambda a, b: a**2 + b**2,
        lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
        (3, 1),
        2,
        -50,
        50,
    ),
    29: Problem(
        lambda a, b, c: -a * b * c,
        lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2],
        (1, 1, 1),
        -16 * math.sqrt(2),
    ),
    35: Problem(
        lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * (a**2 + b**2 + a * b + a * c) + c**2,
        lambda a, b, c: [3 - a - b - 2 * c],
        (0.5, 0.5, 0.5),
        1 / 9,
        0,
    ),
    36: Problem(
        lambda a, b, c: -a * b * c,
        lambda a, b, c: [72 - a - 2 * b - 2 * c],
        (10, 10, 10),
        -3300,
        0,
        (20, 11, 42),
    ),
    43: Problem(
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
        (0, 0, 0, 0),
        -44,
    ),
    64: Problem(
        lambda a, b, c: 5 * a + 50_000 / a + 20 * b + 72_000 / b + 10 * c + 144_000 / c,
        lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c],
        (1, 1, 1),
        6299.842428,
        1e-5,
    ),
    65: Problem(
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        lambda a, b, c: [48 - a**2 - b**2 - c**2],
        (-5, 5, 0),
        0.9535288567,
        (-4.5, -4.5, -5),
        (4.5, 4.5, 5),
    ),
    # Its equality is written as two inequalities, so that the feasible set has no interior.
    71: Problem(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [
            a * b * c * d - 25,
            a**2 + b**2 + c**2 + d**2 - 40,
            40 - (a**2 + b**2 + c**2 + d**2),
        ],
        (1, 5, 5, 1),
        17.0140173,
        1,
        5,
    ),
    100: Problem(
        hs100,
        lambda a, b, c, d, e, f, g: [
            127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
            282 - 7 * a - 3 * b - 10 * c**2 - d + e,
            196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
            -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
        ],
        (1, 2, 0, 4, 0, 1, 1),
        680.6300573,
    ),
}


def hs116(*variables):
    x = (None, *variables)
    return [
        x[3] - x[2],
        x[2] - x[1],
        1 - 0.002 * (x[7] - x[8]),
        x[11] + x[12] + x[13] - 50,
        x[5] * x[7] - x[1] * x[8] - x[4] * (x[7] - x[8]),
        1 - 0.002 * ((x[2] - x[6]) * x[9] + (x[5] - x[1]) * x[8]) - x[5] - x[6],
        (x[2] - x[6]) * (x[9] - 500) + (x[2] - x[3]) * x[10],
        x[2] - 0.9 - 0.002 * (x[2] - x[3]) * x[10],
        *(x[i + 3] - x[i] * (0.03475 + 0.975 * x[i + 3] - 0.00975 * x[i]) for i in (1, 2, 3)),
        *(x[i + 10] - x[i + 7] * (1.262626 - 1.231059 * x[i]) for i in (1, 2, 3)),
    ]


# The optimum is Ipopt's. SLSQP ends at another local minimum, 97.591.
MEMBRANES = Problem(
    lambda *x: sum(x[10:]),
    hs116,
    (0.5, 0.8, 0.9, 0.1, 0.14, 0.5, 489, 80, 650, 450, 150, 150, 150),
    97.58751,
    (0.1, 0.1, 0.1, 1e-4, 0.1, 0.1, 0.1, 0.1, 500, 0.1, 1, 1e-4, 1e-4),
    (1, 1, 1, 0.1, 0.9, 0.9, 1000, 1000, 1000, 500, 150, 150, 150),
)

WITH_EQUALITIES = {
    6: Problem(
        lambda a, b: (1 - a) ** 2, none, (-1.2, 1), 0, equalities=lambda a, b: [10 * (b - a**2)]
    ),
    27: Problem(
        lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a**2) ** 2,
        none,
        (2, 2, 2),
        0.04,
        equalities=lambda a, b, c: [a + c**2 + 1],
    ),
    32: Problem(
        lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
        lambda a, b, c: [6 * b + 4 * c - a**3 - 3],
        (0.1, 0.7, 0.2),
        1,
        0,
        equalities=lambda a, b, c: [1 - a - b - c],
    ),
    39: Problem(
        lambda a, b, c, d: -a,
        none,
        (2, 2, 2, 2),
        -1,
        equalities=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2],
    ),
    63: Problem(
        lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
        none,
        (2, 2, 2),
        961.7151721,
        0,
        equalities=lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25],
    ),
    78: Problem(
        lambda *x: math.prod(x),
        none,
        (-2, 1.5, 2, -1, -1),
        -2.91970041,
        equalities=lambda a, b, c, d, e: [
            a**2 + b**2 + c**2 + d**2 + e**2 - 10,
            b * c - 5 * d * e,
            a**3 + b**3 + 1,
        ],
    ),
}
