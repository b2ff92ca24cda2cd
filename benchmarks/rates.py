"""Effective samples per second of a compiled `sample` call, beside the release.

`python -m benchmarks.rates [problem ...]`, in float64, with the default kernel and warm-up.
"""

import functools
import statistics
import sys
import warnings

import jax

import jax_lin_ess as le
from benchmarks import common, problems, release
from benchmarks.ess import judge

RUNS = ((4, 4000), (256, 200))  # chains, draws


def rates(name):
    warnings.simplefilter("ignore")
    dist, results = le.constrained_normal(**problems.SUITE[name]()), []
    for chains, draws in RUNS:
        run = functools.partial(le.sample, dist=dist, num_draws=draws, num_chains=chains)
        first = common.seconds(functools.partial(run, jax.random.key(0)))[0]
        keys = jax.random.split(jax.random.key(1), 3 if first < 6 else 1)
        sizes = [judge(run(key))[0] for key in keys]
        took = common.median_seconds(functools.partial(run, keys[0]), repeats=2 * len(keys) - 1)
        results.append(statistics.median(sizes) / took[0])
    return results


def main(names):
    common.print_setting("arviz")
    columns = (label for n, _ in RUNS for label in (f"{n} chains", "Release", "Ratio"))
    common.print_header("Problem", *columns)
    ratios = []
    with release.trees() as trees:
        for name in names:
            both = (
                release.call(tree, "benchmarks.rates", "rates", name, JAX_ENABLE_X64="1")
                for tree in trees
            )
            cells = [c for new, old in zip(*both, strict=True) for c in (new, old, new / old)]
            common.print_row(name, *cells)
            ratios += cells[2::3]
    print(common.summary(ratios))


if __name__ == "__main__":
    main(sys.argv[1:] or list(problems.SUITE))
