"""Effective samples per second of each kernel, beside BoTorch, hopsy and tmg_hmc.

`python -m benchmarks.sampling.mixing [problem ...]`. A run of the whole suite also redraws the
manual's plot.
"""

import functools
import json
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import jax_lin_ess as le
from benchmarks import common, problems
from benchmarks.ess import judge
from benchmarks.sampling import peers
from benchmarks.sampling.costs import accepts

KERNELS = ("gibbs", "guided", "hmc", "independent", "lin_ess")
DEFAULT_DRAWS = 2000
HARDER = {
    "random_polytope(100, 400)": functools.partial(problems.random_polytope, 100, 400),
    "monotone_gp(300)": functools.partial(problems.monotone_gp, 300),
    "simplex(500)": functools.partial(problems.simplex, 500),
}
COLD = """
import pickle, sys, jax, jax_lin_ess as le
dist = le.constrained_normal(**pickle.load(open(sys.argv[1], "rb")))
le.sample(jax.random.key(0), dist, int(sys.argv[2])).block_until_ready()
"""


def time_kernels(dist):
    """The kernel that `auto` takes, and each kernel's figures from equilibrated chains."""
    n, key = dist.start.size, jax.random.key(0)
    chains, draws = (2048, 200) if n < 10 else (256, 200) if n < 200 else (64, 150)
    start, info = le.sample(jax.random.key(1), dist, 2, num_chains=chains, return_info=True)
    results = {}
    for method in KERNELS:
        thin = 10 if method == "lin_ess" else 1
        options = {"num_chains": chains, "method": method, "thin": thin, "init": start[:, 0]}
        length = draws // 4 if method == "hmc" else draws  # its steps are long and independent
        run = functools.partial(le.sample, key, dist, length, **options)
        if method == "independent" and not accepts(dist):
            results[method] = None
            continue
        first, x = common.seconds(run)
        took = common.median_seconds(run, repeats=3 if first < 5 else 1)[0]
        size, mixed = judge(x)
        results[method] = {
            "rate": size / took,
            "mixed": mixed,
            "share": size / (chains * length),
        }
    return info.method, results


def time_default(dist):
    """A whole compiled call, with its four chains and its warm-up."""
    run = functools.partial(le.sample, jax.random.key(0), dist, DEFAULT_DRAWS)
    size, mixed = judge(run())
    return {"rate": size / common.median_seconds(run, repeats=3)[0], "mixed": mixed}


def time_peer(peer, problem, path):
    """The best of a peer's settings; a setting that fails or hangs counts as unmixed."""
    results = [{"rate": 0.0, "mixed": False, "set_up": 0.0}]
    for settings in peers.settings(peer, problem):
        arguments = "-m", "benchmarks.sampling.run_peer", path, peer, json.dumps(settings)
        try:
            results.append(
                json.loads(common.run_python(*arguments, timeout=90)[1].splitlines()[-1])
            )
        except subprocess.SubprocessError as error:
            print(f"{peer} failed with {settings}: {type(error).__name__}", file=sys.stderr)
    return best_of(results)


def best_of(results):
    return max(results, key=lambda result: (result["mixed"], result["rate"]))


def cell(result):
    if result is None:
        return "-"
    return common.figure(result["rate"]) if result["mixed"] else "unmixed"


def measure(name, folder):
    problem = (problems.SUITE | HARDER)[name]()
    set_up, dist = common.seconds(lambda: le.constrained_normal(**problem))
    auto, ours = time_kernels(dist)
    row = {"name": name, "auto": auto, "ours": ours, "set_up": set_up}
    if name in problems.SUITE:
        row["default"] = time_default(dist)
        standard, g, W = common.standardised(dist)
        np.savez(folder / "problem.npz", **standard._asdict(), g=g, W=W)
        row["peers"] = {p: time_peer(p, standard, folder / "problem.npz") for p in peers.PEERS}
        (folder / "problem.pickle").write_bytes(pickle.dumps(problem))
        draws = int(1000 / 4 / min(result["share"] for result in (ours["gibbs"], ours[auto]))) + 1
        cold = "-c", COLD, folder / "problem.pickle", draws
        row["cold"] = common.run_python(*cold, JAX_ENABLE_X64="1")[0]
    return row


def draw_plot(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    ax = figure.subplots()
    series = {"jax_lin_ess": [row["default"] for row in rows]}
    series |= {peer: [row["peers"][peer] for row in rows] for peer in peers.PEERS}
    for (label, results), marker in zip(series.items(), "os^D", strict=True):
        rates = [result["rate"] if result["mixed"] else np.nan for result in results]
        ax.plot(rates, range(len(rows)), marker, label=label)
    ax.set_yticks(range(len(rows)), [row["name"] for row in rows])
    ax.set(xscale="log", xlabel="Effective samples per second (no mark: did not mix)")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def report_peers(rows):
    print()
    common.print_header("Problem", "Defaults", "Many chains", *peers.PEERS, "Ratio", "Ratio, many")
    ratios = []
    for row in rows:
        # Where no peer mixed, ArviZ's figure for the best of them is an upper bound.
        ours, best = (row["default"], row["ours"][row["auto"]]), best_of(row["peers"].values())
        ratios.append([result["rate"] / best["rate"] for result in ours])
        shown = (("" if best["mixed"] else "> ") + common.figure(ratio) for ratio in ratios[-1])
        common.print_row(row["name"], *map(cell, (*ours, *row["peers"].values())), *shown)
    print(*map(common.summary, zip(*ratios, strict=True)))
    common.print_header("Problem", "Set-up (s)", "Cold to 1,000 (s)", "Best peer (s)")
    for row in rows:
        times = [p["set_up"] + 1000 / p["rate"] for p in row["peers"].values() if p["mixed"]]
        common.print_row(row["name"], row["set_up"], row["cold"], min(times, default="unmixed"))


def main(names):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    common.print_setting("arviz", "botorch", "hopsy", "tmg_hmc")
    common.print_header("Problem", *KERNELS, "auto takes")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in names or [*problems.SUITE, *HARDER]:
            rows.append(row := measure(name, Path(folder)))
            common.print_row(name, *map(cell, row["ours"].values()), row["auto"])
    if rows := [row for row in rows if "peers" in row]:
        report_peers(rows)
    if not names:
        draw_plot(rows, Path(__file__).parents[2] / "docs" / "images" / "mixing.png")


if __name__ == "__main__":
    main(sys.argv[1:])
