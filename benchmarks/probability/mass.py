"""`log_cdf` and `log_mass` beside SciPy and BoTorch on boxes, and the cost of gradients.

The boxes have a one-factor covariance, so that one-dimensional quadrature gives the truth.
"""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats

import jax_lin_ess as le
from benchmarks import common, problems

REPEATS, TARGET, PATIENCE = 8, 0.01, 1.0


def box(n):
    rng = np.random.default_rng(n)
    loading, lower = rng.uniform(0.3, 0.9, n) * rng.choice([-1, 1], n), rng.uniform(-2, 0, n)
    upper, rest = lower + rng.uniform(1.5, 4, n), np.sqrt(1 - loading**2)
    t = np.linspace(-6, 6, 6001)[:, None]
    high, low = (scipy.special.ndtr((edge - loading * t) / rest) for edge in (upper, lower))
    inner = np.log(np.maximum(high - low, 1e-300)).sum(1) + scipy.stats.norm.logpdf(t[:, 0])
    truth = scipy.special.logsumexp(inner) + np.log(t[1, 0] - t[0, 0])
    return np.outer(loading, loading) + np.diag(rest**2), lower, upper, truth


def ours(cov, lower, upper, effort, seed):
    dist = le.constrained_normal(0 * lower, cov, lower=lower, upper=upper)
    return float(le.log_mass(jax.random.key(seed), dist, effort).value)


def cdf(cov, lower, upper, effort, seed):
    key = np.array([0, seed], np.uint32)
    return float(le.log_cdf(upper, 0, cov, lower=lower, key=key, num_draws=effort).value)


def scipys(cov, lower, upper, effort, seed):
    theirs, options = (
        scipy.stats.multivariate_normal.cdf,
        {"maxpts": effort, "abseps": 0, "releps": 0},
    )
    if "rng" in inspect.signature(theirs).parameters:
        options["rng"] = np.random.default_rng(seed)
    with np.errstate(divide="ignore"):
        return np.log(theirs(upper, cov=cov, lower_limit=lower, **options))


def botorchs(cov, lower, upper, effort, seed):
    import torch
    from botorch.utils.probability import MVNXPB

    return float(MVNXPB(torch.tensor(cov), torch.tensor(np.c_[lower, upper])).solve())


def until_accurate(estimator, problem, repeats=REPEATS):
    """Time and root-mean-square error at the least effort that meets the target, or the last."""
    *arguments, truth = problem
    for effort in 128 * 4 ** np.arange(9):
        call = functools.partial(estimator, *arguments, int(effort))
        if estimator is not scipys:
            call(0)  # compiles or imports
        times, values = np.transpose(
            [common.seconds(functools.partial(call, s)) for s in range(repeats)]
        )
        took, error = np.median(times), np.sqrt(np.mean((values - truth) ** 2))
        if error < TARGET or took > PATIENCE or repeats == 1:
            break
    return took, error


def gradient_cost(problem, function):
    """Of the gradient in all arguments, as a multiple of the value. Both include preparation."""
    problem = {name: jnp.asarray(value) for name, value in problem.items()}

    def value(problem):
        return function(jax.random.key(0), le.constrained_normal(**problem))

    calls = [functools.partial(jax.jit(f), problem) for f in (value, jax.grad(value))]
    common.median_seconds(*calls, repeats=1)
    times = common.median_seconds(*calls, repeats=3)
    return times[1] / times[0]


def main():
    jax.config.update("jax_enable_x64", True)
    common.print_setting("scipy", "botorch")
    common.print_header("n", "`log_cdf`", "`log_mass`", "SciPy", "MVNXPB", "SciPy / `log_cdf`")
    for n in (5, 20, 100, 500):
        problem = box(n)
        results = [until_accurate(f, problem) for f in (cdf, ours, scipys)]
        results.append(until_accurate(botorchs, problem, 1))
        cells = [f"{common.figure(took)} ({error:.1%})" for took, error in results]
        bound = "" if results[2][1] < TARGET else "> "
        common.print_row(str(n), *cells, bound + common.figure(results[2][0] / results[0][0]))

    functions = {
        "expectation": lambda k, d: (
            le.expectation(k, d, lambda x: jnp.tanh(x).sum(), 200, num_chains=256).value
        ),
        "log_mass": lambda k, d: le.log_mass(k, d).value,
        "sample": lambda k, d: jnp.tanh(le.sample(k, d, 20, num_chains=64)).sum(),
    }
    print()
    common.print_header("Gradient / value", *functions)
    for name in ("far_tail",):
        problem = problems.SUITE[name]()
        common.print_row(name, *(gradient_cost(problem, f) for f in functions.values()))


if __name__ == "__main__":
    main()
