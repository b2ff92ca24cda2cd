"""Time and memory as problems, chains and draws grow. Each case runs in a process of its own."""

import functools
import sys
import warnings

import jax
import numpy as np

import jax_lin_ess as le
from benchmarks import common, problems


def genome_scale():
    from cobra.io import load_model
    from cobra.util import create_stoichiometric_matrix

    model = load_model("iJO1366")
    lower, upper = np.array([reaction.bounds for reaction in model.reactions]).T
    balances = create_stoichiometric_matrix(model)
    return dict(mean=0 * lower, cov=100.0**2, C=balances, lower=lower, upper=upper)


def run(problem, chains, draws, function=le.sample, repeat=True, **options):
    key = jax.random.key(0)
    set_up, dist = common.seconds(lambda: le.constrained_normal(**problem))
    call = functools.partial(
        function, key, dist, draws, num_chains=chains, return_info=True, **options
    )
    took, (_, info) = common.seconds(call)
    if repeat:
        took = common.median_seconds(call, repeats=3)[0]
    note = (
        f"{info.method}, dimension {dist.dimension}, R-hat {info.r_hat:.2f}, size {info.ess:,.0f}"
    )
    return set_up, took, note + ("" if repeat else "; with compilation")


def growth(n=50, m=50, chains=64, draws=100):
    problem = problems.random_polytope(n, m)
    return run(problem, chains, draws, method="gibbs", warmup=0)


def in_products(problem):
    matrix = np.ones_like(problem["A"])
    (product,) = common.median_seconds(lambda: matrix @ problem["A"])
    set_up = common.seconds(lambda: le.constrained_normal(**problem))[0]
    return set_up, 0, f"as long as {set_up / product:.0f} matrix products"


def many_problems(count=10_000):
    batch = [problems.random_polytope(4, 6, seed) for seed in range(count)]
    batch = {name: np.stack([problem[name] for problem in batch]) for name in batch[0]}
    prepare = jax.jit(jax.vmap(lambda problem: le.constrained_normal(**problem)))
    draw = jax.jit(jax.vmap(lambda key, dist: le.sample(key, dist, 100)))
    dists, keys = prepare(batch), jax.random.split(jax.random.key(0), count)
    assert dists.ok.all()
    jax.block_until_ready(draw(keys, dists))
    times = common.median_seconds(lambda: prepare(batch), lambda: draw(keys, dists), repeats=3)
    return *times, "n = 4, m = 6, 4 chains of 100 draws each"


def sharded(devices):
    jax.config.update("jax_num_cpu_devices", devices)
    mesh = jax.make_mesh((jax.device_count(),), ("chains",)) if devices > 1 else None
    return run(problems.monotone_gp(), 512, 100, mesh=mesh)


CASES = {
    "n = m = 50, 64 chains, 100 draws": growth,
    "n times 10": functools.partial(growth, n=500),
    "m times 10": functools.partial(growth, m=500),
    "chains times 10": functools.partial(growth, chains=640),
    "draws times 10": functools.partial(growth, draws=1000),
    "100,000 chains, 100 draws": lambda: run(problems.paper_both(), 100_000, 100, repeat=False),
    "10^8 draws through `moments`": lambda: run(
        problems.paper_both(), 4096, 24_415, le.moments, False
    ),
    "10,000 problems under `vmap`": many_problems,
    "monotone_gp, one CPU device": functools.partial(sharded, 1),
    "monotone_gp, two CPU devices": functools.partial(sharded, 2),
    "orthant(2000), set-up alone": lambda: in_products(problems.orthant(2000)),
    "random_polytope(2000, 2000), set-up alone": lambda: in_products(
        problems.random_polytope(2000, 2000)
    ),
    "orthant(2000), 4 chains, 1,000 draws": lambda: run(
        problems.orthant(2000), 4, 1000, repeat=False
    ),
    "iJO1366, 16 chains, 3,000 sweeps": lambda: run(genome_scale(), 16, 1000, repeat=False, thin=3),
}


def measure(name):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", le.MixingWarning)
    set_up, took, note = CASES[name]()
    return set_up, took, common.peak_megabytes(), note


def main(names):
    common.print_setting("scipy")
    common.print_header("Case", "Set-up (s)", "Sampling (s)", "Peak memory (MB)", "Notes")
    for name in names or CASES:
        common.print_row(name, *common.fresh(measure, name))


if __name__ == "__main__":
    main(sys.argv[1:])
