"""The nanoseconds in each kernel's `Cost`, fitted to the time of a step on random polytopes."""

import functools
import sys
import warnings

import jax
import numpy as np
from scipy.optimize import nnls

import jax_lin_ess as le
from benchmarks import common, problems
from jax_lin_ess.distribution import unwrap, unwrap_for
from jax_lin_ess.mcmc.choice import METHODS
from jax_lin_ess.prepare.routes import tilted

SHAPES = ((3, 6), (12, 12), (12, 48), (48, 16), (120, 24), (64, 64), (24, 640), (192, 192))
"""Variables and constraints."""

CHAINS = (4, 256)
THIN = 8


def step_nanoseconds(dist, method, chains):
    """Of one step of one chain, from a run long enough to hide the cost of the call."""
    key, draws = jax.random.key(0), max(1024 // chains, 1) if method == "independent" else 1
    init = le.sample(key, dist, 1, num_chains=chains, method=method, warmup=20)[:, 0]
    options = {"num_chains": chains, "method": method, "thin": THIN, "init": init}
    steps = 1 if method == "independent" else THIN
    while True:
        run = functools.partial(le.sample, key, dist, draws, **options)
        run()
        if (took := common.median_seconds(run, repeats=3)[0]) > 0.05:
            return 1e9 * took / (chains * draws * steps)
        draws *= 4


def accepts(dist):
    return unwrap_for(tilted, dist).region.tilt.acceptance > 0.01


def region_for(dist, kernel):
    return (unwrap_for(tilted, dist) if kernel.is_exact else unwrap(dist)).region


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    common.print_setting()
    dists = [le.constrained_normal(**problems.random_polytope(*shape)) for shape in SHAPES]
    for method, kernel in METHODS.items():
        if not (cost := kernel.cost) or method not in (sys.argv[1:] or METHODS):
            continue
        served = [d for d in dists if not kernel.is_exact or accepts(d)]
        cases = [(dist, chains) for dist in served for chains in CHAINS]
        times = np.array([step_nanoseconds(dist, method, chains) for dist, chains in cases])
        works = [cost.work(region_for(dist, kernel), chains) for dist, chains in cases]
        shares = np.array([[w[kind] for kind in cost.nanoseconds] for w in works]) / times[:, None]
        fitted, in_use = nnls(shares, np.ones(len(cases)))[0], [*cost.nanoseconds.values()]
        common.print_header(method, "Fitted", "In use")
        for row in zip(cost.nanoseconds, fitted, in_use, strict=True):
            common.print_row(*row)
        misses = (np.exp(abs(np.log(shares @ values)).max()) for values in (fitted, in_use))
        common.print_row("worst factor from the time", *misses)
        print()


if __name__ == "__main__":
    main()
