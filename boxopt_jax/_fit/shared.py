"""A global fit: the damped Newton iteration on the shared parameters, with the curves refitted.

An evaluation fits each curve's own parameters, and adds up what `curves` makes of them. The step is
the default method's own, which never sees what it minimises.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from boxopt_jax._core.fit import Fit
from boxopt_jax._core.problem import FlatBox, Limits, Outline, Point
from boxopt_jax._core.run import Evaluation, Run
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import select
from boxopt_jax._engine import loop, starts
from boxopt_jax._engine.loop import Plan, Rules, settings
from boxopt_jax._engine.start import blank
from boxopt_jax._fit import curves
from boxopt_jax._fit.curves import Assessment, Reading, Reduced, Refit, Shared, Whole
from boxopt_jax._fit.fitting import Fitting
from boxopt_jax._fit.quality import Moments
from boxopt_jax._linalg.inverse_gram import from_hessian
from boxopt_jax._methods.auto.curvature import units as matrix_units
from boxopt_jax._methods.auto.newton import DampedNewton, Memory
from boxopt_jax._tracing import compiling
from boxopt_jax._tracing.leaves import PyTree

_JACOBIANS = 200  # Gauss-Newton steps before Newton's: only a cap on what a slow run can waste
_STAGE = DampedNewton(jacobians=_JACOBIANS, probes=False)
# Rounding leaves eps² of a squared norm; eps to this power has room for sums.
_PROJECTED_POWER = 1.5
_DOUBTFUL = 2  # the stage after those with Gauss-Newton steps and with Newton's
_TRUSTED = 0.5  # the share of a parameter by which its sensitivity may move it: it keeps its sign
_ORDERS = 2  # of the solution's derivative

# `each(job of a fitting, units, own, common)` maps a job over all curves, as `curves` describes.
Each = Callable[[Callable[[Fitting], Any], Any, PyTree, PyTree], Any]


class _Own(NamedTuple):
    """All curves at one s. It is the `aux` of that point."""

    x: Array
    sensitivity: Array
    status: Array


class _State(NamedTuple):
    run: Run
    memory: Memory
    start: Array  # of the next refits
    exact: Array  # whether they must give the Hessian


class _Fixed(NamedTuple):
    """What is known of a global fit before it is traced."""

    shared: Shared
    eps: float
    history: int
    starts: int

    @property
    def places(self) -> np.ndarray:
        return np.array(self.shared)


def fit_together(
    each: Each, shared: Shared, plan: Plan, limits: Limits, eps: float, eager: bool
) -> Fit:
    """The fits of all curves. An `eager` one is driven from Python, and has no derivative."""
    fixed = _Fixed(shared, eps, plan.history, plan.starts)

    def read(function: Any, units: Any, own: PyTree = None, common: PyTree = None) -> Any:
        return each(lambda fitting: Reading(fitting, shared, function), units, own, common)

    def call(function: Any, *arguments: PyTree) -> Any:
        with settings():
            if not eager:
                return function(fixed, *arguments)
            return _part(function, fixed, compiling.signature(arguments))(*arguments)

    box, units, outline, x0, points = call(_common_start, limits, *read(curves.start, None))

    def step(state: _State) -> _State:
        found = each(lambda fitting: Refit(fitting, shared), units, state.start, state.exact)
        return call(_advance, outline, state, found)

    def solve(start: Array) -> Run:
        state = call(_first, outline, x0, start)
        if not eager:
            return lax.while_loop(lambda state: state.run.running, step, state).run
        while np.asarray(state.run.status) == Status.RUNNING:
            state = step(state)
        return state.run

    if eager:
        runs = jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, np.asarray(points)))
    else:
        closed, types = jax.make_jaxpr(lambda: lax.map(solve, points), return_shape=True)()
        leaves = jax.core.eval_jaxpr(closed.jaxpr, lax.stop_gradient(closed.consts))
        runs = jax.tree.unflatten(jax.tree.structure(types), leaves)
    run, solved = call(_outcome, outline, runs)
    x = run.point.aux.x
    if not eager:
        x = _with_derivative(read, fixed, units, x, box, solved)
    found = read(curves.assess, units, x, solved)
    whole = call(_whole, outline, run, found)
    return read(curves.report, units, (found, run.point.aux.status), whole)


@functools.lru_cache(maxsize=64)
def _part(function: Any, fixed: _Fixed, types: Any) -> compiling.Part:
    def together(*arguments: PyTree) -> PyTree:
        return function(fixed, *arguments)

    treedef, leaves, *_ = types
    return compiling.Part(together, *treedef.unflatten(leaves))


def _common_start(fixed: _Fixed, limits: Limits, x0: Array, box: FlatBox, units: Any) -> Any:
    """The boxes and the units of the curves; the setting of s; the starts of both.

    All curves have the same units. A shared parameter lies inside the bounds of each.
    """
    if units is not None:
        units = jax.tree.map(lambda own: jnp.sort(own, 0)[len(own) // 2], lax.stop_gradient(units))
        x0, box = x0 / units.variables, units.shrunk(box)
    is_shared, x0 = curves.mask(fixed.shared, x0.shape[1]), lax.stop_gradient(x0)
    lower = jnp.where(is_shared, jnp.max(box.lower, 0), box.lower)
    box = FlatBox(lower, jnp.where(is_shared, jnp.min(box.upper, 0), box.upper))
    own = FlatBox(*(lax.stop_gradient(end[0, fixed.places]) for end in box))
    tol = None if limits.tol is None else jnp.asarray(limits.tol, x0.dtype)
    limits = Limits(tol, *(jnp.asarray(cap, jnp.int32) for cap in limits[1:]))
    outline = Outline(own, limits, None, None, jnp.int32(0), fixed.eps)
    middle = jnp.nanmedian(x0[:, fixed.places], 0)
    return box, units, outline, x0, starts.points(own, middle, fixed.starts)


def _first(fixed: _Fixed, outline: Outline, x0: Array, start: Array) -> _State:
    run = blank(outline, start, fixed.history, (start[0], start, None))
    none = jnp.zeros((*x0.shape, len(start)), x0.dtype)
    own = _Own(x0, none, jnp.full(len(x0), int(Status.CONVERGED), jnp.int32))
    run = run._replace(point=run.point._replace(aux=own))
    return _state(fixed, run, _STAGE.init(outline, run))


def _state(fixed: _Fixed, run: Run, memory: Memory) -> _State:
    own, target = run.point.aux, memory.target
    move = jnp.sum(own.sensitivity * (target - run.point.x), 2)
    start = own.x + jnp.where(jnp.abs(move) <= _TRUSTED * jnp.abs(own.x), move, 0)
    return _State(run, memory, start.at[:, fixed.places].set(target), run.stage > 0)


def _advance(fixed: _Fixed, outline: Outline, state: _State, found: Reduced) -> _State:
    run, memory = state.run, state.memory
    value, gradient, matrix = (jnp.sum(terms, 0) for terms in found[3:])
    unit, own = matrix_units(memory.target), _Own(*found[:3])
    matrix = jnp.nan_to_num(unit[:, None] * (matrix + matrix.T) / 2 * unit, posinf=0, neginf=0)
    evaluation = Evaluation(Point(memory.target, value, gradient, own), matrix)
    rules = Rules((1, 1), True, outline.by_precision(*loop.FAR_IN_FITS))
    after, memory = loop.advance(_STAGE, rules, outline, run, memory, evaluation)
    # No probe follows. A doubtful point passes if its model is convex, and promises nothing.
    is_final = memory.progress.stationary | memory.progress.hidden
    passed = is_final & memory.step.is_undamped(outline.eps)
    after = after.end(Status.CONVERGED, (after.stage == _DOUBTFUL) & passed)
    after = after.end(Status.STALLED, after.stage == _DOUBTFUL)
    memory = select(after.stage > run.stage, _STAGE.init(outline, after), memory)
    return _state(fixed, after, memory)


def _outcome(_: _Fixed, outline: Outline, runs: Run) -> tuple[Run, Array]:
    """The best run. A success needs that of every curve, and a failure is named by its curve."""
    statuses = runs.point.aux.status
    fault = jnp.take_along_axis(statuses, jnp.argmax(statuses != 0, 1, keepdims=True), 1)[:, 0]
    is_capped = (runs.status == Status.MAX_ITER) | (runs.status == Status.MAX_EVALS)
    runs = runs._replace(status=jnp.where((fault != 0) & ~is_capped, fault, runs.status))
    run = starts.best(outline, runs)
    return run, run.status == Status.CONVERGED


def _with_derivative(
    read: Any, fixed: _Fixed, units: Any, x: Array, box: FlatBox, solved: Array
) -> Array:
    """x, with the derivative of the solution.

    Each step of Newton's method with the Hessian of the solution makes one more order right. Only
    its derivative is added, so the value stays.
    """
    places, is_shared, eps = fixed.places, curves.mask(fixed.shared, x.shape[1]), fixed.eps
    found, still = lax.stop_gradient((read(curves.factors, units, x), box))
    gradient = jnp.where(is_shared, jnp.sum(found.gradient, 0), found.gradient)
    held = still.is_held(x, gradient) & solved
    x = jnp.where(held, jnp.where((x <= still.lower) & (gradient >= 0), *box), x)
    with settings():
        identity = jnp.eye(len(places), dtype=x.dtype)
        outer = curves.solve_free(jnp.sum(found.complement, 0), ~held[0, places], identity, eps)
        inner, follows, outer = (jnp.where(solved, a, 0) for a in (*found[1:3], outer))
    for _ in range(_ORDERS):
        slope = jnp.where(held | ~solved, 0, read(curves.slope, units, x, solved))
        with settings():
            common = outer @ jnp.einsum("bik,bi->k", follows, slope)
            step = jnp.einsum("bij,bj->bi", inner, slope) + follows @ common
        x -= step - lax.stop_gradient(step)
    return x


def _whole(fixed: _Fixed, outline: Outline, run: Run, found: Assessment) -> Whole:
    places, total = fixed.places, functools.partial(jnp.sum, axis=0)
    priors, sums = found.shared_priors[0], jax.tree.map(total, found.moments)
    moments = Moments(
        (sums.points + priors).astype(jnp.int32),
        sums.slopes,
        sums.curvature + priors,
        sums.curvature_squared + priors,
    )
    complement = total(found.complement)
    # What the projection has left of a column may be only its rounding errors.
    rounding = outline.eps**_PROJECTED_POWER * total(found.norms[:, places] ** 2)
    is_real = jnp.diagonal(complement) > rounding
    complement = jnp.where(is_real[:, None] & is_real, complement, 0)
    inverse, _ = from_hessian(complement, outline.box.lower < outline.box.upper, outline.eps)
    dof = moments.points - inverse.freedom - total(found.inverse.freedom, dtype=jnp.int32)
    point = Point(run.point.x, total(found.point.value), total(found.point.gradient)[places], None)
    return Whole(run._replace(point=point), moments, dof, inverse)
