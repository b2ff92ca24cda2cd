import functools
import re

import arviz
import jax
import numpy as np
import pytest
from scipy import linalg

import jax_lin_ess as le
from benchmarks import problems
from tests.support import assert_mean, named, quick_and_slow


def least_size(x):
    x = np.asarray(x, float)
    varies = np.flatnonzero(x.std((0, 1)) > 1e-9 * abs(x).max())
    return min(float(arviz.ess(x[..., i])) for i in varies)


@pytest.mark.filterwarnings("ignore::jax_lin_ess.MixingWarning")
@pytest.mark.parametrize(
    "case",
    quick_and_slow(
        [("paper_both", "gibbs", 4, 1000), ("paper_inequalities", "lin_ess", 4, 4001)],
        [
            ("probit", "guided", 4, 1000),
            ("simplex", "lin_ess", 4, 1000),
            ("monotone_gp", "gibbs", 1, 3000),
            ("ecoli_core", "gibbs", 1500, 30),
            ("far_tail", "lin_ess", 64, 200),
        ],
    ),
)
def test_the_effective_size_is_near_arviz(case, key):
    name, method, chains, draws = case
    dist = le.constrained_normal(**named(name))
    x, info = le.sample(key, dist, draws, num_chains=chains, method=method, return_info=True)
    assert 0.5 < info.ess / least_size(x) < 2


@pytest.mark.parametrize("name", quick_and_slow(["paper_inequalities"], problems.SUITE))
def test_automatic_thinning_leaves_half_the_draws_effective(name, key):
    dist = le.constrained_normal(**named(name))
    x, info = le.sample(key, dist, 1000, thin="auto", return_info=True)
    assert min(info.ess, least_size(x)) > 2000


@pytest.mark.slow
def test_automatic_thinning_of_a_slow_kernel_under_jit(key):
    def run(dist):
        return le.sample(key, dist, 500, method="lin_ess", thin="auto", return_info=True)

    x, info = jax.jit(run)(le.constrained_normal(**named("paper_inequalities")))
    assert min(info.ess, least_size(x)) > 1000


WITH_LONG_TAILS = {
    "flux": problems.ecoli_core,
    "uniform flux": lambda: problems.ecoli_core() | dict(cov=None, precision=0),
    "simplex": functools.partial(problems.simplex, 30, seed=7),
    "uniform simplex": lambda: dict(mean=np.zeros(20), precision=0, lower=0, C=np.ones(20), d=-1),
}


@pytest.mark.parametrize("name", quick_and_slow(["uniform simplex"], WITH_LONG_TAILS))
def test_no_point_of_the_target_would_hold_a_guided_chain(name, key):
    """A chain stays for about as many steps as its weight is times the mean. Guided draws would
    seldom show those points, so they come from Gibbs."""
    from jax_lin_ess._numerics.arrays import on_host
    from jax_lin_ess.approximation.proposal import propose
    from jax_lin_ess.distribution import unwrap

    dist = le.constrained_normal(**WITH_LONG_TAILS[name]())
    region = on_host(unwrap(dist).region)
    x = le.sample(key, dist, 100, num_chains=256, method="gibbs", thin=3).reshape(25_600, -1)
    points = (np.asarray(x) - region.reference[None]) @ region.whitened.inverse.T
    uniforms = np.random.default_rng(0).uniform(size=(region.width, 4000))
    usual = propose(region.proposal, uniforms)[1]
    found = propose(region.proposal, (points - region.proposal.mean[None]).T, given=True)[1]
    assert np.exp(found.max() - usual.max()) / np.exp(usual - usual.max()).mean() < 30


def cornered():
    """Uniform fluxes, beside enough crowded constraints that guided draws are of no use."""
    flux, crowd = WITH_LONG_TAILS["uniform flux"](), problems.random_polytope(12, 60)
    rows, C = linalg.block_diag(flux["A"], crowd["A"]), np.pad(flux["C"], [(0, 0), (0, 12)])
    b = np.r_[flux["b"], crowd["b"]]
    return le.constrained_normal(np.zeros(107), precision=0, A=rows, b=b, C=C)


@pytest.mark.slow
def test_the_warm_up_is_measured_where_the_forecast_is_too_hopeful(key):
    from jax_lin_ess.distribution import unwrap, unwrap_for
    from jax_lin_ess.mcmc.pilot import measured

    dist = cornered()
    x, info = le.sample(key, dist, 20_000, method="gibbs", return_info=True)
    time, mixing = 80_000 / info.ess, unwrap_for(measured, dist).region.mixing
    assert unwrap(dist).region.mixing.gibbs_time < time / 2 < mixing.gibbs_time < 4 * time

    def under_jit(key):
        return le.sample(key, fresh, 5, method="gibbs")

    fresh, mesh = cornered(), jax.make_mesh((1,), ("all",))
    run = jax.shard_map(under_jit, mesh=mesh, in_specs=jax.P(), out_specs=jax.P())
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jax.jit(run)(key), x[:, :5], atol=1e-3)


@pytest.mark.slow
def test_the_first_draw_is_usable_where_the_forecast_cannot_be_measured(key):
    def first(dist, **options):
        return le.sample(key, dist, 1, num_chains=2048, method="gibbs", **options)

    dist = cornered()
    x, late = np.asarray(jax.jit(first)(dist)), np.asarray(first(dist, warmup=2000))
    for power in (1, 2):
        assert_mean((x - late.mean(0)) ** power - (late - late.mean(0)) ** power, 0)


@pytest.mark.parametrize("options", [dict(thin=3), dict(warmup=5), dict(thin="auto")])
@pytest.mark.parametrize("n", [3, 33])
def test_asking_for_the_info_changes_no_draw(n, options, key):
    run = functools.partial(le.sample, key, le.constrained_normal(np.zeros(n), 1, lower=0), 8)
    np.testing.assert_allclose(run(**options), run(**options, return_info=True)[0])


def test_the_warning_names_a_thinning_that_does(key):
    dist = le.constrained_normal(**named("paper_inequalities"))
    with pytest.warns(le.MixingWarning) as caught:
        le.sample(key, dist, 100, method="lin_ess")
    thin = int(re.search(r"`thin` to about (\d+)", str(caught[0].message))[1])
    assert least_size(le.sample(key, dist, 100, method="lin_ess", thin=thin)) > 100
    with pytest.raises(ValueError, match='`thin` must be a positive integer or "auto"'):
        le.sample(key, dist, 100, thin="much")


@pytest.mark.parametrize(("thin", "least"), [(2, 1000), ("auto", 2000)])
def test_overrelaxation_is_not_periodic_on_a_symmetric_axis(thin, least, key):
    dist = le.constrained_normal([0, 0], [1, 1e4], lower=[-9, -1], upper=[9, 1])
    assert least_size(le.sample(key, dist, 1000, method="gibbs", thin=thin)) > least
