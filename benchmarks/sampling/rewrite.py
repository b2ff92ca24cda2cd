"""The package in `next/` beside the last release, in one run.

`python -m benchmarks.sampling.rewrite [mixing] [steps] [fresh] [flux]`. Each figure is measured in
a process of its own, and the two packages take turns. It needs the repository's history.
"""

import functools
import json
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from benchmarks import common, problems

RELEASE = "64b0377"
ROOT = Path(__file__).parents[2]
THIN = 10
STEPS = [  # the rows of `steps.py`: shape of a random polytope, chains, draws
    (None, 1, 10_000),
    (None, 1024, 100),
    ((32, 32), 1024, 30),
    ((256, 256), 256, 20),
    ((1000, 1000), 1, 300),
    ((1000, 1000), 64, 15),
    ((20, 2000), 64, 30),
]
FRESH = """
import pickle, sys, jax, jax_lin_ess as le
dist = le.constrained_normal(**pickle.load(open(sys.argv[1], "rb")))
le.sample(jax.random.key(0), dist, 1000).block_until_ready()
"""


def mixing(name):
    """Effective samples a second at the defaults, and with many warm chains, as in `mixing.py`."""
    import jax

    import jax_lin_ess as le
    from benchmarks.ess import judge

    dist, key = le.constrained_normal(**problems.SUITE[name]()), jax.random.key(0)
    n = dist.start.size
    chains, draws = (2048, 200) if n < 10 else (256, 200) if n < 200 else (64, 150)
    start, info = le.sample(jax.random.key(1), dist, 2, num_chains=chains, return_info=True)
    many = {"num_chains": chains, "method": info.method, "init": start[:, 0]}
    rates = []
    for length, options, num_keys in (2000, {}, 5), (draws, many, 1):
        run = functools.partial(le.sample, dist=dist, num_draws=length, **options)
        # Among four chains, one that sticks decides the size. So the median of some runs is taken.
        size = statistics.median(judge(run(each))[0] for each in jax.random.split(key, num_keys))
        rates.append(size / common.median_seconds(functools.partial(run, key), repeats=7)[0])
    return rates


def steps(shape, chains, draws):
    """LIN-ESS steps a second under `jit`, in float32 and in float64, as in `steps.py`."""
    import jax

    import jax_lin_ess as le

    problem = problems.random_polytope(*shape) if shape else problems.paper_inequalities()
    rates = []
    for dtype in "float32", "float64":
        dist = le.constrained_normal(**{k: jax.numpy.asarray(v, dtype) for k, v in problem.items()})
        options = {"num_chains": chains, "method": "lin_ess", "thin": THIN}
        options["init"] = jax.numpy.tile(dist.start, (chains, 1))
        run = jax.jit(functools.partial(le.sample, num_draws=draws, **options))
        run = functools.partial(run, jax.random.key(0), dist)
        run()
        rates.append(draws * THIN * chains / common.median_seconds(run, repeats=7)[0])
    return rates


def flux(prior):
    """Preparations of iJO1366 a second."""
    import jax_lin_ess as le
    from benchmarks.large.scale import genome_scale

    problem = genome_scale() | ({"cov": None, "precision": 0} if prior == "flat" else {})
    took, dist = common.seconds(lambda: le.constrained_normal(**problem))
    assert dist.dimension == 582
    return [1 / took]


def in_process(package, *arguments):
    """The wall time and the output of Python, with `package` as `jax_lin_ess`."""
    path = os.pathsep.join([str(package), str(ROOT)])
    settings = {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0", "PYTHONPATH": path}
    return common.run_python("-P", *arguments, **settings)


def measure(package, function, *arguments):
    given = "-m", __spec__.name, "--one", function, json.dumps(arguments)
    return json.loads(in_process(package, *given)[1].splitlines()[-1])


def fresh(package, path):
    return [1 / in_process(package, "-c", FRESH, path)[0]]


def table(title, columns, rows, packages, repeats=1):
    """`rows` maps a name to a function from a package to its rates."""
    print(f"\n{title}\n")
    common.print_header("", *(f"{c}: {p}" for c in columns for p in ("next", "release", "ratio")))
    ratios = []
    for name, rates_of in rows.items():
        turns = [[rates_of(package) for package in packages] for _ in range(repeats)]
        ours, theirs = (map(statistics.median, zip(*each)) for each in zip(*turns))  # noqa: B905
        cells = [(a, b, a / b) for a, b in zip(ours, theirs, strict=True)]
        ratios += [cell[2] for cell in cells]
        common.print_row(name, *(figure for cell in cells for figure in cell))
    print(
        f"\nRatio: geometric mean {statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}"
    )


def main(parts):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jax_lin_ess"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        packages = ROOT / "next", Path(folder)
        for package in packages:  # so that no timed process compiles Python's bytecode
            in_process(package, "-m", "compileall", "-q", package / "jax_lin_ess")

        if "mixing" in parts:
            rows = {
                name: lambda p, name=name: measure(p, "mixing", name) for name in problems.SUITE
            }
            table("Effective samples a second", ["Defaults", "Many chains"], rows, packages)
        if "steps" in parts:
            rows = {
                f"{row[0] or 'paper'}, {row[1]} chains": lambda p, row=row: measure(
                    p, "steps", *row
                )
                for row in STEPS
            }
            table("LIN-ESS steps a second", ["float32", "float64"], rows, packages)
        if "fresh" in parts:
            rows = {}
            for name, make in problems.SUITE.items():
                (path := Path(folder, name)).write_bytes(pickle.dumps(make()))
                rows[name] = functools.partial(fresh, path=path)
            table("Fresh processes a second, to 1,000 draws", ["Rate"], rows, packages, repeats=3)
        if "flux" in parts:
            rows = {
                prior: lambda p, prior=prior: measure(p, "flux", prior)
                for prior in ("normal", "flat")
            }
            table("Preparations of iJO1366 a second", ["Rate"], rows, packages)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        warnings.simplefilter("ignore")
        print(json.dumps(globals()[sys.argv[2]](*json.loads(sys.argv[3]))))
    else:
        common.print_setting()
        main(sys.argv[1:] or ["mixing", "steps", "fresh", "flux"])
