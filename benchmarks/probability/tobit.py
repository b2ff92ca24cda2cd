"""A Tobit model's value and gradient, beside `log_cdf` and R's mvtnorm.

A third of the outcomes are below a detection limit. The race needs `Rscript`, with mvtnorm 1.2 or
later. R gets Sobol points, which are doubled until its rows' error is as small as ours.
"""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jax_lin_ess as le
from benchmarks import common
from benchmarks.probability import jobs

ROWS, LIMIT, PATIENCE = 1000, -0.6, 10

LEAST_ERROR = 1e-4
"""R need not match the digits of quadrature."""


def model(n):
    rng = np.random.default_rng(n)
    X, B, loads = rng.normal(size=(ROWS, 3)), rng.normal(0, 0.6, (3, n)), rng.uniform(0.3, 0.85, n)
    y = X @ B + rng.multivariate_normal(np.zeros(n), jobs.correlation(loads), ROWS)
    lower, upper = np.where(y < LIMIT, -np.inf, y), np.maximum(y, LIMIT)

    def rows(parameters, **options):
        mean, cov = X @ parameters[0], jobs.correlation(parameters[1])
        return le.log_likelihood(lower, upper, mean, cov, **options).value

    def boxes(parameters):
        return le.log_cdf(upper, X @ parameters[0], jobs.correlation(parameters[1])).value

    return rows, boxes, (B, loads), {"x": upper - X @ B, "censored": y < LIMIT}


def with_gradient(function):
    return jax.jit(jax.value_and_grad(lambda parameters: function(parameters).sum()))


def first_call(n):
    jax.config.update("jax_enable_x64", True)
    rows, _, at, _ = model(n)
    return common.seconds(lambda: with_gradient(rows)(at))[0]


def has_mvtnorm():
    command = "Rscript", "-e", "invisible(mvtnorm::sldpmvnorm)"
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def race(tables, truth, target):
    """R's seconds and error, at the least effort that meets the `target`, or the last."""
    with tempfile.TemporaryDirectory() as folder:
        for power in range(4, 20):
            points = stats.qmc.Sobol(len(tables["cov"]), seed=power).random_base2(power)
            for name, table in (tables | {"points": points}).items():
                np.savetxt(Path(folder, name), table)
            command = "Rscript", Path(__file__).with_suffix(".R"), folder
            took = float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
            error = np.sqrt(np.mean((np.loadtxt(Path(folder, "value")) - truth) ** 2))
            if error <= target or took > PATIENCE:
                break
    return took, error


def main():
    jax.config.update("jax_enable_x64", True)
    common.print_setting()
    if not (racing := has_mvtnorm()):
        print("There is no `Rscript` with mvtnorm, so that race is skipped.\n")
    columns = "Outcomes", "First call", "Later calls", "`log_cdf`", "Error"
    common.print_header(*columns, *(("mvtnorm", "Its error") if racing else ()))
    for n in 3, 6, 12:
        first = np.median([common.fresh(first_call, n) for _ in range(jobs.PROCESSES)])
        rows, boxes, at, tables = model(n)
        truth = np.asarray(rows(at, key=jax.random.key(1), num_draws=2**14))
        error = np.sqrt(np.mean((np.asarray(rows(at)) - truth) ** 2))
        calls = (functools.partial(with_gradient(f), at) for f in (rows, boxes))
        later = common.median_seconds(*calls, repeats=7)
        tables["cov"] = jobs.correlation(at[1])
        rival = race(tables, truth, max(error, LEAST_ERROR)) if racing else ()
        common.print_row(str(n), first, *later, error, *rival)


if __name__ == "__main__":
    main()
