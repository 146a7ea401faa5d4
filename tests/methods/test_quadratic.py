"""Quadratic programs by the default method, against SciPy, enumeration and differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import boxopt_jax as bx

N, M = 5, 7
HESSIANS = ("definite", "singular", "zero", "indefinite")
ROWS = ("general", "vertex", "dependent", "open", "tight")


def program(rng, hessian="definite", rows="general"):
    """min ½xᵀHx + qᵀx with Gx ≤ h and Ax = b. Small whole numbers make ties of every kind."""

    def draw(*shape):
        return rng.normal(size=shape) if rows == "general" else 1.0 * rng.integers(-2, 3, shape)

    root, G, A, inside = draw(N, N), draw(M, N), draw(2, N), np.clip(draw(N), -1, 1) / 2
    H = {
        "definite": root @ root.T + np.eye(N),
        "singular": root[:, :2] @ root[:, :2].T,
        "zero": 0 * root,
        "indefinite": root + root.T,
    }[hessian]
    slack = {"general": rng.random(M), "vertex": 0, "tight": rng.integers(-2, 2, M)}
    slack = slack.get(rows, rng.integers(0, 2, M))
    slack, lower, upper = slack + np.zeros(M), -np.ones(N), np.ones(N)
    if rows == "dependent":  # a row twice, one reversed, one empty, and a fixed variable
        G[1], G[2], G[3], G[4], A[1], slack[:5] = G[0], -G[0], A[0], 0, 2 * A[0], 0
        lower[0] = upper[0] = inside[0]
    if rows == "open":
        lower[1:], upper[:-1], G[1:] = -np.inf, np.inf, 0
    h, b = G @ inside + slack, A @ inside
    return {
        "H": H,
        "q": 3 * draw(N),
        "G": G,
        "h": h,
        "A": A,
        "b": b,
        "lower": lower,
        "upper": upper,
        "start": draw(N),
    }


def stacked(programs, dtype=float):
    return jax.tree.map(lambda *leaves: np.array(leaves, dtype), *programs)


def objective(x, p):
    return x @ p["H"] @ x / 2 + p["q"] @ x


LINEAR = {
    "constraints": lambda x, p: p["h"] - p["G"] @ x,
    "equalities": lambda x, p: p["A"] @ x - p["b"],
}


def solve(p, **options):
    box = bx.Box(p["lower"], p["upper"])
    return bx.minimize(objective, p["start"], (p,), bounds=box, **LINEAR, **options)


solve_all = jax.jit(jax.vmap(solve))


def family(hessian, count=30):
    rng = np.random.default_rng(HESSIANS.index(hessian))
    return [program(rng, hessian, rows) for rows in ROWS for _ in range(count)]


def each(results):
    results = jax.device_get(results)
    return [jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in range(len(results.x))]


def by_highs(p):
    """The status of a convex program. A ray must lie in the null space of H."""
    bounds = np.column_stack([p["lower"], p["upper"]])
    if scipy.optimize.linprog(0 * p["q"], p["G"], p["h"], p["A"], p["b"], bounds).status == 2:
        return bx.Status.INFEASIBLE
    cone, level = np.where(np.isinf(bounds), np.sign(bounds), 0), np.vstack([p["A"], p["H"]])
    ray = scipy.optimize.linprog(p["q"], p["G"], 0 * p["h"], level, np.zeros(N + 2), cone)
    return bx.Status.UNBOUNDED if ray.fun < -1e-9 else bx.Status.CONVERGED


def assert_local_minimum(p, x, tol):
    """The KKT conditions with multipliers from `nnls`, and no concavity on the face."""
    x, tol = np.asarray(x, float), tol * max(1, np.abs(x).max())
    normals = np.vstack([-p["G"], np.eye(N), -np.eye(N), p["A"], -p["A"]])
    miss = p["A"] @ x - p["b"]
    gaps = np.concatenate([p["h"] - p["G"] @ x, x - p["lower"], p["upper"] - x, miss, -miss])
    assert gaps.min() > -tol
    active = normals[gaps < tol]
    assert scipy.optimize.nnls(active.T, p["H"] @ x + p["q"])[1] < 10 * tol
    face = scipy.linalg.null_space(active)
    assert np.all(np.linalg.eigvalsh(face.T @ p["H"] @ face) > -1e-9)


def rescaled(p, rng, decades):
    """The same program in other units of f, of each variable and of each row."""
    f, u, g, a = (10 ** rng.uniform(-decades, decades, size) for size in ((), N, M, 2))
    rows = {
        "G": g[:, None] * p["G"] / u,
        "h": g * p["h"],
        "A": a[:, None] * p["A"] / u,
        "b": a * p["b"],
    }
    points = {name: p[name] * u for name in ("lower", "upper", "start")}
    return dict(H=f * p["H"] / u / u[:, None], q=f * p["q"] / u, **rows, **points), u


@pytest.mark.parametrize("hessian", HESSIANS)
@pytest.mark.precision("float64")
def test_every_kind_of_program_gets_its_minimum_or_its_status(hessian, dtype):
    programs, rng, single = family(hessian), np.random.default_rng(0), dtype == np.float32
    seen = set()
    for decades in (0, 2 if single else 6):
        given, units = zip(*(rescaled(p, rng, decades) for p in programs), strict=True)
        results = each(solve_all(stacked(given, dtype)))
        for p, result, unit in zip(programs, results, units, strict=True):
            status, expected = bx.Status(result.status), by_highs(p)
            seen.add(status)
            if hessian == "indefinite" and np.isinf(p["upper"]).any():
                assert status in (bx.Status.CONVERGED, bx.Status.UNBOUNDED)
            else:
                assert status == expected
            if result.success:
                assert_local_minimum(p, result.x / unit, 2e-4 if single else 1e-9)
    assert len(seen) == (2 if hessian == "definite" else 3)


@pytest.mark.precision("float64")
def test_a_huge_price_on_one_variable_blurs_no_other(dtype):
    programs = family("definite")
    for p in programs:
        p["G"][:, 0] = p["A"][:, 0] = 0
        p["q"][0] = 1 / np.finfo(dtype).eps
    results = each(solve_all(stacked(programs, dtype)))
    for p, result in zip(programs, results, strict=True):
        p["q"][0] = 100  # which holds it as well
        assert result.status == by_highs(p)
        if result.success:
            assert_local_minimum(p, result.x, 2e-4 if dtype == np.float32 else 1e-9)


def by_enumeration(p):
    """The one active set whose solution is feasible, with multipliers of the right sign."""
    normals = np.vstack([p["G"], np.eye(N), -np.eye(N), p["A"]])
    levels = np.concatenate([p["h"], p["upper"], -p["lower"], p["b"]])
    for size in range(N - 1):
        for chosen in itertools.combinations(range(M + 2 * N), size):
            rows = [*chosen, -2, -1]
            system = np.block(
                [[p["H"], normals[rows].T], [normals[rows], np.zeros((size + 2,) * 2)]]
            )
            z = np.linalg.lstsq(system, np.append(-p["q"], levels[rows]))[0]
            gaps = levels - normals @ z[:N]
            if gaps.min() > -1e-9 and np.abs(gaps[rows]).max() < 1e-9 and np.all(z[N:-2] >= 0):
                return z[:N]


def test_one_step_finds_the_active_set_that_enumeration_does():
    programs = family("definite")
    for p, result in zip(programs[:10], each(solve_all(stacked(programs))), strict=False):
        np.testing.assert_allclose(result.x, by_enumeration(p), atol=1e-10)
        lower, upper, unequal = result.multipliers
        pull = lower - upper - p["G"].T @ unequal + p["A"].T @ result.multipliers.equalities
        np.testing.assert_allclose(pull, result.jac, atol=1e-10)
        assert result.nit == 1


def test_an_infeasible_program_ends_at_its_least_squared_violation():
    programs = family("definite")
    pairs = zip(programs, each(solve_all(stacked(programs))), strict=True)
    failed = [(p, result.x) for p, result in pairs if result.status == bx.Status.INFEASIBLE]
    assert len(failed) > 10
    for p, x in failed:
        slope = p["G"].T @ np.maximum(p["G"] @ x - p["h"], 0) + p["A"].T @ (p["A"] @ x - p["b"])
        np.testing.assert_allclose(np.clip(x - slope, -1, 1), x, atol=1e-7)


def test_saddles_and_a_program_that_makes_the_simplex_method_cycle():
    blank = jax.tree.map(np.zeros_like, program(np.random.default_rng(0)))
    blank |= {"lower": -np.ones(N), "upper": np.ones(N), "q": np.eye(N)[4]}
    twisted, cornered = np.zeros((2, N, N))
    twisted[:2, :2], cornered[:2, :2] = [[0, 1], [1, 0]], [[1, -2], [-2, 1]]
    beale = np.zeros((M, N))  # Beale (1955)
    beale[:3, :4] = [[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]]
    cycling = {
        "q": np.array([-0.75, 20, -0.5, 6, 0]),
        "G": beale,
        "h": np.eye(M)[2],
        "upper": np.full(N, np.inf),
    }
    cases = [
        {"H": twisted},
        {"H": cornered, "lower": np.zeros(N)},
        cycling | {"lower": np.zeros(N)},
    ]
    results = solve_all(stacked([blank | case for case in cases] * 50))
    assert results.success.all()
    np.testing.assert_allclose(results.fun[:3], [-2, -1, -1.25], atol=1e-12)


def test_derivatives_match_differences_and_no_program_spoils_the_others():
    programs = family("definite")
    programs[-1]["q"][0] = np.nan
    programs[-2] = next(p for p in family("zero") if by_highs(p) == bx.Status.UNBOUNDED)
    batch, rng = stacked(programs), np.random.default_rng(1)
    general = np.arange(len(programs)) < 30  # the others may be at a kink
    change = {name: rng.normal(size=batch[name].shape) for name in "HqGhAb"}

    def moved(t):
        return batch | {name: batch[name] + (t * change[name].T).T for name in change}

    def loss(own, shared):
        return jnp.sum(jnp.sin(jax.vmap(solve)(moved(own + shared)).x))

    own, shared = jax.jit(jax.grad(loss, (0, 1)))(np.zeros(len(programs)), 0.0)
    assert np.isfinite(shared) and np.all(own[~solve_all(batch).success] == 0)
    ahead, behind = (np.sin(solve_all(moved(t)).x).sum(axis=1) for t in (1e-7, -1e-7))
    np.testing.assert_allclose(own[general], (ahead - behind)[general] / 2e-7, rtol=1e-4, atol=1e-6)


def test_tol_caps_and_history_hold():
    p = program(np.random.default_rng(3))
    run = jax.jit(
        lambda *limits: solve(
            p, history=3, **dict(zip(("tol", "max_iter", "max_evals"), limits, strict=True))
        )
    )
    result = run(1e-10, 9, 99)
    assert result.success and result.optimality <= 1e-10
    assert result.history.fun[result.nit] == result.fun
    assert run(1e-10, 0, 99).status == bx.Status.MAX_ITER
    assert run(1e-30, 99, 999).status == bx.Status.STALLED
    capped = run(1e-10, 9, N + 1)
    assert capped.status == bx.Status.MAX_EVALS and capped.nfev + capped.nhev <= N + 1


@pytest.mark.thorough
def test_a_solver_takes_a_warm_start_and_auglag_stays_itself():
    p, solver = program(np.random.default_rng(4)), bx.solver(objective, **LINEAR)
    box, later = bx.Box(-1, 1), p | {"q": p["q"] + 0.3}
    state = solver.run(solver.init(p["start"], (p,), bounds=box), (p,))
    state = solver.init(solver.result(state).x, (later,), bounds=box, warm_start=state)
    warm, named = solver.result(solver.step(state, (later,))), solve(later, method="auglag")
    assert warm.success and named.success and named.nit > 1
    np.testing.assert_allclose([warm.x, named.x], [by_enumeration(later)] * 2, atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("size", [24, 70])
def test_larger_programs_agree_with_isotonic_regression(size, dtype):
    """The first is one kernel with tiled products, and the second too large for any."""
    data = (np.random.default_rng(0).normal(size=(9, size)) + np.arange(size) / 9).astype(dtype)

    def rising(y):
        return bx.minimize(lambda x: jnp.sum((x - y) ** 2), 0 * y, constraints=jnp.diff)

    results = jax.jit(jax.vmap(rising))(data)
    assert results.success.all()
    exact = [scipy.optimize.isotonic_regression(y).x for y in data]
    np.testing.assert_allclose(results.x, exact, atol=1e3 * np.finfo(dtype).eps)


@pytest.mark.thorough
def test_slopes_that_float32_cannot_resolve_make_no_false_success():
    """The dual of a support vector machine, with one feature up to 1,000 times another."""
    rng, scales = np.random.default_rng(0), np.repeat([1, 30, 100, 1000], 8)
    features = np.array([rng.normal(size=(40, 3)) * [1, s, 1] for s in scales], np.float32)
    labels = np.sign(features[..., 0] + rng.normal(size=(32, 40)) / 2)

    @jax.vmap
    def machine(X, y):
        dual = lambda a: jnp.sum(((a * y) @ X) ** 2) / 2 - a.sum()
        return bx.minimize(dual, 0 * y, bounds=(0, 1), equalities=lambda a: a @ y)

    exact = machine(features.astype(float), labels)
    with jax.enable_x64(False):
        single = jax.device_get(machine(features, labels.astype(np.float32)))
    assert exact.success.all() and single.success[:24].all()
    np.testing.assert_allclose(single.fun[single.success], exact.fun[single.success], rtol=1e-3)
