"""What people do with the library inside a model: a jitted loss and its gradient.

Each job runs in a fresh process, in float64 and with no persistent cache. The first call
traces and compiles.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jax_lin_ess as le
from benchmarks import common, problems

KEY = np.zeros(2, np.uint32)

PROCESSES, TURNS = 3, 5
"""A time is the median over so many processes, and over so many later calls in each."""


def correlation(loads):
    return jnp.outer(loads, loads) + jnp.diag(1 - loads**2)


def _choices(rng, rows, outcomes):
    X, B, loads = (
        rng.standard_normal((rows, 3)),
        0.6 * rng.standard_normal((3, outcomes)),
        rng.uniform(0.3, 0.85, outcomes),
    )
    yes = X @ B + rng.multivariate_normal(np.zeros(outcomes), correlation(loads), rows) > 0
    return X, yes, (B, loads)


def probit(rng, rows=600, outcomes=6):
    """A multivariate probit likelihood."""
    X, yes, truth = _choices(rng, rows, outcomes)
    lower, upper = np.where(yes, 0, -np.inf), np.where(yes, np.inf, 0)

    def loss(parameters, key=KEY):
        B, loads = parameters
        return le.log_cdf(upper, X @ B, correlation(loads), lower=lower, key=key).value.sum()

    return loss, truth


def three_outcomes(rng):
    """The same in three dimensions, where quadrature is used."""
    return probit(rng, 1000, 3)


def truncated_fit(rng):
    """The likelihood of data that were only kept inside a box."""
    x = rng.uniform(-0.5, 2.5, (1000, 4))

    def loss(t, key=KEY):
        dist = le.constrained_normal(
            t[:4], jnp.diag(jnp.exp(t[4:8])) + t[8] ** 2, lower=-0.5, upper=2.5
        )
        return le.log_prob(dist, x, key=key).mean()

    return loss, np.r_[np.zeros(8), 0.5]


def polytope_mass(rng):
    """The probability of a region with more faces than dimensions, as its mean moves."""
    dist = le.constrained_normal(**problems.random_polytope(8, 14, seed=rng.integers(1000)))
    return lambda mean, key=KEY: le.log_mass(key, dist.with_mean(mean), 4000).value, np.zeros(8)


def _layer(rng, n=8, batch=256):
    """A network's output layer: shares that add up to one, the first three in order."""
    order = np.eye(2, n) - np.eye(2, n, 1)
    inside = np.arange(n, 0, -1) / (n * (n + 1) / 2)
    shares = -np.sort(-rng.dirichlet(np.ones(n), batch))

    def make(mean, log_variance):
        return le.constrained_normal(
            mean, jnp.exp(log_variance), A=order, C=np.ones(n), d=-1, lower=0, start=inside
        )

    return (
        make,
        shares,
        (shares + 0.05 * rng.standard_normal((batch, n)), np.full((batch, n), -4.0)),
    )


def layer_density(rng):
    """Maximum likelihood through that layer."""
    make, shares, outputs = _layer(rng)

    def one(key, x, *outputs):
        dist = make(*outputs)
        return le.log_prob(dist, x, log_mass=le.log_mass(key, dist, 512))

    return lambda outputs, key=KEY: jax.vmap(one)(
        jax.random.split(key, len(shares)), shares, *outputs
    ).mean(), outputs


def layer_draws(rng):
    """A loss on draws from that layer."""
    make, shares, outputs = _layer(rng)

    def one(key, x, *outputs):
        return ((le.sample(key, make(*outputs), 4) - x) ** 2).sum(-1).mean()

    return lambda outputs, key=KEY: jax.vmap(one)(
        jax.random.split(key, len(shares)), shares, *outputs
    ).mean(), outputs


def monotone_evidence(rng, knots=60):
    """The part of a rising, bounded Gaussian process's evidence that the constraints add."""
    t, seen = np.linspace(0, 1, knots), np.linspace(3, knots - 4, 12).astype(int)
    y = 1 / (1 + np.exp(-10 * (t[seen] - 0.5))) + 0.03 * rng.standard_normal(12)
    region = dict(A=np.diff(np.eye(knots), axis=0), lower=0, upper=1, start=0.05 + 0.9 * t)

    def loss(log_length, key=KEY):
        r = np.sqrt(3) * abs(t[:, None] - t) / jnp.exp(log_length)
        prior = 0.25 * (1 + r) * jnp.exp(-r)
        gain = jnp.linalg.solve(prior[np.ix_(seen, seen)] + 0.03**2 * np.eye(12), prior[seen]).T
        after = le.constrained_normal(0.5 + gain @ (y - 0.5), prior - gain @ prior[seen], **region)
        before = le.constrained_normal(np.full(knots, 0.5), prior, **region)
        return le.log_mass(key, after, 4000).value - le.log_mass(key, before, 4000).value

    return loss, np.log(0.4)


JOBS = {
    job.__name__: job
    for job in (
        probit,
        three_outcomes,
        truncated_fit,
        polytope_mass,
        layer_density,
        monotone_evidence,
        layer_draws,
    )
}


def _job(name):
    jax.config.update("jax_enable_x64", True)
    return JOBS[name](np.random.default_rng(0))


def _compiled(function, at):
    return common.seconds(lambda: jax.jit(function).lower(at).compile())


def measure(name):
    """Seconds for the first call and for a later one, and the fused kernels."""
    loss, at = _job(name)
    wait, program = _compiled(jax.value_and_grad(loss), at)
    call = functools.partial(program, at)
    first, later = wait + common.seconds(call)[0], common.median_seconds(call, repeats=TURNS)[0]
    return first, later, program.as_text().count(" fusion(")


def hessian():
    loss, at = _job("probit")
    return _compiled(jax.hessian(loss), at)[0]


def main(names):
    common.print_setting()
    common.print_header("Job", "First call (s)", "Later calls (s)", "Kernels")
    for name in names:
        runs = [common.fresh(measure, name) for _ in range(PROCESSES)]
        common.print_row(name, *np.median(runs, 0))
    if "probit" in names:
        print(f"\nThe probit's Hessian compiles in {common.fresh(hessian):.0f} s.")


if __name__ == "__main__":
    main(sys.argv[1:] or list(JOBS))
