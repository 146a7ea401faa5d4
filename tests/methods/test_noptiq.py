"""NOPTIQ against published optima, a dense Newton system and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._core.problem import FlatBox, Point
from boxopt_jax._methods.noptiq.barrier import Barrier, Iterate
from boxopt_jax._methods.noptiq.inequalities import Normals, Sample
from boxopt_jax._numerics.limited_memory.compact import Compact
from boxopt_jax._numerics.limited_memory.pairs import Pairs
from tests.hard_cases import valley
from tests.methods.constrained import AWKWARD, CLASHING, INFEASIBLE, UNBOUNDED, UNDEFINED, Padded
from tests.methods.hock_schittkowski import MEMBRANES, PROBLEMS, WITH_EQUALITIES

pytestmark = pytest.mark.precision("float64")
solve = Padded(PROBLEMS | AWKWARD | INFEASIBLE, "noptiq").solve


@pytest.mark.parametrize("name", [*PROBLEMS, *AWKWARD])
def test_the_known_optimum_is_reached(dtype, name):
    problem, result = (PROBLEMS | AWKWARD)[name], solve(name, dtype)
    accuracy = 2e-8 if dtype == np.float64 else 1e-4
    assert result.success
    assert result.fun == pytest.approx(problem.optimum, rel=accuracy, abs=accuracy)
    x = np.asarray(result.x, float)[: len(problem.start)]
    assert problem.violation(x) <= accuracy * max(1, *abs(x))


@pytest.mark.parametrize("scales", [(1e-9, 1e4), (1e9, 1e-4), (1, 1)])
def test_multipliers_are_the_published_ones_at_every_scale(dtype, scales):
    """Problem 43, of Rosen and Suzuki, has the multipliers (1, 0, 2)."""
    result = solve(43, dtype, scales)
    accuracy = 1e-7 if dtype == np.float64 else 1e-4
    assert result.success
    np.testing.assert_allclose(result.x[:4], [0, 1, 2, -1], atol=accuracy)
    multipliers = result.multipliers.constraints * scales[1] / scales[0]
    np.testing.assert_allclose(multipliers, [1, 0, 2, 0, 0], atol=accuracy)


@pytest.mark.parametrize("name", INFEASIBLE)
def test_constraints_that_cannot_hold_are_reported(dtype, name):
    result = solve(name, dtype)
    assert result.status == bx.Status.INFEASIBLE
    assert result.optimality >= 0.49


ENDINGS = {
    # The iterates of problem 116 are infeasible for 1,000 steps.
    "CONVERGED": {k: WITH_EQUALITIES[k] for k in (27, 39, 63, 78)} | {116: MEMBRANES},
    "INFEASIBLE": CLASHING,
    "UNBOUNDED": {k: UNBOUNDED[k] for k in ("wedge", "inside a parabola")},
    "STALLED": UNDEFINED,
}
general = Padded({name: p for group in ENDINGS.values() for name, p in group.items()}, "noptiq")


@pytest.mark.parametrize(("status", "name"), [(s, name) for s in ENDINGS for name in ENDINGS[s]])
def test_the_ending_is_the_true_one(status, name):
    """On two problems the last bits decide if a run stalls first, so those are run many times."""
    runs = 20 if name in (27, "wedge") else 1
    results = [general.solve(name, np.float64, (1 + 1e-9 * k, 1)) for k in range(runs)]
    endings = {bx.Status(int(result.status)).name for result in results}
    assert status in endings <= {status, "STALLED"}
    for result in results if status == "CONVERGED" else ():
        assert result.fun == pytest.approx(general.problems[name].optimum, rel=1e-6, abs=1e-8)


@pytest.mark.thorough
def test_variables_that_vanish_along_a_chain_do_not_prevent_success():
    """Problem 5.3 of Lukšan and Vlček (1999), with inequalities."""

    def powell(x):
        a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
        return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    def ends(x):
        first = 3 * x[0] ** 3 + 2 * x[1] - 5 + jnp.sin(x[0] - x[1]) * jnp.sin(x[0] + x[1])
        return [first, 4 * x[-2] - x[-2] * jnp.exp(x[-2] - x[-1]) - 3]

    result = bx.minimize(powell, np.tile([3.0, -1, 0, 1], 2500), constraints=ends, method="noptiq")
    assert result.success and result.optimality < 1e-11


def test_a_capped_run_reports_the_violation_at_its_own_point(dtype):
    for cap in range(1, 12):
        result = solve(10, dtype, max_evals=cap)
        assert (result.status, result.nfev) == (bx.Status.MAX_EVALS, cap)
        violation = -PROBLEMS[10].constraints(*np.asarray(result.x[:2], float))[0]
        assert result.optimality >= 0.999 * violation


def test_the_direction_solves_the_dense_newton_system_and_the_merit_is_the_papers():
    rng, n, p, mu = np.random.default_rng(0), 6, 2, 0.3
    steps = rng.normal(size=(3, n))
    changes = steps * rng.uniform(0.5, 4, steps.shape)
    gradient, jacobian = rng.normal(size=n), rng.normal(size=(p, n))
    values, multipliers = rng.uniform(0.1, 2, (2, p + 2 * n))
    normals = np.vstack([jacobian, np.eye(n), -np.eye(n)])

    @jax.jit
    def compute():
        pairs = Pairs.empty(3, n, float)
        for s, y in zip(steps, changes, strict=True):
            pairs = pairs.push(s, y, jnp.asarray(True))
        point = Point(np.zeros(n), 0.0, gradient, None)
        z = Iterate(Sample(point, values[:p], jacobian), values, multipliers)
        barrier = Barrier(jnp.full(len(values), mu), jnp.zeros(len(values)))
        box = FlatBox(-values[p : p + n], values[p + n :])
        d, _ = barrier.newton(z, Normals(jnp.asarray(jacobian), box), Compact.of(pairs, 1.0))
        rates = normals @ d.primal
        change = barrier.merit_change(z, 0.1 * rates, 0.1 * d.dual) + 0.1 * gradient @ d.primal
        return d.primal, d.dual, barrier.merit_slope(z, d, rates), change

    dx, dual, slope, change = map(np.asarray, compute())
    matrix = changes[-1] @ changes[-1] / (steps[-1] @ changes[-1]) * np.eye(n)  # (2.10)
    for s, y in zip(steps, changes, strict=True):  # (2.3)
        matrix += np.outer(y, y) / (s @ y) - np.outer(matrix @ s, matrix @ s) / (s @ matrix @ s)
    system = np.block([[matrix, -normals.T], [multipliers[:, None] * normals, np.diag(values)]])
    rhs = np.append(multipliers @ normals - gradient, mu - values * multipliers)  # (2.2)
    np.testing.assert_allclose(np.append(dx, dual), np.linalg.solve(system, rhs), atol=1e-12)

    def merit(length):
        c, lam = values + length * normals @ dx, multipliers + length * dual
        return length * gradient @ dx + np.sum(lam * c - mu * np.log(c) - mu * np.log(lam * c))

    assert change == pytest.approx(merit(0.1) - merit(0), rel=1e-11)
    assert slope == pytest.approx((merit(1e-6) - merit(-1e-6)) / 2e-6, rel=1e-7)


def project(theta):
    """The point nearest to (a, 4, 5) with x₀² + x₁² ≤ r² and x₂ ≤ u. Of two limits, one is idle."""
    a, r, u = theta
    result = bx.minimize(
        lambda x: jnp.sum((x - jnp.array([a, 4, 5])) ** 2) / 2,
        jnp.full(3, 9.0),
        bounds=bx.Box(upper=jnp.array([jnp.inf, jnp.inf, u])),
        constraints=lambda x: {"disc": r**2 - x[0] ** 2 - x[1] ** 2, "idle": x[0] + 7},
        method="noptiq",
        tol=1e-10,
    )
    multipliers = result.multipliers
    rest = [result.fun, *multipliers.constraints.values(), multipliers.upper[2]]
    return jnp.append(result.x, jnp.array(rest))


def projection(theta):
    a, r, u = theta
    norm = jnp.hypot(a, 4)
    value = ((norm - r) ** 2 + (5 - u) ** 2) / 2
    return jnp.array([r * a / norm, r * 4 / norm, u, value, (norm / r - 1) / 2, 0, 5 - u])


@pytest.mark.thorough
def test_a_batch_has_the_first_and_second_derivatives_of_the_closed_form():
    """The solution lies beside its bound and its constraint, and on neither."""

    def orders(function):
        first = jax.jacrev(lambda theta: (function(theta),) * 2, has_aux=True)
        second = jax.jacfwd(
            lambda theta: (lambda both: (both[0], both))(first(theta)), has_aux=True
        )
        return jax.tree.leaves(jax.jit(jax.vmap(second))(jnp.array([[3, 2, 1.0], [-1, 0.5, 0]])))

    for found, expected in zip(orders(project), orders(projection), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_no_array_is_quadratic_in_n():
    def solve(x):
        fun, inside = lambda x: jnp.sum(jnp.cos(x)), lambda x: 1 - x @ x
        return bx.minimize(fun, x, bounds=bx.Box(0.0, 1.0), constraints=inside, method="noptiq").x

    program = str(jax.make_jaxpr(solve)(np.zeros(1009)))
    assert "[10,1009]" in program
    assert not any(f"{a},{b}]" in program for a in (1009, 2019) for b in (1009, 2019))


def test_a_method_for_boxes_names_this_one():
    with pytest.raises(ValueError, match="NOPTIQ"):
        bx.minimize(jnp.sum, np.zeros(2), constraints=lambda x: x, method="lbfgsb")


@pytest.mark.parametrize("option", [{"memory": 0}, {"barrier": 0}, {"reduction": 1}])
def test_an_option_out_of_range_is_named(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` must be"):
        bx.NOPTIQ(**option)


@pytest.mark.thorough
def test_an_inactive_constraint_earns_no_success_in_a_steep_valley(dtype):
    starts = np.random.default_rng(0).uniform(-2, 2, (20, 2)).astype(dtype)
    fit = lambda x, b: bx.minimize(
        valley, x, (b,), constraints=lambda x, b: 20 - x @ x, method="noptiq"
    )
    steepness = np.array([1e2, 1e4, 1e6, 1e8 if dtype == np.float64 else 1e5], dtype)
    results = jax.vmap(jax.vmap(fit, (0, None)), (None, 0))(starts, steepness)
    assert results.success[0].all()
    np.testing.assert_allclose(results.x[results.success], 1, atol=np.finfo(dtype).eps ** 0.3)
