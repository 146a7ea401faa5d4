"""The damped Newton iteration for small n, exact on the box, in two halves.

`curvature` evaluates the model. `advance` never sees it: it judges an evaluation, proposes the next
step, and has `convergence` decide. A sum of squares begins with the Gauss-Newton matrix, which
comes with each trial. A Hessian is dear, so trials take the gradient alone, and one Hessian serves
for as long as the steps shrink fast (the chord method).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core import stopping
from boxopt_jax._core.problem import Outline, Point, Problem, Setting
from boxopt_jax._core.run import Evaluation, Evaluator, Routine, Run, Stage
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, select
from boxopt_jax._methods.auto import convergence, curvature, second_order
from boxopt_jax._methods.auto.convergence import Evidence, Progress, Verdict
from boxopt_jax._methods.auto.correction import Correction
from boxopt_jax._methods.auto.model import Model, Step, Trial, updated_damping
from boxopt_jax._methods.auto.obstacles import Obstacle
from boxopt_jax._numerics.searches.progress import Records

_FIRST_DAMPING = 1e-3  # Marquardt's own; a rough start should not get the full step
# Where a Gauss-Newton step predicts this share of f, the model is too rough to put a variable on
# a bound, at which others may lose their effect.
_ROUGH = 0.3
# Rejections in a row. With a Hessian they shorten a step by 2⁻⁶⁰ or more, which is below rounding.
_GAUSS_NEWTON_REJECTIONS, _REJECTIONS = 12, 60
_CONVERGING = 0.3  # each Newton step of a probe must predict less than this share of the last
_GRADIENT, _HESSIAN = 0, 1  # turns. The Jacobian's and then the probe's follow


class Exact(NamedTuple):
    """What only the steps with a Hessian keep."""

    correction: Correction
    obstacle: Obstacle
    records: Records
    stuck: Array  # whether a doubtful point is the end of the run, unless the probe helps
    refined: Array  # the reduction that the last probe's Newton step predicted


class Memory(NamedTuple):
    """The model, and the step that is to be evaluated."""

    turn: Array
    model: Model
    step: Step
    target: Array  # its end, or that of its correction
    on_trial: Array  # false if only the curvature at the run's own point is wanted
    interior: Array  # whether f has jumped at a bound
    rejections: Array  # in a row
    progress: Progress
    exact: Exact | None


class _Outcome(NamedTuple):
    """What has become of a trial."""

    trial: Trial  # the best end of the step
    accepted: Array
    correcting: Array  # whether the decision waits for a correction
    failed: Array  # as in `Evidence`
    stuck: Array
    damping: Array  # for the next step


@dataclasses.dataclass(frozen=True)
class DampedNewton(Stage[Memory]):
    """With both curvatures it is two stages in a row, of which the first takes the Jacobian."""

    jacobians: int = 0
    """The most Gauss-Newton steps. They hand over what they cannot finish."""
    hessians: bool = True
    concludes: bool = True
    """Whether Gauss-Newton steps may end a run in success, as Newton's always may."""
    is_precise: bool = False
    """Whether they go on once they are far below the statistical errors, where a fit ends."""
    probes: bool = True
    """If not, a doubtful point goes to the next stage."""
    linear: bool = False
    """Whether the gradient is affine."""

    @property
    def lane_share(self) -> float:  # type: ignore[override]
        return 1.0 if self.jacobians else 0.5

    @property
    def forms_hessian(self) -> bool:  # type: ignore[override]
        return not self.jacobians

    @property
    def takes_squares(self) -> bool:
        return self.jacobians > 0

    @property
    def evaluators(self) -> tuple[Evaluator, ...]:
        exact = (curvature.gradient, curvature.hessian) if self.hessians else ()
        return (*exact, curvature.gauss_newton) if self.jacobians else exact

    @property
    def routines(self) -> tuple[Routine, ...]:
        return (self._probe,) if self.hessians and self.probes else ()

    def turn(self, memory: Memory) -> Array:
        return memory.turn

    def target(self, setting: Setting, run: Run, memory: Memory) -> Array:
        return memory.target

    def least_cost(self, problem: Problem) -> int:
        return 1 if self.jacobians else problem.size + 1

    def init(self, problem: Setting, run: Run) -> Memory:
        point, zero, no = run.point, jnp.zeros((), problem.dtype), jnp.asarray(False)
        is_exact, exact = self._is_exact(run), None
        turn = jnp.where(point.usable, _HESSIAN, _GRADIENT)
        if self.hessians:
            records = Records.start(point.value)
            exact = Exact(Correction.none(point), Obstacle.none(point), records, no, zero + jnp.inf)
        damping = jnp.where(is_exact, zero, _FIRST_DAMPING)
        return Memory(
            turn=jnp.where(is_exact, turn, len(self.evaluators) - 1).astype(jnp.int32),
            model=Model.blank(problem, point.x),
            step=Step(jnp.zeros_like(point.x), zero, zero, zero, damping, no),
            target=point.x,
            on_trial=no,
            interior=no,
            rejections=jnp.int32(0),
            progress=Progress.start(point),
            exact=exact,
        )

    def _is_exact(self, run: Run) -> Array:
        return run.stage > 0 if self.jacobians and self.hessians else jnp.asarray(self.hessians)

    def advance(
        self, setting: Outline, run: Run, memory: Memory, evaluation: Evaluation
    ) -> tuple[Run, Memory]:
        assert evaluation.point is not None and evaluation.curvature is not None
        is_exact, before = self._is_exact(run), run.point
        products = (is_exact & ~memory.on_trial) * jnp.int32(setting.size)
        run = run._replace(counts=run.counts.add(gradients=memory.on_trial, products=products))

        outcome, memory = self._judge(setting, run, memory, evaluation.point)
        run = run.advance(outcome.trial.point, outcome.accepted)
        # A fall that rounding could fake must not let a variable without effect run away.
        fell = before.value - run.point.value > setting.noise(before.value)
        model = memory.model.after(setting, jnp.where(fell, run.point.x - before.x, 0))
        is_new = ~memory.on_trial | (outcome.accepted & ~is_exact)
        model = select(is_new, model.renewed(evaluation.curvature, run.point.x), model)

        memory = self._propose(setting, run, memory._replace(model=model), outcome, before)
        verdict, memory = self._decide(setting, run, memory, outcome)
        return self._follow(setting, run, memory, verdict)

    def _judge(
        self, setting: Setting, run: Run, memory: Memory, raw: Point
    ) -> tuple[_Outcome, Memory]:
        """Accept the trial, reject it, or have it corrected first."""
        here, end, step, exact = run.point, setting.screen(raw), memory.step, memory.exact
        is_exact, correcting = self._is_exact(run), jnp.asarray(False)
        with_hessian = is_exact & memory.on_trial
        is_chord = with_hessian & (memory.progress.last_reduction < jnp.inf)
        trial = Trial.of(setting, here, step, end)
        if exact is not None:
            # A step so short that rounding swallows part of it must not keep the damping high.
            swallowed = with_hessian & jnp.any((end.x == here.x) & (step.move != 0))
            trial = trial._replace(ratio=jnp.where(swallowed & trial.accepted, 1, trial.ratio))
            curved = with_hessian & ~is_chord & jnp.any(end.x != here.x) & (not self.linear)
            correction = exact.correction.after(trial, curved & setting.affords(run.counts))
            obstacle = select(with_hessian, exact.obstacle.note(setting, raw, end), exact.obstacle)
            exact = exact._replace(correction=correction, obstacle=obstacle)
            trial, correcting = correction.best, correction.is_due

        judged = memory.on_trial & ~correcting
        accepted, rejected = judged & trial.accepted, judged & ~trial.accepted
        jumped = rejected & ~memory.interior & trial.has_jumped_at_bound(setting, here)
        exhausted = memory.rejections >= jnp.where(is_exact, _REJECTIONS, _GAUSS_NEWTON_REJECTIONS)
        if exact is not None:  # no shorter step can succeed where rounding has stopped this one
            unmoved = jnp.all(trial.point.x == here.x)
            unmoved &= (step.predicted_reduction > 0) | (step.damping > 1 / setting.eps)
            exhausted |= is_exact & (unmoved | (memory.progress.hidden & trial.point.usable))
        adapts = accepted | (rejected & ~(jumped & is_exact))
        damping = updated_damping(step, trial, memory.rejections, is_exact)
        last = jnp.where(memory.on_trial, memory.progress.last_reduction, jnp.inf)
        outcome = _Outcome(
            trial=trial,
            accepted=accepted,
            correcting=correcting,
            failed=rejected & (is_chord | (exhausted & ~jumped)),
            stuck=rejected & is_exact & ~is_chord & exhausted & ~jumped,
            damping=jnp.where(adapts, damping, step.damping),
        )
        return outcome, memory._replace(
            interior=(memory.interior & memory.on_trial) | jumped,
            rejections=jnp.where(accepted | ~memory.on_trial, 0, memory.rejections + rejected),
            progress=memory.progress._replace(
                last_reduction=jnp.where(accepted, step.predicted_reduction, last)
            ),
            exact=exact,
        )

    def _propose(
        self, setting: Setting, run: Run, memory: Memory, outcome: _Outcome, before: Point
    ) -> Memory:
        """The next step, or a correction of the last."""
        tried, base, damping = memory.step, run.point, outcome.damping
        is_rough = ~memory.on_trial | (tried.predicted_reduction > _ROUGH * before.value)
        interior = memory.interior | (is_rough & ~self._is_exact(run))
        if memory.exact is not None:
            base = select(outcome.correcting, outcome.trial.point, base)
            damping = jnp.where(outcome.correcting, memory.exact.correction.damping(tried), damping)
        # At the cap the step is still needed, for the verdict. Only an idle lane affords nothing.
        wanted = ~outcome.failed & setting.affords(run.counts, 0) & ~_has_ended(setting, run)
        step = memory.model.step(setting, base, damping, interior, wanted)
        return memory._replace(
            step=select(outcome.correcting | outcome.failed, tried, step),
            target=setting.box.move(base.x, step.move),
        )

    def _decide(
        self, setting: Outline, run: Run, memory: Memory, outcome: _Outcome
    ) -> tuple[Array, Memory]:
        exact, stuck = memory.exact, outcome.stuck
        if exact is not None:
            records = exact.records.update(run.point.value, run.optimality(setting))
            stuck |= (outcome.accepted | outcome.failed) & exact.records.is_idle
            records = select(memory.on_trial, exact.records, records)  # one for each Hessian
            exact = exact._replace(records=records, stuck=stuck)
        evidence = Evidence(
            step=memory.step,
            exact=self._is_exact(run) if self.hessians else None,
            accepted=outcome.accepted,
            failed=outcome.failed,
            stuck=stuck,
            usable=outcome.trial.point.usable,
        )
        verdict, progress = convergence.verdict(
            setting, run, memory.model, evidence, memory.progress, self.linear, self.is_precise
        )
        return verdict, memory._replace(progress=progress, exact=exact)

    def _follow(
        self, setting: Setting, run: Run, memory: Memory, verdict: Array
    ) -> tuple[Run, Memory]:
        """Do what the verdict says."""
        is_exact, goes_on = self._is_exact(run), verdict == Verdict.STEP
        run = run.end(
            Status.CONVERGED, (verdict == Verdict.CONVERGED) & (is_exact | self.concludes)
        )
        run = run.end(Status.UNBOUNDED, verdict == Verdict.DIVERGED)
        leaves = ~is_exact & (~goes_on | (run.counts.nfev >= self.jacobians))
        memory = memory._replace(on_trial=goes_on)
        if (exact := memory.exact) is not None:
            doubtful = is_exact & (verdict == Verdict.DOUBTFUL)
            if setting.limits.tol is not None:
                run = run.end(Status.STALLED, doubtful)
            elif not self.probes:
                leaves |= doubtful
            turn = jnp.where(goes_on, _GRADIENT, _HESSIAN)
            turn = jnp.where(doubtful & self.probes, len(self.evaluators), turn)
            memory = memory._replace(
                turn=jnp.where(is_exact, turn, memory.turn).astype(jnp.int32),
                target=jnp.where(goes_on, memory.target, run.point.x),
            )
            run = exact.obstacle.blame(setting, run)
        wants_hessian = leaves | (is_exact & (verdict == Verdict.HESSIAN))
        run = run.end(
            Status.MAX_EVALS, wants_hessian & ~setting.affords(run.counts, setting.size + 1)
        )
        return run.hand_over(leaves), memory

    def _probe(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        """End the run at a doubtful point, or move it off."""
        exact, step = memory.exact, memory.step
        assert exact is not None
        norms = memory.model.norms
        around = second_order.Neighbourhood.of(problem, run, norms)
        scale = second_order.jacobi(problem, run, norms, around.longest)
        # A variable that only creeps towards a bound where f is undefined has nothing left to give.
        gains = ~stopping.is_below_noise(problem, run, -step.move * run.point.gradient)
        moves = (step.move != 0) & (gains | (step.move * run.point.gradient >= 0))
        around = around._replace(free=around.free | moves)
        # A run that wanders in rounding noise finds lower points without end.
        record = jnp.where(exact.records.is_idle, exact.records.value, jnp.inf)
        finding = second_order.search(
            problem, run, around, scale, _CONVERGING * exact.refined, record
        )
        predicted = -0.5 * dot(run.point.gradient, finding.step)
        passed = convergence.passes_probe(problem, run, memory.model, memory.progress, finding)
        stalled = exact.stuck & ~finding.is_lower
        run = finding.resume(run)
        run = run.end(Status.UNBOUNDED, memory.progress.diverging & (passed | stalled))
        run = run.end(Status.CONVERGED, passed).end(Status.STALLED, stalled)
        run = exact.obstacle.blame(problem, run)
        run = run.end(Status.MAX_EVALS, ~problem.affords(run.counts, problem.size + 1))
        return run, memory._replace(
            turn=jnp.int32(_HESSIAN),
            # A search that failed has raised the damping without bound, to no purpose for the next.
            step=step._replace(damping=jnp.where(exact.stuck, 0, step.damping)),
            target=run.point.x,
            exact=exact._replace(refined=jnp.where(finding.is_lower, predicted, exact.refined)),
        )


def _has_ended(setting: Setting, run: Run) -> Array:
    """Whether the engine will end the run here."""
    tol, is_unbounded = setting.limits.tol, run.point.value == -jnp.inf
    return is_unbounded if tol is None else is_unbounded | (run.optimality(setting) <= tol)
