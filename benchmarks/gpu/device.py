"""Check the answers and print the speed, on whichever backend JAX has: `make check`.

It runs from a checkout, and needs only the package's own dependencies. A check that needs another
package is skipped if that is missing. Compiling takes most of the time, so there are few programs.
"""

import functools
import importlib.util
import os
import sys
import time
import warnings

import jax
import numpy as np

import jax_lin_ess as le
from benchmarks import common, problems
from benchmarks.gpu import race
from benchmarks.gpu.answers import ANSWERS
from benchmarks.gpu.draws import worst_error

LIMIT = 6
"""The largest error that passes, in standard errors."""

METHODS = "lin_ess", "gibbs", "guided", "hmc", "independent"
"""Each draws from the paper's example, under `jit`, with thousands of chains."""

PROBLEMS = "monotone_gp", "probit", "ecoli_core"
"""Each is drawn from outside `jit`, by the default method."""

FLOAT32_ONLY = (
    "log_cdf, Student's t", "log_mass, gradient", "moments, with a gradient", "start under vmap",
)  # fmt: skip
"""Variants that are slow to compile get the harder type alone. Their functions run in both."""

NEEDS = {"probit": "sklearn", "ecoli_core": "cobra", "NumPyro's log_prob": "numpyro"}


def available(names):
    """Those of `names` whose packages are installed. A line is printed for each of the others."""
    missing = [
        name for name in names if name in NEEDS and not importlib.util.find_spec(NEEDS[name])
    ]
    for name in missing:
        print(f"Skipped {name}: it needs {NEEDS[name]}.")
    return [name for name in names if name not in missing]


def check_draws(name, chains, draws, method="auto", under_jit=False):
    dist, key = le.constrained_normal(**problems.SUITE[name]()), jax.random.key(0)
    options = {"num_chains": chains, "method": method, "return_info": True}
    run = functools.partial(le.sample, num_draws=draws, **options)
    run = functools.partial(jax.jit(run) if under_jit else run, key, dist)
    first, (took, (x, info)) = common.seconds(run)[0], common.seconds(run)
    error, label = worst_error(x, name), name + ", under jit" * under_jit
    figures = first, float(info.ess) / took, error
    common.print_row(label, str(x.dtype), f"{chains:,}", info.method, *figures)
    return error


def check_answer(name):
    call, truth, rounding = ANSWERS[name]()
    first, (took, (value, error)) = common.seconds(call)[0], common.seconds(call)
    worst = np.max(abs(np.asarray(value) - truth) / np.hypot(error, rounding))
    common.print_row(name, str(value.dtype), first, took, worst)
    return worst


def table(columns, check, cases):
    """Run `check(case)` for each case in float32 and in float64, and return the errors."""
    print()
    common.print_header(*columns, "Worst error")
    errors = []
    for wide in (False, True):
        with jax.enable_x64(wide):
            errors += [check(case) for case in cases if not (wide and case in FLOAT32_ONLY)]
        jax.clear_caches()
    return errors


def main():
    # JAX would otherwise reserve three quarters of a GPU's memory, which PyTorch needs too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    warnings.simplefilter("ignore", le.MixingWarning)
    began = time.perf_counter()
    common.print_setting()
    names, functions = available(PROBLEMS), available(ANSWERS)

    runs = [("paper_both", 4096, 20, method, True) for method in METHODS]
    runs += [(name, 128, 50) for name in names]
    errors = table(
        ("Problem", "Type", "Chains", "Kernel", "First call (s)", "Effective samples/s"),
        lambda run: check_draws(*run),
        runs,
    )
    errors += table(
        ("Function", "Type", "First call (s)", "Later calls (s)"), check_answer, functions
    )
    if obstacle := race.obstacle():
        print(f"\nSkipped the race with BoTorch: {obstacle}.")
    else:
        rates = "Effective samples/s", f"Effective samples in each of {race.CHAINS:,} chains"
        errors += table(("Problem", "Type", "Sampler", *rates), race.race, race.PROBLEMS)

    print(f"\nIt took {time.perf_counter() - began:.0f} s.")
    if not np.max(errors) < LIMIT:
        sys.exit(f"FAILED: an answer is more than {LIMIT} standard errors from the reference.")
    print(f"Every answer of jax_lin_ess is within {LIMIT} standard errors of the reference.")


if __name__ == "__main__":
    main()
