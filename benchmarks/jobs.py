"""What people do with the library inside a model: a jitted loss and its gradient.

Each job runs in a fresh process, in float64 and with no persistent cache, on this checkout and on
the last release. The first call traces and compiles.
"""

import functools
import statistics
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import stats

import jax_lin_ess as le
from benchmarks import common, problems, release, small_ghk

KEY = np.zeros(2, np.uint32)

PROCESSES, TURNS = 3, 5
"""A time is the median over so many processes, and over so many later calls in each."""

KEYS = 16
"""Over which the noise of a gradient is measured."""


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


def probit_by_small_ghk(rng, rows=600, outcomes=6, draws=256):
    X, yes, truth = _choices(rng, rows, outcomes)
    points = stats.qmc.Sobol(outcomes, seed=1).random(draws).T
    uniforms = rng.uniform(size=(rows, outcomes, 1))

    def loss(parameters, key=KEY):
        B, loads = parameters
        shifts = uniforms if key is KEY else jax.random.uniform(key, uniforms.shape)

        def one(yes, mean, shift):
            low, high = jnp.where(yes, 0, -30) - mean, jnp.where(yes, 30, 0) - mean
            return small_ghk.log_box(low, high, correlation(loads), (points + shift) % 1)

        return jax.vmap(one)(yes, X @ B, shifts).sum()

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
        probit_by_small_ghk,
    )
}


def _job(name):
    jax.config.update("jax_enable_x64", True)
    return JOBS[name](np.random.default_rng(0))


def _compiled(function, at):
    return common.seconds(lambda: jax.jit(function).lower(at).compile())


def measure(name):
    """Seconds for the first call, the fused kernels, and then seconds for each later call."""
    loss, at = _job(name)
    wait, program = _compiled(jax.value_and_grad(loss), at)
    call = functools.partial(program, at)
    yield wait + common.seconds(call)[0]
    yield program.as_text().count(" fusion(")
    for _ in range(TURNS):
        yield common.seconds(call)[0]


def noise(name):
    """The root-mean-square length of the gradient's departure from its mean over keys."""
    loss, at = _job(name)
    gradient, keys = jax.jit(jax.grad(loss)), jax.random.split(KEY, KEYS)
    found = np.array([ravel_pytree(gradient(at, key))[0] for key in keys])
    return float(found.var(0, ddof=1).sum() ** 0.5)


def compiling(name, derivative):
    loss, at = _job(name)
    return _compiled(getattr(jax, derivative)(loss), at)[0]


def in_turns(trees, name):
    both = (release.turns(tree, __spec__.name, "measure", name) for tree in trees)
    return list(zip(*both, strict=True))


def main(names):
    common.print_setting()
    columns = "First call", "Kernels", "Later calls", "Gradient's noise"
    common.print_header("Job", *(label for column in columns for label in (column, "Release")))
    gains = []
    with release.trees() as trees:
        for name in names:
            runs = np.array([in_turns(trees, name) for _ in range(PROCESSES)])
            first, kernels = np.median(runs[:, :2], 0)
            noises = (release.call(tree, __spec__.name, "noise", name) for tree in trees)
            common.print_row(name, *first, *kernels, *np.median(runs[:, 2:], (0, 1)), *noises)
            gains += [first[1] / first[0]] if name in list(JOBS)[:6] else []
    if gains:
        gain = statistics.geometric_mean(gains)
        print(f"\nFirst calls of the first six: {gain:.2f} times as fast")
    if "probit" in names:
        hessian, gradient = (
            release.call(release.ROOT, __spec__.name, "compiling", "probit", derivative)
            for derivative in ("hessian", "value_and_grad")
        )
        print(
            f"The probit's Hessian compiles in {hessian / gradient:.1f} times its gradient's time"
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(JOBS))
