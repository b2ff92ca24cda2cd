"""Check the answers against the reference and print the speed, on whichever backend JAX has."""

import functools
import itertools
import json
import sys
from pathlib import Path

import jax
import numpy as np

import jax_lin_ess as le
from benchmarks import common, problems

REFERENCE = json.loads((Path(__file__).parents[1] / "tests" / "reference.json").read_text())
RUNS = ((4, 1000), (256, 50))  # chains, draws
BATCHES, LIMIT = 40, 6
"""Errors are in standard errors, from at least so many batches of draws."""


def worst_error(draws, truth):
    """Over the means and the variances."""
    x, (mean, sd, noise) = (
        np.asarray(draws, float),
        (np.array(truth[part]) for part in ("mean", "sd", "mean_error")),
    )
    varies = sd > 1e-6 * sd.max()
    z = ((x - mean)[..., varies] / sd[varies]).reshape(max(len(x), BATCHES), -1, varies.sum())
    errors = []
    for batches, floor in ((z.mean(1), 1), ((z**2).mean(1) - 1, 3)):
        error = np.hypot(batches.std(0) / len(z) ** 0.5, floor * (noise / sd.clip(1e-300))[varies])
        errors.append(abs(batches.mean(0) / error).max())
    return np.max(errors)


def main():
    common.print_setting()
    common.print_header(
        "Problem",
        "Type",
        "Chains",
        "Kernel",
        "First call (s)",
        "Effective samples/s",
        "Worst error",
    )
    errors = []
    for (name, make), wide in itertools.product(problems.SUITE.items(), (False, True)):
        with jax.enable_x64(wide):
            dist = le.constrained_normal(**make())
            for chains, draws in RUNS:
                run = functools.partial(
                    le.sample, jax.random.key(0), dist, draws, num_chains=chains, return_info=True
                )
                first, (took, (x, info)) = common.seconds(run)[0], common.seconds(run)
                errors.append(worst_error(x, REFERENCE[name]))
                figures = first, float(info.ess) / took, errors[-1]
                common.print_row(name, str(x.dtype), chains, info.method, *figures)
    if not np.max(errors) < LIMIT:
        sys.exit(f"\nFAILED: an answer is more than {LIMIT} standard errors from the reference.")
    print(f"\nEvery answer is within {LIMIT} standard errors of the reference.")


if __name__ == "__main__":
    main()
