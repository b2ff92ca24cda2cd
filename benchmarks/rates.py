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

RUNS = ((4, 4000), (256, 100))  # chains, draws


def rates(name, method="auto", runs=RUNS):
    warnings.simplefilter("ignore")
    dist, results = le.constrained_normal(**problems.SUITE[name]()), []
    for chains, draws in runs:
        run = functools.partial(
            le.sample, dist=dist, num_draws=draws, num_chains=chains, method=method
        )
        first = common.seconds(functools.partial(run, jax.random.key(0)))[0]
        keys = jax.random.split(jax.random.key(1), 3 if first < 6 else 1)
        sizes = [judge(run(key))[0] for key in keys]
        took = common.median_seconds(functools.partial(run, keys[0]), repeats=2 * len(keys) - 1)
        results.append(statistics.median(sizes) / took[0])
    return results


def exact_rate(name):
    (chains, draws), dist = RUNS[0], le.constrained_normal(**problems.SUITE[name]())
    run = functools.partial(le.sample, jax.random.key(0), dist, draws, method="independent")
    return chains * draws / common.median_seconds(run, repeats=7)[0]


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
        for i, (chains, _) in enumerate(RUNS):
            print(f"\n{chains} chains:", common.summary(ratios[i :: len(RUNS)]).strip())
        print()
        common.print_header("Problem", "Independent draws/s", "Release's guided", "Ratio")
        for name in ("orthant", "far_tail"):
            run = functools.partial(release.call, JAX_ENABLE_X64="1")
            (guided,) = run(trees[1], "benchmarks.rates", "rates", name, "guided", RUNS[:1])
            exact = run(trees[0], "benchmarks.rates", "exact_rate", name)
            common.print_row(name, exact, guided, exact / guided)


if __name__ == "__main__":
    main(sys.argv[1:] or list(problems.SUITE))
