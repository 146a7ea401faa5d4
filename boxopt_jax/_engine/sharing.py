"""Forms the Hessian once for a batch of quadratics that share it, as linear fits usually do."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from boxopt_jax._core.problem import Problem
from boxopt_jax._core.run import Run
from boxopt_jax._engine.loop import Plan, settings


def with_hessian(
    plan: Plan, solve: Callable[[Problem, Array], Run], problem: Problem, x0: Array
) -> Run:
    """`solve`, given the `known_hessian` if the method would begin by forming that."""
    passes = plan.passes(problem)
    if not (passes and passes[0][0].forms_hessian and problem.objective.is_quadratic):
        return solve(problem, x0)
    leaves, treedef = jax.tree.flatten((problem, x0))

    def hessian(leaves: list[Array]) -> Array:
        with settings():
            return jax.tree.unflatten(treedef, leaves)[0].constant_hessian()

    def prepared(leaves: list[Array]) -> Run:
        problem, x0 = jax.tree.unflatten(treedef, leaves)
        return solve(dataclasses.replace(problem, known_hessian=hessian(leaves)), x0)

    once = jax.custom_batching.custom_vmap(prepared)

    @once.def_vmap
    def rule(size: int, batched: list[list[bool]], leaves: list[Array]) -> tuple[Run, Any]:
        axes = ([0 if is_batched else None for is_batched in batched[0]],)
        try:
            jax.eval_shape(jax.vmap(hessian, axes, out_axes=None), leaves)
            each = prepared
        except ValueError:  # each problem has its own, and all of them might not fit into memory
            each = lambda leaves: solve(*jax.tree.unflatten(treedef, leaves))  # noqa: E731
        runs = jax.vmap(each, axes)(leaves)
        return runs, jax.tree.map(lambda _: True, runs)

    return once(leaves)
