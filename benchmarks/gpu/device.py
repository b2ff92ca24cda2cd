"""Check the answers and print the speed, on whichever backend JAX has: `make check`."""

import functools
import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jax_lin_ess as le
from benchmarks import common, problems
from benchmarks.gpu.answers import ANSWERS

REFERENCE = json.loads((Path(__file__).parents[2] / "tests" / "reference.json").read_text())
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


def check_draws(name, chains, draws, method="auto", under_jit=False):
    dist, key = le.constrained_normal(**problems.SUITE[name]()), jax.random.key(0)
    options = {"num_chains": chains, "method": method, "return_info": True}
    run = functools.partial(le.sample, num_draws=draws, **options)
    run = functools.partial(jax.jit(run) if under_jit else run, key, dist)
    first, (took, (x, info)) = common.seconds(run)[0], common.seconds(run)
    error, label = worst_error(x, REFERENCE[name]), name + ", under jit" * under_jit
    figures = first, float(info.ess) / took, error
    common.print_row(label, str(x.dtype), f"{chains:,}", info.method, *figures)
    return error


def check_answer(name):
    call, truth, rounding = ANSWERS[name]()
    first, (took, (value, error)) = common.seconds(call)[0], common.seconds(call)
    worst = np.max(abs(np.asarray(value) - truth) / np.hypot(error, rounding))
    common.print_row(name, str(value.dtype), first, took, worst)
    return worst


def in_both_types(checks):
    errors = []
    for wide in (False, True):
        with jax.enable_x64(wide):
            errors += [check() for check in checks]
        jax.clear_caches()
    return errors


def main():
    warnings.simplefilter("ignore", le.MixingWarning)
    common.print_setting()
    columns = "Chains", "Kernel", "First call (s)", "Effective samples/s", "Worst error"
    common.print_header("Problem", "Type", *columns)
    runs = [(name, *run) for name in problems.SUITE for run in RUNS]
    methods = "lin_ess", "gibbs", "guided", "hmc", "independent"
    runs += [("paper_both", 4096, 20, method, True) for method in methods]
    errors = in_both_types([functools.partial(check_draws, *run) for run in runs])
    print()
    common.print_header("Function", "Type", "First call (s)", "Later calls (s)", "Worst error")
    errors += in_both_types([functools.partial(check_answer, name) for name in ANSWERS])
    if not np.max(errors) < LIMIT:
        sys.exit(f"\nFAILED: an answer is more than {LIMIT} standard errors from the reference.")
    print(f"\nEvery answer is within {LIMIT} standard errors of the reference.")


if __name__ == "__main__":
    main()
