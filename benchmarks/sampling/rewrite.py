"""The package in `next/` beside the last release, in one run.

`python -m benchmarks.sampling.rewrite [mixing] [steps] [fresh] [flux] [jobs]`. The two packages
take turns at each call, so that a change in the machine's speed meets both. It needs the
repository's history.
"""

import functools
import importlib
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp

from benchmarks import common, problems
from benchmarks.ess import judge
from benchmarks.probability.jobs import JOBS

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
import importlib, pickle, sys, jax
le = importlib.import_module(sys.argv[1])
dist = le.constrained_normal(**pickle.load(open(sys.argv[2], "rb")))
le.sample(jax.random.key(0), dist, 1000).block_until_ready()
"""


JOB = """
import sys, jax, numpy as np
from benchmarks import common
from benchmarks.probability.jobs import JOBS
jax.config.update("jax_enable_x64", True)
loss, at = JOBS[sys.argv[1]](np.random.default_rng(0))
run, keys = jax.jit(jax.value_and_grad(loss)), np.arange(60, dtype=np.uint32).reshape(-1, 2)
times, results = zip(*(common.seconds(lambda: run(at, key)) for key in keys))
print(times[0], np.median(times[1:]), np.std([value for value, _ in results]))
"""


def load(source, name, folder):
    """Copy the package at `source` into `folder` under another `name`, and import it."""
    for path in source.rglob("*.py"):
        copy = folder / name / path.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(path.read_text().replace("jax_lin_ess", name))
    common.run_python("-m", "compileall", "-q", folder / name)
    return importlib.import_module(name)


def mixing(packages, name):
    """Effective samples a second at the defaults, and with many warm chains, as in `mixing.py`."""
    problem, key = problems.SUITE[name](), jax.random.key(0)
    n = len(problem["mean"])
    chains, draws = (2048, 200) if n < 10 else (256, 200) if n < 200 else (64, 150)
    defaults, many = [], []
    for le in packages:
        dist = le.constrained_normal(**problem)
        start, info = le.sample(jax.random.key(1), dist, 2, num_chains=chains, return_info=True)
        options = {"num_chains": chains, "method": info.method, "init": start[:, 0]}
        defaults.append(functools.partial(le.sample, dist=dist, num_draws=2000))
        many.append(functools.partial(le.sample, dist=dist, num_draws=draws, **options))

    # One chain that sticks may decide the size of a run. So the median of several runs is taken.
    for runs, count in (defaults, 7), (many, 3):
        keys = jax.random.split(key, count)
        sizes = [statistics.median(judge(run(each))[0] for each in keys) for run in runs]
        times = common.median_seconds(*(functools.partial(run, key) for run in runs), repeats=7)
        yield [size / time for size, time in zip(sizes, times, strict=True)]


def steps(packages, shape, chains, draws):
    """LIN-ESS steps a second under `jit`, in float32 and in float64, as in `steps.py`."""
    problem = problems.random_polytope(*shape) if shape else problems.paper_inequalities()
    for dtype in "float32", "float64":
        calls = []
        for le in packages:
            dist = le.constrained_normal(**{k: jnp.asarray(v, dtype) for k, v in problem.items()})
            options = {"num_chains": chains, "method": "lin_ess", "thin": THIN}
            options["init"] = jnp.tile(dist.start, (chains, 1))
            run = jax.jit(functools.partial(le.sample, num_draws=draws, **options))
            calls.append(functools.partial(run, jax.random.key(0), dist))
        common.median_seconds(*calls, repeats=1)  # compiles them
        yield [draws * THIN * chains / time for time in common.median_seconds(*calls)]


def fresh(packages, name, folder):
    (path := folder / name).write_bytes(pickle.dumps(problems.SUITE[name]()))
    settings = {
        "JAX_ENABLE_X64": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "PYTHONPATH": str(folder),
    }
    calls = [
        functools.partial(common.run_python, "-c", FRESH, le.__name__, path, **settings)
        for le in packages
    ]
    yield [1 / time for time in common.median_seconds(*calls, repeats=3)]


def flux(packages, prior):
    from benchmarks.large.scale import genome_scale

    problem = genome_scale() | ({"cov": None, "precision": 0} if prior == "flat" else {})
    calls = [functools.partial(le.constrained_normal, **problem) for le in packages]
    assert calls[0]().dimension == 582
    yield [
        1 / time for time in common.median_seconds(*calls, repeats=3 if prior == "normal" else 1)
    ]


def jobs(sources, name):
    """First calls a second, and later ones at the release's error.

    The error is the spread of the loss over 30 keys. A greater one counts by its square, as for
    independent draws, and a smaller one only in proportion, as for a lattice at its best.
    """
    runs = []
    for source in sources:
        settings = {
            "PYTHONPATH": os.pathsep.join([str(source), str(ROOT)]),
            "JAX_ENABLE_COMPILATION_CACHE": "0",
        }
        runs.append(map(float, common.run_python("-P", "-c", JOB, name, **settings)[1].split()))
    first, later, errors = zip(*runs, strict=True)
    ratio = errors[0] / errors[1] if min(errors) > 1e-12 else 1
    yield [1 / time for time in first]
    yield [1 / (later[0] * max(ratio, ratio**2)), 1 / later[1]]


def table(title, columns, rows):
    """`rows` maps a name to a generator of both packages' rates, for each column."""
    print(f"\n{title}\n")
    common.print_header("", *(f"{c}: {p}" for c in columns for p in ("next", "release", "ratio")))
    ratios = []
    for name, rates in rows.items():
        cells = [(ours, theirs, ours / theirs) for ours, theirs in rates]
        ratios += [ratio for _, _, ratio in cells]
        common.print_row(name, *(figure for cell in cells for figure in cell))
    each = {column: ratios[i :: len(columns)] for i, column in enumerate(columns)}
    print()
    for name, part in (each | {"All": ratios}).items():
        print(
            f"{name}: geometric mean {statistics.geometric_mean(part):.2f}, least {min(part):.2f}"
        )


def main(parts, folder):
    archive = subprocess.check_output(["git", "archive", RELEASE, "jax_lin_ess"], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", folder, "--one-top-level=source"], input=archive, check=True)
    sys.path.append(str(folder))
    sources = {"le_next": ROOT / "next", "le_release": folder / "source"}
    packages = [load(source / "jax_lin_ess", name, folder) for name, source in sources.items()]

    if "mixing" in parts:
        rows = {name: mixing(packages, name) for name in problems.SUITE}
        table("Effective samples a second", ["Defaults", "Many chains"], rows)
    if "steps" in parts:
        rows = {f"{row[0] or 'paper'}, {row[1]} chains": steps(packages, *row) for row in STEPS}
        table("LIN-ESS steps a second", ["float32", "float64"], rows)
    if "fresh" in parts:
        rows = {name: fresh(packages, name, folder) for name in problems.SUITE}
        table("Fresh processes a second, to 1,000 draws", ["Rate"], rows)
    if "flux" in parts:
        rows = {prior: flux(packages, prior) for prior in ("normal", "flat")}
        table("Preparations of iJO1366 a second", ["Rate"], rows)
    if "jobs" in parts:
        rows = {name: jobs(sources.values(), name) for name in JOBS}
        table("Calls of a loss and its gradient a second", ["First", "Later"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    common.print_setting()
    with tempfile.TemporaryDirectory() as temporary:
        main(sys.argv[1:] or ["mixing", "steps", "fresh", "flux", "jobs"], Path(temporary))
