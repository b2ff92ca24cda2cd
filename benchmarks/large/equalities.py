"""Equalities on sparse problems: a lattice beside SciPy's `splu`, totals under bounds, and a
disease map beside the usual NumPyro model. Each run is a fresh process, in float64."""

import functools
import sys

import numpy as np
import scipy.sparse.linalg

from benchmarks import common, problems

DRAWS = 100
WARMUP, KEPT = 1000, 1000


fresh = functools.partial(common.fresh, JAX_ENABLE_X64="1")


def exact(k):
    import jax

    import jax_lin_ess as le

    Q, key = problems.lattice(k), jax.random.key(0)
    set_up, dist = common.seconds(
        lambda: le.constrained_normal(np.zeros(k * k), precision=Q, C=np.ones(k * k))
    )
    return (
        set_up,
        common.seconds(lambda: le.sample(key, dist, DRAWS // 4))[0],
        common.peak_megabytes(),
    )


def splu(k):
    """At its defaults, with one variable pinned, and all right-hand sides in one call."""
    Q = problems.lattice(k)[1:, 1:].tocsc()
    noise = np.asfortranarray(np.random.default_rng(0).standard_normal((k * k - 1, DRAWS)))
    return common.seconds(lambda: scipy.sparse.linalg.splu(Q).solve(noise))[0]


TOTALS = {
    "Shares of one total": lambda n: dict(cov=1e8, C=np.ones(n), d=-n),
    "Simplices of five": lambda n: dict(
        cov=1, C=scipy.sparse.kron(scipy.sparse.eye_array(n // 5), np.ones(5)), d=-1
    ),
    "Positive field with a total": lambda n: dict(
        precision=problems.lattice(int(n**0.5)), C=np.ones(n), d=-n
    ),
}


def totals(name, n):
    import jax

    import jax_lin_ess as le

    given, key = TOTALS[name](n), jax.random.key(0)
    set_up, dist = common.seconds(lambda: le.constrained_normal(np.zeros(n), lower=0, **given))
    (took,) = common.median_seconds(lambda: le.sample(key, dist, 2, thin=10, warmup=0), repeats=3)
    return set_up, took / 20, common.peak_megabytes()


def disease(ours, centred, seed):
    """Seconds in all; the effective size, least over the parameters and their squared deviations;
    and the posterior mean of the scale, the intercept and one area, with their errors."""
    import arviz
    import jax
    import numpyro
    from jax.experimental.sparse import BCOO
    from numpyro import distributions

    from benchmarks.ess import judge
    from jax_lin_ess.numpyro import ConstrainedNormal

    pairs, expected, counts = problems.disease_map()
    n = len(counts)
    Q = BCOO.from_scipy_sparse(problems.laplacian(n, *pairs.T))

    def field(scale):
        if ours:
            return numpyro.sample("x", ConstrainedNormal(0, precision=Q / scale**2, C=np.ones(n)))
        x = numpyro.sample(
            "x", distributions.ImproperUniform(distributions.constraints.real, (), (n,))
        )
        squares = ((x[pairs[:, 0]] - x[pairs[:, 1]]) ** 2).sum()
        numpyro.factor("differences", -squares / (2 * scale**2) - (n - 1) * jax.numpy.log(scale))
        numpyro.factor("zero sum", distributions.Normal(0, 0.001 * n).log_prob(x.sum()))
        return x

    def model():
        level = numpyro.sample("level", distributions.Normal(0, 5))
        scale = numpyro.sample("scale", distributions.HalfNormal(1))
        risk = numpyro.deterministic("risk", field(scale) if centred else scale * field(1.0))
        rate = expected * jax.numpy.exp(level + risk)
        numpyro.sample("counts", distributions.Poisson(rate), obs=counts)

    def run():
        options = dict(num_warmup=WARMUP, num_samples=KEPT, progress_bar=False)
        mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **options)
        mcmc.run(jax.random.key(seed))
        return mcmc.get_samples()

    took, found = common.seconds(run)
    draws = np.c_[found["scale"], found["level"], found["risk"]]
    summary = [(x.mean(), float(arviz.mcse(x))) for x in draws.T[:3]]
    return took, judge(draws[None])[0], summary


def main(parts):
    common.print_setting("scipy", "numpyro")
    if "lattice" in parts:
        columns = "Set-up (s)", "100 draws (s)", "Peak memory (MB)", "splu and 100 solves (s)"
        common.print_header("Variables", *columns, "Ratio of times")
        for k in (100, 178, 316):
            runs = np.median([[*fresh(exact, k), fresh(splu, k)] for _ in range(3)], 0)
            common.print_row(k * k, *runs, runs[:2].sum() / runs[3])
    if "totals" in parts:
        print()
        columns = "Set-up (s)", "A sweep of four chains (s)", "Peak memory (MB)"
        common.print_header("Problem", "Variables", *columns)
        for name in TOTALS:
            for n in (10_000, 102_400):
                common.print_row(name, n, *fresh(totals, name, n))
    if "map" in parts:
        print()
        columns = "Seconds", "Effective samples/s", "Scale", "Intercept", "First area"
        common.print_header("Field", "Model", *columns)
        for centred in (True, False):
            for ours in (True, False):
                took, size, summary = fresh(disease, ours, centred, 0)
                names = "Centred" if centred else "Non-centred", "ours" if ours else "by hand"
                common.print_row(
                    *names, took, size / took, *(f"{m:.4f} ± {e:.4f}" for m, e in summary)
                )


if __name__ == "__main__":
    main(sys.argv[1:] or ["lattice", "totals", "map"])
