"""The state that all methods share, and the shape of a method."""

from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from boxopt_jax._core.problem import Counts, Outline, Point, Problem, Setting
from boxopt_jax._core.result import History
from boxopt_jax._core.status import Status
from boxopt_jax._core.trees import dot, largest, select

_ROUNDING = 16  # values of f that differ by this many rounding errors are equal

Memory = TypeVar("Memory")


class Dual(NamedTuple):
    """What general constraints add to a point."""

    values: Array  # c(x): the inequalities, then the equalities
    multipliers: Array  # λ, which is ≥ 0 for an inequality
    pull: Array  # ∇cᵀλ, so that the Lagrangian's gradient is g − pull
    active: Array  # the constraints that the derivative of the solution keeps at zero
    tolerance: Array  # the violation of each that counts as none in the choice of the best point


def violations(problem: Problem, values: Array) -> Array:
    """The part of each constraint's value that should be zero."""
    return jnp.where(problem.objective.is_equality, values, jnp.minimum(values, 0))


class Travel(NamedTuple):
    """How far each variable has moved, which gives it a scale that no origin affects."""

    start: Array
    reach: Array  # the largest distance from there so far


class Run(NamedTuple):
    """Where a solve stands. This is all that passes from one stage of a method to the next."""

    point: Point  # the last accepted one
    counts: Counts
    nit: Array
    status: Array
    stage: Array  # the index of the stage that takes the next step
    first_value: Array  # f at the start
    travel: Travel | None  # kept for the default stopping test
    best: Point | None  # the lowest accepted point; kept for methods that may go uphill
    dual: Dual | None  # kept with general constraints
    history: History | None
    best_dual: Dual | None = None  # belongs to `best`

    @property
    def running(self) -> Array:
        """Whether the run has not ended."""
        return self.status == Status.RUNNING

    @property
    def reach(self) -> Array:
        """How far each variable has been from its start. Only for the default stopping test."""
        assert self.travel is not None
        return self.travel.reach

    @property
    def fall(self) -> Array:
        """By how much f is below its start."""
        return jnp.maximum(self.first_value - self.point.value, 0)

    @property
    def slope(self) -> Array:
        """The gradient, of the Lagrangian if there are constraints."""
        gradient = self.point.gradient
        return gradient if self.dual is None else gradient - self.dual.pull

    def advance(self, point: Point, accepted: Any = True) -> "Run":
        """One iteration further, at `point`, if it is accepted."""
        moved = point if accepted is True else select(accepted, point, self.point)
        run = self._replace(point=moved, nit=self.nit + jnp.asarray(accepted, self.nit.dtype))
        if self.travel is not None:
            reach = jnp.maximum(self.reach, jnp.abs(moved.x - self.travel.start))
            run = run._replace(travel=self.travel._replace(reach=reach))
        if self.best is not None and self.dual is None:
            run = run._replace(best=select(moved.value <= self.best.value, moved, self.best))
        return run

    def is_feasible(self, problem: Setting) -> Array:
        """Whether the point meets any general constraints, to within their tolerance."""
        if self.dual is None:
            return jnp.asarray(True)
        assert isinstance(problem, Problem)
        return jnp.all(jnp.abs(violations(problem, self.dual.values)) <= self.dual.tolerance)

    def ranked(self, problem: Setting) -> "Run":
        """With constraints, the run with its point as the best, unless the old best beats it.

        Of two feasible points the better has the lower exact penalty function, and of any other
        two the lower violation.
        """
        if self.dual is None or self.best is None or self.best_dual is None:
            return self
        assert isinstance(problem, Problem)
        old, new = (jnp.abs(violations(problem, d.values)) for d in (self.best_dual, self.dual))
        was_feasible, feasible = jnp.all(old <= self.dual.tolerance), self.is_feasible(problem)
        rise = self.point.value - self.best.value + 2 * dot(abs(self.dual.multipliers), new - old)
        lower = rise <= _ROUNDING * problem.eps * jnp.abs(self.best.value)
        closer = dot(new, new) <= dot(old, old)
        better = jnp.where(was_feasible, feasible & lower, feasible | closer)
        best, dual = select(better, (self.point, self.dual), (self.best, self.best_dual))
        return self._replace(best=best, best_dual=dual)

    def end(self, status: Status, condition: Any) -> "Run":
        """The run with this status, if the condition holds and it has not ended already."""
        code = jnp.asarray(int(status), self.status.dtype)
        return self._replace(status=jnp.where(self.running & condition, code, self.status))

    def hand_over(self, condition: Any) -> "Run":
        """The run in the hands of the next stage, if the condition holds."""
        return self._replace(stage=self.stage + jnp.asarray(condition, self.stage.dtype))

    def optimality(self, problem: Setting) -> Array:
        """max |clip(x − g) − x|; with constraints, also their violation and complementarity."""
        measure = largest(problem.box.projected_gradient(self.point.x, self.slope))
        if self.dual is None:
            return measure
        assert isinstance(problem, Problem)
        values, multipliers = self.dual.values, self.dual.multipliers
        products = jnp.where(problem.objective.is_equality, 0, multipliers * values)
        violation = jnp.maximum(largest(violations(problem, values)), largest(products))
        return jnp.maximum(measure, violation)


class Evaluation(NamedTuple):
    """What the model says about a point. None stands for what was not asked."""

    point: Point | None = None  # as the objective gave it
    curvature: Array | None = None
    jacobian: Array | None = None  # for the errors of a fit; no step sees it


Evaluator = Callable[[Problem, Point], Evaluation]
Routine = Callable[[Problem, Run, Any], tuple[Run, Any]]


class Stage(Generic[Memory]):
    """A pure `init` and `step`. The engine adds the stopping test, the caps and the observers.

    `Memory` is a pytree of the stage's own. A stage may also come in parts, of which an eager call
    compiles only those that it reaches. Each step is then the `turn` of one of its `evaluators`,
    which `advance` follows, or of one of its `routines`.
    """

    monotone: ClassVar[bool] = True
    """Whether accepted values never rise beyond rounding. If not, the run tracks its best point."""

    lane_share: ClassVar[float] = 1.0
    """The part of the scheduler's default width that suits this stage."""

    forms_hessian: ClassVar[bool] = False
    """Whether it forms the Hessian. A first stage that does may find that prepared."""

    tests_curvature: ClassVar[bool] = False
    """Whether it judges even a slope of exactly zero itself, whatever its method says."""

    has_cheap_steps: ClassVar[bool] = False
    """Whether its steps are so many and cheap that an eager call compiles both halves as one."""

    concludes: bool = True
    """Whether it can pass the default test. If not, every run goes on to the next stage."""

    @property
    def takes_squares(self) -> bool:
        """Whether it begins with the Jacobian of a sum of squares, in place of f at the start."""
        return False

    @property
    def evaluators(self) -> tuple[Evaluator, ...]:
        """The model's half of a step. The cheapest comes first."""
        return ()

    @property
    def routines(self) -> tuple[Routine, ...]:
        """Whole steps, which see the model."""
        return (self.step,)

    def turn(self, memory: Memory) -> Any:
        """The part that takes the next step: an index of `evaluators + routines`."""
        return 0

    def target(self, setting: Setting, run: Run, memory: Memory) -> Array:
        """Where the next evaluation is wanted. Before the first one, that is the run's own x."""
        raise NotImplementedError

    def advance(
        self, setting: Outline, run: Run, memory: Memory, evaluation: Evaluation
    ) -> tuple[Run, Memory]:
        """The other half of a step: count and judge an evaluation, and ask for the next."""
        raise NotImplementedError

    def least_cost(self, problem: Problem) -> int:
        """The evaluations and products that a step may spend before it tests `problem.affords`."""
        return 1

    def init(self, problem: Problem, run: Run) -> Memory:
        """The memory for a run that enters this stage. It evaluates nothing."""
        raise NotImplementedError

    def resume(self, problem: Problem, run: Run, memory: Memory, earlier: Memory) -> Memory:
        """`memory`, fresh from `init`, with the curvature that an `earlier` solve learned."""
        return memory

    def step(self, problem: Problem, run: Run, memory: Memory) -> tuple[Run, Memory]:
        """A bounded piece of work, with at most one `run.advance`.

        `least_cost` is affordable on entry; test `problem.affords` before any more. End the run
        with `STALLED` where nothing more can be done. Under `vmap` this also runs on problems that
        have ended, whose result is dropped.
        """
        raise NotImplementedError


class LearningStage(Stage[Any]):
    """A stage whose memory is a `NamedTuple` with a field `curvature`, which a warm start keeps."""

    def resume(self, problem: Problem, run: Run, memory: Any, earlier: Any) -> Any:
        return memory._replace(curvature=earlier.curvature)


class Method:
    """A frozen dataclass of options that names the stages of a solve."""

    takes_constraints: ClassVar[bool] = False
    _tests_curvature: ClassVar[bool] = False
    """Whether, without `tol`, even a slope of exactly zero is for the stages to judge."""

    def _stages(self, problem: Problem) -> tuple[Stage, ...]:
        """The stages for a problem of this size and structure. Raises if it is unsuitable.

        Equal neighbours share their compiled code, and tell by `run.stage` which one they are.
        """
        raise NotImplementedError

    def _separated(self, stages: tuple[Stage, ...], lazily: bool) -> tuple[Stage, ...]:
        """The stages, each with only its own code. `lazily`, what seldom runs is one more."""
        return stages

    def _applies_default_test(self, problem: Problem) -> bool:
        """Whether the stages decide success themselves when `tol` is None."""
        return False
