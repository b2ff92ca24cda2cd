"""How far `auto` is from the best kernel, at few and at many chains.

`python -m benchmarks.sampling.choice [problem ...]`.
Effective samples per second of a compiled call, from warm chains.
"""

import functools
import sys
import warnings

import jax

import jax_lin_ess as le
from benchmarks import common, problems
from benchmarks.ess import judge
from benchmarks.sampling.costs import accepts
from jax_lin_ess._numerics.platforms import CPU
from jax_lin_ess.distribution import unwrap_for
from jax_lin_ess.mcmc.choice import METHODS
from jax_lin_ess.prepare.routes import tilted

RUNS = ((4, 2000), (64, 250), (1024, 50))  # chains, draws

WATCHED = 25
"""Variables whose effective size is estimated."""

HOPELESS = 8
"""A kernel is not run if it is predicted to be so many times as slow as another."""


def contenders(dist, chains):
    region = unwrap_for(tilted, dist).region
    kernels = [k for k in METHODS.values() if k.cost and (not k.is_exact or accepts(dist))]
    # The time of a step alone: a kernel's mixing is what the model may have wrong.
    step = {k.method: k.cost.per_step(region, chains, CPU) for k in kernels}
    least = min(step[k.method] * k.cost.steps(region) for k in kernels)
    return [name for name, time in step.items() if time < HOPELESS * least]


def compare(dist, chains, draws):
    run = functools.partial(le.sample, jax.random.key(0), dist, num_chains=chains)
    start, info = run(2, return_info=True)
    methods = contenders(dist, chains)
    calls = [functools.partial(run, draws, method=m, init=start[:, -1]) for m in methods]
    took, results = zip(*map(common.seconds, calls), strict=True)
    times = common.median_seconds(*calls, repeats=3 if sum(took) < 4 * len(calls) else 1)
    sizes = (judge(x[..., :: -(-x.shape[2] // WATCHED)])[0] for x in results)
    rates = {m: size / time for m, size, time in zip(methods, sizes, times, strict=True)}
    best = max(rates, key=rates.get)
    loss = f" ({best} {rates[best] / rates[info.method]:.1f})" if best != info.method else ""
    return info.method + loss


def main(names):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    common.print_setting()
    common.print_header("Problem", *(f"{chains:,} chains" for chains, _ in RUNS))
    for name in names:
        dist = le.constrained_normal(**problems.SUITE[name]())
        common.print_row(name, *(compare(dist, *run) for run in RUNS))


if __name__ == "__main__":
    main(sys.argv[1:] or list(problems.SUITE))
