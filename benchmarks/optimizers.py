"""Every optimiser of Optax on bounded least squares: free, clipped by hand, and `projected`.

Each figure is the loss after the last step over the least loss, less one. SciPy gives the least.
"""

import argparse
import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from optax import contrib

import boxopt_jax as bx
from benchmarks.tools.measure import alternating

STEPS = 3000
REACHED = 1e-3
BOXES = {"W ≥ 0": (0.0, np.inf), "−0.3 ≤ W ≤ 0.5": (-0.3, 0.5)}


class Problem(NamedTuple):
    """The mean of (A W − Y)², for W of 24 × 8."""

    matrix: np.ndarray
    targets: np.ndarray
    start: np.ndarray

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(60, 24))
        targets = matrix @ rng.normal(size=(24, 8)) + rng.normal(size=(60, 8))
        return cls(matrix, targets, rng.uniform(0.05, 0.25, (24, 8)))

    def loss(self, weights):
        return jnp.mean((self.matrix @ weights - self.targets) ** 2)

    def least(self, lower, upper):
        fits = [
            scipy.optimize.lsq_linear(self.matrix, column, (lower, upper), "bvls", tol=1e-14)
            for column in self.targets.T
        ]
        return 2 * sum(fit.cost for fit in fits) / self.targets.size


def decay(rate):
    return optax.cosine_decay_schedule(rate, STEPS)


def optimizers(least):
    """By name. Polyak's step and MoMo are told the least loss."""
    rates = {
        optax: dict.fromkeys(["adabelief", "adam", "adamax", "adamaxw", "adamw", "adan"], 0.05)
        | dict.fromkeys(["amsgrad", "nadam", "nadamw", "radam", "rmsprop", "yogi"], 0.05)
        | dict.fromkeys(["adafactor", "fromage", "lamb", "lion", "sign_sgd", "signum"], 0.02)
        | dict.fromkeys(["adagrad", "optimistic_gradient_descent", "sgd"], 0.5)
        | {"adadelta": 10.0, "lars": 2.0, "novograd": 0.05, "optimistic_adam_v2": 0.05},
        contrib: dict.fromkeys(["acprop", "ademamix", "adopt", "madgrad", "muon", "sophia"], 0.05)
        | dict.fromkeys(["dadapt_adamw", "dog", "dowg", "prodigy"], 1.0)
        | {"simplified_ademamix": 0.002},
    }
    found = {
        name: getattr(module, name)(decay(rate))
        for module, own in rates.items()
        for name, rate in own.items()
    }
    sgd, adam, muon = optax.sgd(0.5), found["adam"], found["muon"]
    ascent = optax.chain(contrib.normalize(), optax.sgd(decay(0.01)))
    backtracking = optax.scale_by_backtracking_linesearch(30, store_grad=True)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        deprecated = optax.optimistic_adam(0.005)
    return found | {
        "lbfgs": optax.lbfgs(),
        "noisy_sgd": optax.noisy_sgd(decay(0.5), key=0),
        "optimistic_adam": deprecated,
        "polyak_sgd": optax.polyak_sgd(f_min=least),
        "rprop": optax.rprop(0.01),
        "sm3": optax.sm3(0.5),
        "cocob": contrib.cocob(),
        "dpsgd": contrib.dpsgd(decay(0.5), 100.0, 1e-4, key=0),
        "galore": contrib.galore(decay(0.05), rank=4, update_proj_gap=20),
        "mechanize": contrib.mechanize(optax.adam(decay(1.0))),
        "momo": contrib.momo(lower_bound=least),
        "momo_adam": contrib.momo_adam(0.05, lower_bound=least),
        "reduce_on_plateau": optax.chain(optax.adam(0.05), contrib.reduce_on_plateau()),
        "sam": contrib.sam(sgd, ascent),
        "sam, opaque": contrib.sam(sgd, ascent, opaque_mode=True),
        "schedule_free_adamw": contrib.schedule_free_adamw(0.1),
        "schedule_free_sgd": contrib.schedule_free_sgd(1.0),
        "schedule_free, muon": contrib.schedule_free(contrib.muon(0.02, beta=0.0), 0.02),
        "split_real_and_imaginary": contrib.split_real_and_imaginary(adam),
        "lbfgs, backtracking": optax.lbfgs(linesearch=backtracking),
        "sgd, backtracking": optax.chain(sgd, backtracking),
        "sgd, zoom": optax.chain(sgd, optax.scale_by_zoom_linesearch(20)),
        "clip_by_global_norm, sgd": optax.chain(optax.clip_by_global_norm(0.02), sgd),
        "clip_by_global_norm, adamw": optax.chain(optax.clip_by_global_norm(0.02), found["adamw"]),
        "adaptive_grad_clip, sgd": optax.chain(optax.adaptive_grad_clip(0.01), sgd),
        "lookahead, adam": optax.lookahead(adam, 5, 0.5),
        "lookahead, muon": optax.lookahead(muon, 5, 0.5),
        "MultiSteps, muon": optax.MultiSteps(
            contrib.muon(optax.cosine_decay_schedule(0.05, STEPS // 2)), 2, accumulator_dtype=float
        ),
        "inject_hyperparams, lbfgs": optax.inject_hyperparams(
            lambda learning_rate: optax.lbfgs(learning_rate)
        )(1.0),
        "apply_if_finite, muon": optax.apply_if_finite(muon, 3),
    }


def extra_arguments(name, loss, value, grad):
    if any(word in name for word in ("lbfgs", "backtracking", "zoom")):
        return {"value": value, "grad": grad, "value_fn": loss}
    if name in ("polyak_sgd", "momo", "momo_adam", "reduce_on_plateau"):
        return {"value": value}
    if name == "sam, opaque":
        return {"grad_fn": lambda weights, _: jax.grad(loss)(weights)}
    return {"obj_fn": loss} if name == "sophia" else {}


def train(name, optimizer, problem, after=lambda params: params, steps=STEPS):
    """The weights that a user would keep, and the range of all those on the way."""
    has_copies = name.startswith("lookahead")

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(problem.loss)(params.fast if has_copies else params)
        extra = extra_arguments(name, problem.loss, value, grad)
        updates, state = optimizer.update(
            grad[None] if name == "dpsgd" else grad, state, params, **extra
        )
        params = after(optax.apply_updates(params, updates))
        return (params, state), jnp.array([jnp.min(jnp.array(params)), jnp.max(jnp.array(params))])

    start = jnp.asarray(problem.start)
    start = optax.LookaheadParams.init_synced(start) if has_copies else start
    (params, state), ranges = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)
    if name.startswith("schedule_free"):
        params = contrib.schedule_free_eval_params(state, params)
    return params.slow if has_copies else params, (ranges.min(), ranges.max())


def excess(name, problem, lower, upper, how):
    least, box = problem.least(lower, upper), bx.Box(lower, upper)
    optimizer = optimizers(least)[name]
    if how == "projected":
        weights, (low, high) = train(name, bx.training.projected(optimizer, box), problem)
        assert not (low < lower or high > upper), f"{name} left the box"
    else:
        weights, _ = train(name, optimizer, problem, box.project)
    return float(problem.loss(box.project(weights)) / least - 1)


def step_cost(optimizer, batch, rounds):
    """A step of `projected` on 10⁶ weights, over that of the optimiser and a clip, in float32.

    With a batch, the step includes the gradient of one dense layer. Without, only the update.
    """
    rng, box = np.random.default_rng(0), bx.Box(-0.2, 0.2)
    start = box.project(jnp.asarray(rng.normal(size=(1000, 1000)) / 10, jnp.float32))
    data = jnp.asarray(rng.normal(size=(batch or 1000, 1000)), jnp.float32)

    def timed(optimizer, after):
        @functools.partial(jax.jit, donate_argnums=(0, 1))
        def step(weights, state, data):
            loss = lambda weights: jnp.mean((jnp.tanh(data @ weights) - data) ** 2)
            grad = jax.grad(loss)(weights) if batch else data
            updates, state = optimizer.update(grad, state, weights)
            return after(optax.apply_updates(weights, updates)), state

        carry = jax.tree.map(jnp.copy, [start, optimizer.init(start)])

        def call():
            carry[:] = step(*carry, data)
            return carry

        return call

    ours = timed(bx.training.projected(optimizer, box), lambda weights: weights)
    times = alternating({"clipped": timed(optimizer, box.project), "ours": ours}, rounds)
    return times["ours"] / times["clipped"]


def print_costs():
    clip = optax.clip_by_global_norm(1.0)
    print("| Optimiser | The update alone | With a gradient on 128 examples |\n|---|---|---|")
    for name, optimizer in {
        "adam": optax.adam(1e-3),
        "sgd": optax.sgd(1e-3),
        "muon": contrib.muon(1e-3),
        "lamb": optax.lamb(1e-3),
        "clip_by_global_norm, adam": optax.chain(clip, optax.adam(1e-3)),
        "clip_by_global_norm, sgd": optax.chain(clip, optax.sgd(1e-3)),
        "schedule_free_adamw": contrib.schedule_free_adamw(),
    }.items():
        alone, whole = (step_cost(optimizer, n, 11 if name == "muon" else 301) for n in (0, 128))
        print(f"| {name} | {alone:.2f} | {whole:.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the optimisers to run; all by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cost", action="store_true", help="time a step instead")
    options = parser.parse_args()
    if options.cost:
        print_costs()
        return
    jax.config.update("jax_enable_x64", True)
    problem, rows = Problem.draw(options.seed), {}
    columns = {"free": (-np.inf, np.inf, "clipped")} | {
        f"{box}, {how}": (*sides, how)
        for box, sides in BOXES.items()
        for how in ("clipped", "projected")
    }
    print(f"| Optimiser | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for name in options.names or optimizers(0.0):
        rows[name] = [excess(name, problem, *column) for column in columns.values()]
        print(f"| {name} | {' | '.join(f'{gap:.0e}' for gap in rows[name])} |", flush=True)
        jax.clear_caches()
    reached = np.sum(np.array(list(rows.values())) <= REACHED, axis=0)
    print(f"| within {REACHED:g}, of {len(rows)} | {' | '.join(map(str, reached))} |")


if __name__ == "__main__":
    main()
