"""Classify 10,000 random degenerate problems, and take 10^8 float32 steps. Fails on any fault."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jax_lin_ess as le
from benchmarks import common, problems
from benchmarks.correctness.degenerate import fault_in_problem, worst_violation

MOST_SECONDS = 10
"""For one problem, with its compilation if it is traced too."""


def faults_in_steps(method, name, steps):
    """Long chains must stay inside, keep moving, and not drift from a float64 answer."""
    problem, key = getattr(problems, name)(), jax.random.key(0)
    truth = le.moments(key, le.constrained_normal(**problem), 2000, num_chains=512).mean
    dist = le.constrained_normal(**problem | {"mean": jnp.asarray(problem["mean"], "float32")})
    options = {"num_chains": 512, "thin": -(-steps // (512 * 100)), "return_info": True}
    draws, info = le.sample(key, dist, 100, method=method, **options)
    means = np.asarray(draws, float).mean(1)
    error = np.hypot(means.std(0) / 512**0.5, truth.standard_error)
    drift, violation = (
        max(abs(means.mean(0) - truth.value) / error),
        worst_violation(problem, draws),
    )
    print(
        f"{method} on {name}: {steps:.0e} steps, {info.moved:.4%} moved, outside by at most "
        f"{violation:.1e}, mean off by {drift:.1f} standard errors"
    )
    return int(not (violation < 1e-5 and drift < 5 and info.moved > 0.5))


def main(count=10_000):
    jax.config.update("jax_enable_x64", True)
    faults = 0
    for seed in range(count):
        took, fault = common.seconds(functools.partial(fault_in_problem, seed, seed % 25 == 0))
        if fault := fault or (took > MOST_SECONDS and f"took {took:.0f} s"):
            faults += 1
            print(f"problem {seed}: {fault}")
        if seed % 1000 == 0:
            jax.clear_caches()
    print(f"{count:,} problems, {faults} faults")
    faults += faults_in_steps("lin_ess", "paper_inequalities", 6 * 10**7)
    faults += faults_in_steps("gibbs", "paper_inequalities", 2 * 10**7)
    faults += faults_in_steps("guided", "paper_both", 15 * 10**6)
    faults += faults_in_steps("hmc", "paper_both", 5 * 10**6)
    sys.exit(faults > 0)


if __name__ == "__main__":
    main()
