"""Effective samples per second of a compiled `sample` call, beside the release.

`python -m benchmarks.rates [problem ...]`, in float64, with the default kernel and warm-up.
"""

import functools
import sys
import warnings

import jax
import numpy as np

import jax_lin_ess as le
from benchmarks import common, problems, release
from benchmarks.ess import judge

RUNS = ((4, 4000), (256, 100))  # chains, draws
KEYS, TURNS = 3, 7  # effective sizes and times, of which the medians are taken


def rates(name, method, runs):
    """A rate for each turn of each run."""
    warnings.simplefilter("ignore")
    dist = le.constrained_normal(**problems.SUITE[name]())
    keys = list(jax.random.split(jax.random.key(1), KEYS))
    for chains, draws in runs:
        run = functools.partial(
            le.sample, dist=dist, num_draws=draws, num_chains=chains, method=method
        )
        results = [run(key) for key in keys]
        exact = method == "independent"
        size = chains * draws if exact else np.median([judge(x)[0] for x in results])
        for _ in range(TURNS):
            yield size / common.seconds(functools.partial(run, keys[0]))[0]


def compare(trees, name, method, runs):
    """For each run, the median rate of each tree, and their ratio."""
    both = (
        release.turns(tree, "benchmarks.rates", "rates", name, method, runs, JAX_ENABLE_X64="1")
        for tree in trees
    )
    medians = np.median(np.reshape(list(zip(*both, strict=True)), (len(runs), TURNS, 2)), 1)
    return [cell for new, old in medians for cell in (new, old, new / old)]


def main(names):
    common.print_setting("arviz")
    columns = (label for n, _ in RUNS for label in (f"{n} chains", "Release", "Ratio"))
    common.print_header("Problem", *columns)
    ratios = []
    with release.trees() as trees:
        for name in names:
            common.print_row(name, *(cells := compare(trees, name, "auto", RUNS)))
            ratios += cells[2::3]
        for i, (chains, _) in enumerate(RUNS):
            print(f"\n{chains} chains:", common.summary(ratios[i :: len(RUNS)]).strip())
        print()
        common.print_header("Problem", "Independent draws/s", "Release", "Ratio")
        for name in ("orthant", "far_tail"):
            common.print_row(name, *compare(trees, name, "independent", RUNS[:1]))


if __name__ == "__main__":
    main(sys.argv[1:] or list(problems.SUITE))
