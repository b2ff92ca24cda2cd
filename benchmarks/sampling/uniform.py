"""Uniform sampling of the E. coli core model's fluxes, beside hopsy, in float64."""

import functools
import warnings

import jax
import numpy as np

import jax_lin_ess as le
from benchmarks import common, problems
from benchmarks.ess import judge
from benchmarks.sampling import peers
from benchmarks.sampling.run_peer import run_for

RUNS = ((4, 4000), (256, 200))  # chains, draws
THINNINGS = (24, 120, 600)
"""hopsy's, of which the best counts. The last is about the square of the dimension."""


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    common.print_setting("arviz", "hopsy")
    problem = problems.ecoli_core() | {"cov": None, "precision": 0}
    set_up, dist = common.seconds(lambda: le.constrained_normal(**problem))
    common.print_header("Sampler", "Set-up (s)", "Effective samples/s", "Mixed", "Mean growth")
    growth = np.flatnonzero(problem["mean"] > 0)[0]

    def report(name, set_up, took, draws):
        size, mixed = judge(draws)
        common.print_row(name, set_up, size / took, str(mixed), float(draws[..., growth].mean()))

    for chains, count in RUNS:
        run = functools.partial(le.sample, jax.random.key(0), dist, count, num_chains=chains)
        first, draws = common.seconds(run)
        took = common.median_seconds(run, repeats=3)[0]
        report(f"jax_lin_ess, {chains} chains", set_up + first - took, took, draws)

    # hopsy is given the polytope without its equalities, and rounds it.
    (G, k, start), g, W = common.standardised(dist)
    size = np.linalg.norm(W, axis=0)
    polytope = peers.Standardised(G / size, k, start * size)
    for thin in THINNINGS:
        options = {"chains": 2, "thin": thin, "proposal": "UniformCoordinateHitAndRun"}
        set_up, run = common.seconds(
            functools.partial(peers.hopsy, polytope, uniform=True, **options)
        )
        run_for(run, 1.0)
        y, took = run_for(run, 3.0)
        report(f"hopsy, thinned by {thin}", set_up, took, g + y @ (W / size).T)


if __name__ == "__main__":
    main()
