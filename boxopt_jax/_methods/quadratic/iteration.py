"""A step forms the quadratic program around x, solves it, and tests the answer on the functions.

So a second step is one of iterative refinement, with a fresh basis. Where the pivots find no
feasible point, the steps minimise the squared violation instead, by Newton's method.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.problem import FlatBox, Problem
from boxopt_jax._core.run import Dual, Run, Stage, violations
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, largest, select
from boxopt_jax._linalg import dense
from boxopt_jax._methods.quadratic import active_set
from boxopt_jax._methods.quadratic.active_set import LOOSE, Program, Solution
from boxopt_jax._tracing import kernel

_STRICT = (1e-12, 2e-6)  # the error in the KKT conditions over their terms; double, single
_NEAR_ZERO = (1e-3, 1e-1)  # the size of a variable near zero, over that of the others
_CLEAR, _LEFT = 1e3, 0.01  # of a slope of so many rounding errors, at most this share may be left
_TYPICAL = 0.03  # the usual rounding error of a long sum, over its bound
_REFINEMENTS = 2  # steps after which the loose tolerance serves
_ATTEMPTS = 20  # and after which the run gives up
_SWEEPS = 6  # of the scaling; each takes the square root of an imbalance


class Memory(NamedTuple):
    """What one step leaves for the next."""

    attempts: Array
    restoring: Array  # whether f is left out
    reach: Array  # the largest |xᵢ| so far
    first: Array  # x and the gradient at the start, as two rows


@dataclasses.dataclass(frozen=True)
class Pivoting(Stage):
    """For a quadratic f with linear constraints."""

    monotone: ClassVar[bool] = False
    forms_hessian: ClassVar[bool] = True
    tests_curvature: ClassVar[bool] = True

    def least_cost(self, problem: Problem) -> int:
        return problem.size + 1

    def init(self, problem: Problem, run: Run) -> Memory:
        first = jnp.stack([run.point.x, run.point.gradient])
        return Memory(jnp.int32(0), jnp.asarray(False), jnp.abs(run.point.x), first)

    def step(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        assert run.dual is not None
        x, gradient, values = run.point.x, run.point.gradient, run.dual.values
        (hessian, normals), restoring = _matrices(problem, x), memory.restoring
        equal = jnp.asarray(problem.objective.is_equality)
        model = lax.cond(
            restoring,
            lambda: _squared_violation(normals, values, equal),
            lambda: (hessian, gradient, FlatBox(-values, jnp.where(equal, -values, jnp.inf))),
        )
        solve: Any = _solve if _is_small(problem) else _solve_in_turn
        solution, unit = solve(*model, normals, problem.box, x, problem.affords(run.counts))
        length = lax.cond(
            restoring,
            lambda: _least_violation(problem, values, solution.step @ normals),
            lambda: jnp.ones((), x.dtype),
        )
        target = problem.box.move(x, solution.step, length)
        point, counts = problem.evaluate(target, run.counts.add(products=problem.size))
        reached = problem.objective.constraints(point.x, problem.parameters)

        # A variable that has always been tiny may be so by nature, or be noise around zero.
        attempts, reach = memory.attempts + 1, jnp.maximum(memory.reach, jnp.abs(point.x))
        floor = jnp.maximum(unit * largest(point.x / unit), jnp.minimum(reach, 1))
        size = jnp.maximum(jnp.abs(point.x), problem.by_precision(*_NEAR_ZERO) * floor)
        terms, loose = size @ jnp.abs(normals), problem.by_precision(*LOOSE)
        solved = (solution.status == Status.CONVERGED) & ~restoring
        multipliers = jnp.where(
            solved & (equal | (solution.multipliers > 0)), solution.multipliers, 0
        )
        active = equal | (solved & solution.held)
        dual = Dual(reached, multipliers, normals @ multipliers, active, loose * terms)
        run = run._replace(counts=counts, dual=select(point.usable, dual, run.dual))
        run = run.advance(point, point.usable)

        violated, before = violations(problem, reached), violations(problem, values)
        allowed = jnp.where(attempts > _REFINEMENTS, loose, problem.by_precision(*_STRICT))
        passed = jnp.all(jnp.abs(jnp.where(active, reached, violated)) <= allowed * terms)
        gain = jnp.abs(dot(gradient - dual.pull, solution.step))
        pulls = jnp.abs(normals) @ jnp.abs(multipliers)
        passed &= _is_stationary(
            problem,
            run,
            hessian,
            memory.first,
            pulls=pulls,
            unit=unit,
            size=size,
            gain=gain,
            allowed=allowed,
        )
        feasible, spent = run.is_feasible(problem), attempts >= _ATTEMPTS
        closer = dot(violated, violated) < (1 - 4 * problem.eps) * dot(before, before)
        for status, holds in (  # the first that holds
            (Status.STALLED, ~point.usable),
            (Status.CONVERGED, solved & passed & (problem.limits.tol is None)),
            (Status.UNBOUNDED, (solution.status == Status.UNBOUNDED) & feasible & ~restoring),
            (Status.INFEASIBLE, restoring & ~feasible & (spent | ~closer)),
            (Status.STALLED, spent),
        ):
            run = run.end(status, holds)
        restoring = (restoring | (solution.status == Status.INFEASIBLE)) & ~feasible
        return run, Memory(attempts, restoring, reach, memory.first)


def _is_stationary(
    problem: Problem,
    run: Run,
    hessian: Array,
    first: Array,
    *,
    pulls: Array,
    unit: Array,
    size: Array,
    gain: Array,
    allowed: Array,
) -> Array:
    """Whether the Lagrangian's slope is the `allowed` share of its terms.

    Terms that cancel within Hx count only once a step has had no `gain`. Even then they do not
    excuse much of the slope at the `first` point, if that stood clear of its own rounding.
    """
    x, slope, bends = run.point.x, run.slope, jnp.abs(hessian)
    residual = jnp.where(problem.box.is_held(x, slope), 0, slope)
    forces, cancelled = jnp.abs(run.point.gradient) + jnp.abs(hessian @ x) + pulls, bends @ size
    vanished = jnp.where(jnp.all(jnp.abs(x) < size), problem.eps * dot(size, cancelled), 0)
    stagnant = gain <= allowed * dot(forces, size) + vanished
    first_slope, first_terms = largest(size * first[1]), largest(size * (bends @ jnp.abs(first[0])))
    doubt = jnp.maximum(jnp.abs(residual), _TYPICAL * problem.eps * cancelled)
    is_minor = largest(size * doubt) <= _LEFT * first_slope
    excused = stagnant & (is_minor | (first_slope <= _CLEAR * problem.eps * first_terms))
    borne = jnp.abs(slope - residual)  # by the bounds
    terms = jnp.maximum(forces - borne, 0) + jnp.where(excused, cancelled, 0)
    return largest(unit * residual) <= allowed * largest(unit * terms)


def _is_small(problem: Problem) -> bool:
    """Whether the whole solve can be one kernel, which must then hold no other."""
    n, m = problem.size, len(problem.objective.is_equality)
    return problem.objective.fits_kernel and kernel.holds(n * max(n, m))


def _matrices(problem: Problem, x: Array) -> tuple[Array, Array]:
    """H and Jᵀ, a row at a time."""

    def formed(product: Callable[[Array], Array]) -> Array:
        index = jnp.arange(len(x))
        return lax.map(lambda i: product((index == i).astype(x.dtype)), index)

    objective, hessian = problem.objective, problem.known_hessian
    if hessian is None:
        hessian = formed(objective.curvature(x, problem.parameters))  # type: ignore[arg-type]
    rates = jax.linearize(lambda x: objective.constraints(x, problem.parameters), x)[1]
    return hessian, formed(rates)


def _squared_violation(normals: Array, values: Array, equal: Array) -> tuple[Array, Array, FlatBox]:
    """Its Hessian and gradient, with rows that bind nothing."""
    violated = jnp.where(equal | (values < 0), normals, 0)
    hessian, free = lax.map(lambda row: violated @ row, violated), jnp.inf + 0 * values
    return hessian, violated @ values, FlatBox(-free, free)


def _least_violation(problem: Problem, values: Array, rates: Array) -> Array:
    """The length, up to one, at which the squared violation is least. By bisection."""

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        length, width = state
        rises = dot(violations(problem, values + (length - width) * rates), rates) > 0
        return jnp.where(rises, length - width, length), width / 2

    one = jnp.ones((), values.dtype)
    return lax.fori_loop(0, jnp.finfo(one.dtype).nmant, halve, (one, one / 2))[0]


def _solve(
    hessian: Array,
    gradient: Array,
    rows: FlatBox,
    normals: Array,
    box: FlatBox,
    x: Array,
    wanted: Array,
) -> tuple[Solution, Array]:
    """The solution, and the units of x that even out the matrices, by Ruiz's iteration."""

    def inverse(sizes: Array) -> Array:
        return jnp.where(sizes > 0, 1 / sizes, 1)

    moves = box.lower < box.upper
    hessian = jnp.where(moves[:, None] & moves, hessian, 0)
    own, gradient = jnp.where(moves[:, None], normals, 0), jnp.where(moves, gradient, 0)

    def sweep(_: Array, unit: Array) -> Array:
        bends = unit * (jnp.abs(hessian) @ unit)
        shares = unit * (jnp.abs(own) @ (inverse(unit @ jnp.abs(own))))
        return unit * jnp.sqrt(inverse(bends * inverse(largest(bends)) + shares))

    unit = lax.fori_loop(0, _SWEEPS, sweep, jnp.ones_like(x))
    row_scale = inverse(unit @ jnp.abs(own))
    bends = unit * (jnp.abs(hessian) @ unit)
    weight = inverse(largest(jnp.maximum(bends, jnp.abs(unit * gradient))))
    sides = zip(box, rows, strict=True)
    program = Program(
        hessian=weight * unit[:, None] * hessian * unit,
        gradient=weight * unit * gradient,
        normals=unit[:, None] * own * row_scale,
        room=FlatBox(*(jnp.concatenate([(a - x) / unit, b * row_scale]) for a, b in sides)),
        sizes=jnp.concatenate([abs(x) / unit, abs(x) @ jnp.abs(normals) * row_scale]),
    )
    step, multipliers, held, status = active_set.minimise(program, wanted)
    return Solution(unit * step, multipliers * row_scale / weight, held, status), unit


def _solve_in_turn(*arrays: Any) -> tuple[Solution, Array]:
    """Across lanes, every problem would pay for every branch of a pivot."""
    return kernel.call(_solve, *arrays, otherwise=dense.one_by_one(_solve))
