"""Tables of fits and likelihoods, each beside what it replaces and beside a plain batch.

All calls are eager, with default options, in float64. Run it under `taskset -c 0` for one core.
"""

import argparse
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import boxopt_jax as bx

START, BOUNDS = {"floor": 0.5, "height": 1.0, "rate": 2.0}, {"rate": (0, None)}
TIMES = np.linspace(0, 4, 40)


def decay(t, p, xp=jnp):
    return p["height"] * xp.exp(-p["rate"] * t) + p["floor"]


def decays(count, t=TIMES, seed=0):
    rng = np.random.default_rng(seed)
    heights, floors = rng.uniform(1, 4, (count, 1)), rng.uniform(0, 1, (count, 1))
    return rng.normal(heights * np.exp(-0.9 * t) + floors, 0.05)


def seconds(call):
    begin = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - begin, result


def side_by_side(calls, repeats=5):
    """For each call: the time of the first, the median of later ones in turn, and its result."""
    first = [seconds(call) for call in calls]
    later = np.median([[seconds(call)[0] for call in calls] for _ in range(repeats)], axis=0)
    assert all(np.mean(result.success) >= 0.999 for _, result in first)
    return [(cold, warm, result) for (cold, result), warm in zip(first, later, strict=True)]


def compare(name, ours, plain):
    print(
        f"{name}: {ours[1]:.3f} s, {ours[1] / plain[1]:.2f} of the plain batch; "
        f"first answer {ours[0]:.1f} s, {ours[0] / plain[0]:.2f} of it"
    )


def by_sparse_trf(y):
    count, points = y.shape
    rows = np.repeat(np.arange(y.size), 3)
    own = np.repeat(np.arange(count), points)
    columns = np.column_stack([own, count + own, np.full(y.size, 2 * count)]).ravel()

    def residuals(z):
        return (z[count:-1, None] * np.exp(-z[-1] * TIMES) + z[:count, None] - y).ravel()

    def jacobian(z):
        shape = np.tile(np.exp(-z[-1] * TIMES), count)
        entries = [np.ones(y.size), shape, -z[count + own] * np.tile(TIMES, count) * shape]
        return scipy.sparse.csr_array((np.column_stack(entries).ravel(), (rows, columns)))

    start = np.repeat(list(START.values()), [count, count, 1])
    lower = np.append(np.full(2 * count, -np.inf), 0)
    return scipy.optimize.least_squares(residuals, start, jacobian, (lower, np.inf), x_scale="jac")


def by_lmfit(y):
    import lmfit

    params = lmfit.Parameters()
    params.add("rate", START["rate"], min=0)
    for k in range(len(y)):
        params.add_many((f"floor{k}", START["floor"]), (f"height{k}", START["height"]))

    def residuals(params):
        z = np.array(list(params.valuesdict().values()))
        return (z[2::2, None] * np.exp(-z[0] * TIMES) + z[1::2, None] - y).ravel()

    return lmfit.minimize(residuals, params)


def shared(count):
    y = decays(count)
    fit = lambda y, **options: bx.curve_fit(decay, TIMES, y, START, bounds=BOUNDS, **options)
    plain, ours = side_by_side([lambda: fit(y), lambda: fit(y, shared="rate")])
    compare(f"{count} curves with a shared rate, {ours[2].nfev[0]} passes", ours, plain)
    taken, peer = seconds(lambda: by_sparse_trf(y))
    assert ours[2].fun.sum() <= peer.cost * (1 + 1e-9)
    print(f"  sparse trf, without errors: {taken / ours[1]:.1f} times as long")
    few = y[:400]
    fit(few, shared="rate")
    taken, peer = seconds(lambda: by_lmfit(few))
    own, found = seconds(lambda: fit(few, shared="rate"))
    assert np.isclose(peer.params["rate"].stderr, found.stderr["rate"][0], rtol=1e-3)
    print(f"  lmfit, on {len(few)} curves: {taken:.1f} s, {taken / own:.0f} times as long")
    peaks = []
    for part in (few, y[: 10 * len(few)]):
        fit(part, shared="rate")
        tracemalloc.start()
        fit(part, shared="rate")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print(f"  ten times the curves take {peaks[1] / peaks[0]:.1f} times the memory on the host")


def groups(count):
    rng = np.random.default_rng(0)
    lengths = rng.integers(5, 201, count)
    labels = np.repeat(np.arange(count), lengths)
    t = np.concatenate([np.linspace(0, 4, length) for length in lengths])
    y = rng.normal(rng.uniform(1, 4, count)[labels] * np.exp(-0.9 * t) + 0.3, 0.05)
    order = rng.permutation(len(t))
    t, y, labels = t[order], y[order], labels[order]
    even = np.linspace(0, 4, round(lengths.mean()))
    cube = decays(count, even)
    plain, ours = side_by_side(
        [
            lambda: bx.curve_fit(decay, even, cube, START, bounds=BOUNDS),
            lambda: bx.curve_fit(decay, t, y, START, bounds=BOUNDS, groups=labels),
        ]
    )
    compare(f"{count} groups of 5 to 200 shuffled rows", ours, plain)


def errors_in_x(count):
    import odrpack

    y = decays(count, np.random.default_rng(1).normal(TIMES, 0.03, (count, len(TIMES))))
    fit = lambda **own: bx.curve_fit(decay, TIMES, y, START, bounds=BOUNDS, sigma=0.05, **own)
    plain, ours = side_by_side([fit, lambda: fit(sigma_x=0.03)])
    compare(f"{count} curves with sigma_x", ours, plain)
    model = lambda t, p: decay(t, dict(zip(START, p, strict=True)), np)
    options = {"weight_x": 0.03**-2, "weight_y": 0.05**-2, "bounds": ([-1e9, -1e9, 0.0], None)}
    start, sample = np.array(list(START.values())), y[:200]
    taken, fits = seconds(
        lambda: [odrpack.odr_fit(model, TIMES, own, start, **options) for own in sample]
    )
    assert np.all(2 * ours[2].fun[:200] <= np.array([own.sum_square for own in fits]) * (1 + 1e-6))
    print(f"  odrpack, looped: {taken / len(sample) * count / ours[1]:.0f} times as long")


def likelihoods(count):
    import iminuit

    def weibull(shape, scale, t, xp):
        return (t / scale) ** shape - xp.log(shape / scale) - (shape - 1) * xp.log(t / scale)

    rng = np.random.default_rng(0)
    t = rng.uniform(1, 5, (count, 1)) * rng.weibull(rng.uniform(0.8, 3, (count, 1)), (count, 100))
    options = {"bounds": (0.01, 100), "in_axes": (None, 0, None)}
    fit = lambda **own: bx.maximum_likelihood(
        lambda p, t: weibull(*p, t, jnp), [1.0, 1], (t,), **options, **own
    )

    def by_minuit(own, limits):
        minuit = iminuit.Minuit(lambda shape, scale: weibull(shape, scale, own, np).sum(), 1, 1)
        minuit.errordef, minuit.limits = 0.5, [options["bounds"]] * 2
        minuit.migrad().hesse()
        return (minuit.minos() if limits else minuit).fval

    both = side_by_side([fit, lambda: fit(confidence=0.6827)])
    for (cold, warm, found), limits in zip(both, (False, True), strict=True):
        with np.errstate(all="ignore"):
            taken, values = seconds(lambda on=limits: [by_minuit(own, on) for own in t[:200]])
        assert np.all(found.fun[:200] <= np.array(values) + 1e-6)
        print(
            f"{count} likelihoods with {'limits' if limits else 'errors'}: {warm:.3f} s, first "
            f"answer {cold:.1f} s; iminuit, looped: {taken / 200 * count / warm:.0f} times as long"
        )


JOBS = {"shared": (shared, 20_000), "groups": (groups, 10_000)}
JOBS |= {"sigma_x": (errors_in_x, 10_000), "likelihoods": (likelihoods, 1000)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=", ".join(JOBS))
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().jobs:
        job, count = JOBS[name]
        job(count)


if __name__ == "__main__":
    main()
