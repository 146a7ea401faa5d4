"""The lane scheduler, which `jax.vmap` reaches through a custom batching rule.

A plain `vmap` of a loop steps every problem until the slowest ends, with all of them in memory.
Here a narrow window of lanes steps together, and a lane whose problem has ended takes the next
one. Each stage has its own queue, so a costly stage sees only the problems that reach it.

On a CPU, lanes only share the cost of starting kernels, and products with a common matrix. Problems
that gain from neither are solved one after another, which compiles in two thirds of the time.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from boxopt_jax._compat import meshes
from boxopt_jax._core.objective import Objective
from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Run, Stage
from boxopt_jax._core.trees import select, when
from boxopt_jax._engine import loop, sharing
from boxopt_jax._engine.loop import Plan
from boxopt_jax._engine.table import Table
from boxopt_jax._linalg import dense
from boxopt_jax._tracing import kernel, logarithms

# (most lanes, most elements in the objective's largest array over all lanes). On a CPU the window
# should stay in cache; an accelerator needs far more work in each kernel.
_CPU_WINDOW = (64, 2**16)
_ACCELERATOR_WINDOW = (16384, 2**26)
_COARSE = 200  # elements in the mean operation, which then takes longer than to start a kernel
_COMMON = (
    1 / 8
)  # of the work: a gradient reads a matrix twice, so its products are a quarter of all
_IDLE_SHARE = 4  # lanes are refilled once one in this many is idle


def default_lanes(platform: str, footprint: int) -> int:
    """The width of the window for an objective whose largest array has this many elements."""
    lanes, elements = _CPU_WINDOW if platform == "cpu" else _ACCELERATOR_WINDOW
    return max(1, min(lanes, elements // footprint))


class _Batch(NamedTuple):
    """Problems and their starts, under any number of nested `vmap`s. Nothing is broadcast."""

    leaves: list[Array]
    treedef: Any
    shape: tuple[int, ...]  # one axis for each vmap, the outermost first
    mapped: tuple[tuple[bool, ...], ...]  # for each leaf, which of those axes it has

    def take(self, indices: Array) -> list[Array | None]:
        """The leaves of these problems, with None for those that all problems share."""
        coordinates = jnp.unravel_index(indices, self.shape) if self.shape[1:] else (indices,)

        def pick(leaf: Array, axes: tuple[bool, ...]) -> Array:
            own = tuple(index for index, has in zip(coordinates, axes, strict=True) if has)
            return leaf.at[own].get(mode="clip")

        pairs = zip(self.leaves, self.mapped, strict=True)
        return [pick(leaf, axes) if any(axes) else None for leaf, axes in pairs]

    def one(self, own: list[Array | None]) -> tuple[Problem, Any]:
        """The problem that has these leaves of its own, and its start."""
        pairs = zip(own, self.leaves, strict=True)
        return self.treedef.unflatten(shared if mine is None else mine for mine, shared in pairs)

    def each(self, function: Callable[..., Any], own: Any, *states: Any, lanes: int) -> Any:
        """`function(problem, x0, *state)` for each lane, given the lanes' `own` leaves."""
        mapped = jax.vmap(lambda own, *state: function(*self.one(own), *state), axis_size=lanes)
        return mapped(own, *states)


def scheduled(plan: Plan) -> Callable[[Problem, Array], Run]:
    """`loop.solve`, with the scheduler as its rule under `vmap`.

    A solve that fits into one CPU kernel needs no lanes to share the cost of starting kernels.
    """

    def alone(plan: Plan) -> Callable[[Problem, Array], Run]:
        @jax.jit  # so that it is traced once, whichever way it then runs
        def single(problem: Problem, x0: Array) -> Run:
            with loop.settings():
                return loop.solve(plan, problem, x0)

        return single

    # In a kernel a stage is a third faster without the code of its neighbour, and compiles fast.
    together, apart = alone(plan), alone(dataclasses.replace(plan, apart=True))
    stepwise = alone(dataclasses.replace(plan, step_kernel=not plan.lanes))

    def in_lanes(problem: Problem, x0: Array) -> Run:
        leaves, treedef = jax.tree.flatten((problem, x0))
        return _solver(plan, stepwise, treedef, (), ((),) * len(leaves))(leaves)

    def solve(problem: Problem, x0: Array) -> Run:
        if plan.lanes or not problem.objective.fits_kernel:
            return in_lanes(problem, x0)
        shares_code = len(plan.passes(problem)) < len(plan.stages(problem)) and plan.only is None
        return kernel.call(apart if shares_code else together, problem, x0, otherwise=in_lanes)

    def finished(problem: Problem, x0: Array) -> Run:
        run = sharing.with_hessian(plan, solve, problem, x0)
        with loop.settings():
            return loop.finish(problem, run) if plan.only is None else run

    return finished


def _solver(
    plan: Plan, single: Callable[..., Run], treedef: Any, shape: tuple[int, ...], mapped: Any
) -> Callable[..., Run]:
    @jax.custom_batching.custom_vmap
    def solve(leaves: list[Array]) -> Run:
        if not shape:
            return single(*treedef.unflatten(leaves))
        return meshes.locally(solve_part, leaves, shape, mapped)

    def solve_part(leaves: list[Array], shape: tuple[int, ...]) -> Run:
        with loop.settings():
            batch = _Batch(leaves, treedef, shape, mapped)
            return logarithms.quickened(lambda: _solve_batch(plan, single, batch))

    @solve.def_vmap
    def rule(size: int, batched: list[list[bool]], leaves: list[Array]) -> tuple[Run, Any]:
        deeper = tuple((new, *axes) for new, axes in zip(batched[0], mapped, strict=True))
        if jax.export.is_symbolic_dim(size):  # an exported batch has no size to plan lanes by
            axes = [0 if own else None for own in batched[0]]
            runs = jax.vmap(solve.fun, (axes,))(leaves)
        else:
            runs = _solver(plan, single, treedef, (size, *shape), deeper)(leaves)
        return runs, jax.tree.map(lambda _: True, runs)

    return solve


def _solve_batch(plan: Plan, single: Callable[..., Run], batch: _Batch) -> Run:
    pairs = zip(batch.leaves, batch.mapped, strict=True)
    example, x0 = batch.treedef.unflatten(
        jax.ShapeDtypeStruct(leaf.shape[sum(axes) :], leaf.dtype, weak_type=leaf.weak_type)
        for leaf, axes in ((jax.typeof(leaf), axes) for leaf, axes in pairs)
    )
    total = math.prod(batch.shape)
    if total and not plan.lanes and not _gains_from_lanes(batch, example.objective):
        runs = lax.map(lambda index: single(*batch.one(batch.take(index))), jnp.arange(total))
    else:
        runs = _in_lanes(plan, batch, example, x0)
    return jax.tree.map(lambda leaf: leaf.reshape(*batch.shape, *leaf.shape[1:]), runs)


def _gains_from_lanes(batch: _Batch, objective: Objective) -> bool:
    common = (leaf for leaf, axes in zip(batch.leaves, batch.mapped, strict=True) if not any(axes))
    matrix = max((leaf.size for leaf in common if jnp.ndim(leaf) > 1), default=0)
    is_fine = objective.work < _COARSE * objective.operations
    return jax.default_backend() != "cpu" or is_fine or matrix >= _COMMON * objective.work


def _in_lanes(plan: Plan, batch: _Batch, example: Problem, x0: Any) -> Run:
    total, resumes = math.prod(batch.shape), isinstance(x0, Run)
    start = jax.jit(lambda problem, x0: x0 if resumes else loop.start(plan, problem, x0))
    table = Table.blank(jax.eval_shape(start, example, x0), total)
    if total:
        width = default_lanes(jax.default_backend(), example.objective.footprint)
        table = _start_all(start, batch, table, min(total, plan.lanes or width))
        for stage, indices in plan.passes(example):
            lanes = min(total, plan.lanes or max(1, int(width * stage.lane_share)))
            drain = functools.partial(_drain, plan, stage, batch, lanes)
            table = loop.for_each(indices, drain, table)
    return table.read()


def _start_all(start: Callable[..., Run], batch: _Batch, table: Table, lanes: int) -> Table:
    total = math.prod(batch.shape)

    def window(number: Array, table: Table) -> Table:
        first = jnp.minimum(number * lanes, total - lanes)
        own = batch.take(first + jnp.arange(lanes))
        return table.write_from(first, batch.each(start, own, lanes=lanes))

    return lax.fori_loop(0, -(-total // lanes), window, table)


class _Window(NamedTuple):
    """The lanes, and the runs of the whole batch behind them."""

    table: Table
    served: Array  # how many problems of the queue have been given a lane
    holds: Array  # each lane's problem
    busy: Array  # the lanes whose problem is still in this stage
    memory: Any


def _drain(plan: Plan, stage: Stage, batch: _Batch, lanes: int, index: Any, table: Table) -> Table:
    """Take every problem that is due through stage `index`."""
    total = math.prod(batch.shape)
    queue, waiting = jnp.arange(total, dtype=jnp.int32), jnp.int32(total)
    # In the first stage nearly all are due, and the others leave their lanes at once.
    if not (isinstance(index, int) and index == 0):
        queue = jnp.sort(jnp.where(loop.is_due(table.read(), index), queue, total), stable=False)
        waiting = jnp.argmax(jnp.append(queue, total) == total).astype(jnp.int32)

    def enter(problem: Problem, _: Array, run: Run, memory: Any, fresh: Array) -> Any:
        return select(fresh, stage.init(problem, run), memory)

    def in_halves(problem: Problem, run: Run, memory: Any, moves: Array, turn: Array) -> Any:
        evaluation = loop.evaluate(stage, problem, run, memory, turn)
        advance = functools.partial(loop.advance, stage, plan.rules(problem))

        def if_moving(moves: Array, *arguments: Any) -> tuple[Run, Any]:
            return lax.cond(moves, lambda: advance(*arguments), lambda: arguments[1:3])

        arguments = problem.outline, run, memory, evaluation
        if dense.is_small(problem.size) and not plan.lanes:  # one kernel compiles sooner
            after, memory = kernel.call(if_moving, moves, *arguments)
        elif len(stage.evaluators) > 1:
            after, memory = if_moving(moves, *arguments)
        else:
            after, memory = advance(*arguments)
            after = select(moves, after, run)
        return loop.observed(plan, problem, run, after), memory

    def step(own: Any, state: tuple[Run, Any, Array]) -> tuple[Run, Any, Array]:
        # Lanes that want a dear evaluator wait until none wants a cheaper one, and then share it.
        turn, count, parts = jnp.int32(0), len(stage.evaluators), loop.parts(stage)
        if count > 1:
            turn = jnp.min(jax.vmap(stage.turn)(state[1]), where=state[2], initial=count - 1)

        def one(problem: Problem, _: Array, run: Run, memory: Any, busy: Array) -> Any:
            for part in parts:
                moves = busy & (stage.turn(memory) == (turn if part < count else part))
                take = functools.partial(loop.step, plan, stage, part, problem.paused(moves))
                if part < count:
                    run, memory = in_halves(problem.paused(moves), run, memory, moves, turn)
                elif len(parts) > 1:
                    run, memory = when(moves, lambda state, take=take: take(*state), (run, memory))  # type: ignore[misc]
                else:  # an idle lane's memory may decay, since the next problem replaces it
                    after, memory = take(run, memory)
                    run = select(moves, after, run)
                busy &= loop.is_due(run, index)
            return run, memory, busy

        return batch.each(one, own, *state, lanes=lanes)

    def refill_and_step(window: _Window) -> _Window:
        rank = jnp.cumsum(~window.busy, dtype=jnp.int32)
        fresh = ~window.busy & (window.served + rank <= waiting)
        following = queue.at[window.served + rank - 1].get(mode="clip")
        holds = jnp.where(fresh, following, window.holds)
        served = jnp.minimum(window.served + rank[-1], waiting)
        own, run = batch.take(holds), window.table.read(holds)
        memory = batch.each(enter, own, run, window.memory, fresh, lanes=lanes)
        occupied = (window.busy | fresh) & loop.is_due(run, index)
        enough = jnp.where(served < waiting, lanes - max(1, lanes // _IDLE_SHARE), 0)
        run, memory, busy = lax.while_loop(
            lambda state: jnp.sum(state[2], dtype=jnp.int32) > enough,
            functools.partial(step, own),
            (run, memory, occupied),
        )
        table = window.table.write(jnp.where(occupied, holds, total), run)
        return _Window(table, served, holds, busy, memory)

    def first_memory(holds: Array) -> Any:
        init = functools.partial(batch.each, lambda p, _, run: stage.init(p, run), lanes=lanes)
        return init(batch.take(holds), table.read(holds))

    holds = jnp.zeros(lanes, jnp.int32)
    memory = jax.tree.map(jnp.zeros_like, first_memory(holds))
    return lax.while_loop(
        lambda window: (window.served < waiting) | jnp.any(window.busy),
        refill_and_step,
        _Window(table, jnp.int32(0), holds, jnp.zeros(lanes, bool), memory),
    ).table
