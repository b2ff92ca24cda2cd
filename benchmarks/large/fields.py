"""Structured problems: independent variables, and sparse fields beside R's tmvtnorm."""

import itertools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.io

from benchmarks import common, problems

CHAINS, KEPT, WATCHED = 4, 2000, 100
THIN = {1: 1, 2: 2}
"""Sweeps between the kept draws, by the field's order."""

PEER = """
suppressMessages(library(tmvtnorm))
a <- commandArgs(TRUE); H <- as(readMM(a[1]), "CsparseMatrix"); start <- scan(a[2], quiet = TRUE)
took <- system.time(x <- rtmvnorm.sparseMatrix(as.integer(a[4]), 0 * start, H,
  ifelse(start > 0, 0, -Inf), ifelse(start > 0, Inf, 0), start.value = start,
  burn.in.samples = 0, thinning = as.integer(a[5])))[["elapsed"]]
writeBin(c(took, t(x)), a[3])
"""


def effective(draws):
    """The least over some variables, and over their squared deviations."""
    import arviz

    x = np.asarray(draws[..., np.random.default_rng(0).choice(draws.shape[-1], WATCHED)], float)
    columns = np.concatenate([x, (x - x.mean((0, 1))) ** 2], -1)
    return min(float(arviz.ess(columns[..., i], method="mean")) for i in range(2 * WATCHED))


def peer(precision, start, thin):
    """It starts at one of our draws, so it pays for no warm-up."""
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder) / name) for name in ("H.mtx", "start", "draws")]
        scipy.io.mmwrite(files[0], precision, symmetry="general")
        np.savetxt(files[1], start)
        subprocess.run(["Rscript", "-e", PEER, *files, str(CHAINS * KEPT), str(thin)], check=True)
        numbers = np.fromfile(files[2])
    return effective(numbers[1:].reshape(1, CHAINS * KEPT, -1)) / numbers[0]


def size(k, rows):
    import jax

    import jax_lin_ess as le

    jax.config.update("jax_enable_x64", True)
    problem = problems.multinomial_scores(k * k // 4) if rows else problems.signed_field(k)
    set_up, dist = common.seconds(lambda: le.constrained_normal(**problem))
    (took,) = common.median_seconds(
        lambda: le.sample(jax.random.key(0), dist, 2, thin=5, warmup=0), repeats=3
    )
    return set_up, took / 10, common.peak_megabytes()


def main():
    import jax

    import jax_lin_ess as le

    common.print_setting()
    common.print_header(
        "Problem", "Variables", "Set-up (s)", "A sweep of four chains (s)", "Peak memory (MB)"
    )
    for rows, k in itertools.product((False, True), (100, 316, 1000)):
        figures = common.fresh(size, k, rows)
        common.print_row("Scores" if rows else "Field", k * k, *figures)

    jax.config.update("jax_enable_x64", True)
    key, lower = jax.random.key(0), jax.random.normal(jax.random.key(1), (10**6,))

    @jax.jit
    def ours(lower):
        return le.sample(key, le.constrained_normal(0 * lower, 1, lower=lower), 1, num_chains=1)

    theirs = jax.jit(lambda lower: jax.random.truncated_normal(key, lower, np.inf))
    times = common.median_seconds(lambda: ours(lower), lambda: theirs(lower), repeats=11)
    print(
        "\nA million independent variables: {:.4f} s; `truncated_normal`: {:.4f} s\n".format(*times)
    )

    common.print_header(
        "Order", "First call", "Compiled", "tmvtnorm", "Ratio, first call", "Ratio, compiled"
    )
    for order, thin in THIN.items():
        problem = problems.signed_field(order=order)

        def run(problem=problem, thin=thin):
            return le.sample(key, le.constrained_normal(**problem), KEPT, thin=thin)

        first, (again, draws) = common.seconds(run)[0], common.seconds(run)
        rates = effective(draws) / np.array([first, again])
        other = (
            peer(problem["precision"], draws[0, -1], thin) if shutil.which("Rscript") else np.nan
        )
        common.print_row(str(order), *rates, other, *rates / other)


if __name__ == "__main__":
    main()
