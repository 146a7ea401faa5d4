"""LMBOPT: Kimiaei, Neumaier and Azmi, "a limited memory method for bound-constrained optimization".

This file is the master algorithm. Equation numbers are the paper's.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._core.options import require, require_between, require_count
from boxopt_jax._core.problem import Counts, Point, Problem
from boxopt_jax._core.run import LearningStage, Method, Run, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, select, when
from boxopt_jax._linalg.norms import norm, normalised
from boxopt_jax._methods.lmbopt import directions, subspace
from boxopt_jax._methods.lmbopt.allowance import Allowance
from boxopt_jax._methods.lmbopt.working_set import Phase
from boxopt_jax._numerics.limited_memory.pairs import Pairs
from boxopt_jax._numerics.searches import curved_search
from boxopt_jax._numerics.searches.trials import try_point

_LEAST_FACTOR, _FACTOR_CUT = 2.5, 10.0  # q_min and Δ_q, for a search that starts at α ≥ 1
_MOST_NULL_STEPS = 3  # nnulmax
_PERTURBATION, _ROUNDINGS = 1e-10, 8  # del; float32 would lose it, and takes so many of its eps
_MOST_EFFICIENCY = 0.25  # the maximum of μ(1 − μ), so no short step could pass a higher threshold


@dataclasses.dataclass(frozen=True)
class LMBOPT(Method):
    """An active-set method with limited-memory subspace steps and a curved line search.

    Attributes:
        memory: The most pairs of steps and gradient changes that are kept (m).
        wait: Steps on a face before conjugate gradient steps begin (nwait).
        free_after: Steps on a face before variables may be released again (nlf).
        restart_factor: Conjugate gradient steps restart after this many times n (rfac).
        efficiency: The threshold on μ|μ − 1| that ends the curved search (β).
        model_efficiency: The same threshold for taking the model's step without a search (β_CG).
        trials: The most trials of one curved search (lmax).
        search_factor: The factor by which the curved search extends or cuts a step (q).
    """

    memory: int = 12
    wait: int = 1
    free_after: int = 2
    restart_factor: float = 2.5
    efficiency: float = 0.02
    model_efficiency: float = 0.001
    trials: int = 4
    search_factor: float = 25.0

    def __post_init__(self) -> None:
        require_count(self, 0, "wait", "free_after")
        require_count(self, 1, "memory")
        require_count(self, 2, "trials")
        require(self, "restart_factor", self.restart_factor > 0, "positive")
        require_between(self, 0, _MOST_EFFICIENCY, "efficiency", "model_efficiency")
        require_between(self, 1, math.inf, "search_factor")

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        return (_Iteration(self),)


class _Memory(NamedTuple):
    curvature: Pairs
    phase: Phase
    allowance: Allowance
    previous: Array  # p_old, the last direction
    first_norm: Array  # ‖g‖ at the start, the unit in which gradients are measured
    nulls: Array  # nnull, the latest steps of length zero


class _Candidate(NamedTuple):
    """What the model proposes, and where to search if that fails."""

    x: Array
    slope: Array  # the change in f that the gradient predicts for the step to x
    worth_testing: Array
    direction: Array
    unit_start: Array  # whether the search starts at α = 1


class _Move(NamedTuple):
    point: Point
    counts: Counts
    direct: Array  # whether the trial is the candidate itself
    quadratic: Array  # whether f behaved there as the model said
    finished: Array


@dataclasses.dataclass(frozen=True)
class _Iteration(LearningStage):
    options: LMBOPT
    monotone: ClassVar[bool] = False

    def init(self, problem: Problem, run: Run) -> _Memory:
        here = run.point
        gradient = jnp.where(problem.box.is_held(here.x, here.gradient), 0, here.gradient)
        linear_change = -dot(gradient, directions.by_signs(problem.box, here.x, gradient))
        return _Memory(
            Pairs.empty(min(self.options.memory, problem.size), problem.size, problem.dtype),
            Phase.start(),
            Allowance.start(here.value, linear_change),
            jnp.zeros_like(here.x),
            norm(gradient),
            jnp.int32(0),
        )

    def step(self, problem: Problem, run: Run, memory: _Memory) -> tuple[Run, _Memory]:
        options, box, here = self.options, problem.box, run.point
        pairs, allowance, first = memory.curvature, memory.allowance, run.nit == 0
        longest_run = max(options.wait, options.restart_factor * problem.size)
        working, phase = memory.phase.choose(box, here, run.nit, options.wait, longest_run)
        gradient = jnp.where(working, here.gradient, 0)  # g_I

        # The trial direction p⁰, then the stationary point of the model on a subspace with it.
        trial = directions.against_zigzagging(gradient, memory.previous, working, memory.first_norm)
        trial = jnp.where(first, directions.by_signs(box, here.x, gradient), trial)
        restart = (first | (phase.local == options.wait)) & (pairs.count > 0)
        trial = when(restart, lambda _: directions.quasi_newton(pairs, gradient, working), trial)
        trial = jnp.where(dot(gradient, trial) > 0, -trial, trial)
        trial = directions.enforce_angle(gradient, trial, problem.eps)
        probe, counts = subspace.probe(
            problem, here, run.counts, trial, allowance, options.search_factor
        )
        used = phase.pairs_in_use(pairs, options.wait)
        step = subspace.stationary_step(pairs, used, gradient, working, probe, problem.eps)
        x, slope = box.project(here.x + step), dot(gradient, step)

        # A step that changes the active set gives way to the scaled Cauchy point.
        changed = ((x <= box.lower) != (here.x <= box.lower)) | (
            (x >= box.upper) != (here.x >= box.upper)
        )
        cauchy = phase.freeing & jnp.any(changed)
        x = when(cauchy, lambda _: directions.cauchy_point(box, here, pairs, trial), x)
        shift = jnp.where(working, x - here.x, 0)
        conjugate = first | (phase.local >= options.wait)
        candidate = _Candidate(
            x,
            jnp.where(cauchy, dot(gradient, shift), slope),
            (slope < 0) & jnp.any(x != here.x) & (conjugate | (allowance.stuck > 0)),
            directions.enforce_angle(
                gradient, jnp.where(dot(gradient, shift) < 0, shift, trial), problem.eps
            ),
            unit_start=first & cauchy,
        )
        move = self._move(problem, run._replace(counts=counts), memory, candidate, conjugate)

        there, moved = move.point, jnp.any(move.point.x != here.x)
        run = run._replace(counts=move.counts).advance(there, moved)
        nulls = jnp.where(moved, 0, memory.nulls + 1)
        allowance = allowance.update(problem, here, there, run.nit)
        gained = jnp.sum(box.is_interior(there.x)) - jnp.sum(working)
        phase = phase.update(
            gained, allowance, move.quadratic, cauchy, pairs, options.wait, options.free_after
        )
        change, size = there.gradient - here.gradient, norm(gradient)
        informative = jnp.abs(dot(change / size, there.gradient)) >= problem.eps * size  # (49)
        keep = moved & (informative | (phase.local > options.wait))
        memory = memory._replace(
            curvature=pairs.push(there.x - here.x, change, keep),
            phase=phase,
            allowance=allowance,
            previous=normalised(jnp.where(move.direct, x - here.x, candidate.direction)),
            nulls=nulls,
        )
        return run.end(Status.STALLED, nulls > _MOST_NULL_STEPS), memory

    def _move(
        self, problem: Problem, run: Run, memory: _Memory, candidate: _Candidate, conjugate: Array
    ) -> _Move:
        """Take the candidate if it passes the success test, and else what the search finds.

        The two are trips of one loop, so that the objective's gradient is compiled once for both.
        """
        here, allowance = run.point, memory.allowance

        def is_quadratic(gain: Array) -> Array:
            threshold = self.options.model_efficiency
            efficient = curved_search.is_efficient(-gain / candidate.slope, threshold)
            return conjugate & (efficient | (gain == 0))

        def passes(gain: Array) -> Array:  # the success test of section 4.2
            return is_quadratic(gain) | ((allowance.stuck > 0) & (-gain <= allowance.scale))

        def unfinished(move: _Move) -> Array:
            return ~move.finished & problem.affords(move.counts)

        def attempt(move: _Move) -> _Move:
            searching = problem.paused(~move.direct & unfinished(move))
            found, counts = self._search(
                searching, run._replace(counts=move.counts), memory, candidate
            )
            x = jnp.where(move.direct, candidate.x, found)
            trial, counts = try_point(problem, here, x, counts, lambda g: ~move.direct | passes(g))
            point, quadratic = trial.point, move.direct & is_quadratic(trial.gain)
            taken = point.usable & trial.has_gradient & (~move.direct | passes(trial.gain))
            finished = taken | ~move.direct
            return _Move(
                select(taken, point, here), counts, move.direct & taken, quadratic, finished
            )

        no = jnp.asarray(False)
        first = _Move(here, run.counts, candidate.worth_testing, no, no)
        return lax.while_loop(unfinished, attempt, first)

    def _search(
        self, problem: Problem, run: Run, memory: _Memory, candidate: _Candidate
    ) -> tuple[Array, Counts]:
        """The point that CLS-new finds, or a perturbed x after too many null steps."""
        options, here, direction = self.options, run.point, candidate.direction
        allowance, factor = memory.allowance.for_search(run.nit), options.search_factor
        first, least = curved_search.good_step(problem, here, direction, allowance, factor)
        first = jnp.where(candidate.unit_start, 1, first)
        gentle = min(factor, max(_LEAST_FACTOR, factor / _FACTOR_CUT))
        rules = curved_search.Rules(
            options.efficiency,
            jnp.where(first >= 1, gentle, factor).astype(problem.dtype),
            options.trials,
            allowance,
            least,
        )

        def change(length: Array, counts: Counts) -> tuple[Array, Counts]:
            x = problem.box.move(here.x, direction, length)
            # A null step may come from a finite value with an infinite slope: look at slopes then.
            trial, counts = try_point(problem, here, x, counts, lambda _: memory.nulls > 0)
            return -trial.gain, counts

        slope = dot(here.gradient, direction)
        length, counts = curved_search.search(problem, change, run.counts, slope, first, rules)
        x = problem.box.move(here.x, direction, length)
        nudge = problem.by_precision(_PERTURBATION, _ROUNDINGS * problem.eps)
        perturbed = jnp.where(here.x == 0, nudge, (1 - nudge) * here.x)
        stuck = jnp.all(x == here.x) & (memory.nulls >= _MOST_NULL_STEPS)
        return jnp.where(stuck, perturbed, x), counts
