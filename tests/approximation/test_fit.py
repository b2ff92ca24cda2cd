import numpy as np
import pytest
from scipy import stats

import jax_lin_ess as le
from benchmarks import problems
from tests.support import REFERENCE, assert_moments, named


@pytest.fixture
def untempered(monkeypatch):
    monkeypatch.setattr("jax_lin_ess.approximation.proposal.KEPT_CURVATURE", (1, 1))


@pytest.mark.parametrize("name", ["paper_both", "far_tail"])
@pytest.mark.usefixtures("untempered")
def test_the_approximation_is_close_to_the_target(name):
    from jax_lin_ess.distribution import unwrap

    region, reference = unwrap(le.constrained_normal(**named(name))).region, REFERENCE[name]
    mean = region.reference + region.whitened.basis @ region.proposal.mean
    assert (abs(mean - np.array(reference["mean"])) < 0.1 * np.array(reference["sd"])).all()
    np.testing.assert_allclose(np.linalg.norm(region.whitened.basis, axis=1), reference["sd"], 0.15)


@pytest.mark.parametrize("bound", [-1, 0, 3, 40])
@pytest.mark.usefixtures("untempered")
def test_one_constraint_is_matched_to_the_accuracy_asked_for(bound):
    from jax_lin_ess.approximation.propagation import ACCURACY
    from jax_lin_ess.distribution import unwrap

    region, truth = (
        unwrap(le.constrained_normal(0, 1, lower=bound)).region,
        stats.truncnorm(bound, np.inf),
    )
    sd = abs(region.whitened.basis.item())
    mean = (region.reference + region.whitened.basis @ region.proposal.mean).item()
    assert abs(mean - truth.mean()) / sd + abs(truth.var() / sd**2 - 1) <= ACCURACY


@pytest.mark.parametrize(("n", "rho"), [(100, 0.5), (300, 0.8)])
def test_the_small_errors_of_many_constraints_do_not_add_up(n, rho):
    """Given the common factor the variables are independent, which gives their mean."""
    from jax_lin_ess.distribution import unwrap

    factor, own = rho**0.5 * np.linspace(-2, 8, 2001), (1 - rho) ** 0.5
    weights = stats.norm.pdf(factor, scale=rho**0.5) * stats.norm.cdf(factor / own) ** n
    means = stats.truncnorm(-factor / own, np.inf, factor, own).mean()
    truth = np.average(means, weights=weights)
    spread = np.average((means - truth) ** 2, weights=weights) ** 0.5
    region = unwrap(le.constrained_normal(**problems.orthant(n, rho))).region
    fitted = (region.reference + region.whitened.basis @ region.proposal.mean).mean()
    assert abs(fitted - truth) < 0.15 * spread


def test_every_map_describes_the_same_points_and_constraints():
    from jax_lin_ess.distribution import unwrap

    region = unwrap(le.constrained_normal(**named("simplex"))).region
    a = np.random.default_rng(0).standard_normal(len(region.centre))
    for frame in (region.whitened, region.axes):
        z = frame.directions @ a
        np.testing.assert_allclose(frame.basis @ a, region.standard.basis @ z, atol=1e-9)
        np.testing.assert_allclose(frame.G @ a, region.standard.G @ z, atol=1e-9)
        np.testing.assert_allclose(frame.inverse @ frame.basis @ a, a, atol=1e-9)
        assert frame.log_det == pytest.approx(np.linalg.slogdet(frame.directions)[1])


@pytest.mark.parametrize("name", ["simplex", "ecoli_core"])
def test_the_set_up_of_a_large_problem_gives_the_same_distribution(name, key, monkeypatch):
    monkeypatch.setattr("jax_lin_ess._numerics.linalg.LARGE", 2)
    x = le.sample(key, le.constrained_normal(**named(name)), 300, num_chains=64, method="gibbs")
    assert_moments(x, *(REFERENCE[name][part] for part in ("mean", "sd", "mean_error")))


def test_a_start_is_inside_its_bounds_after_rounding():
    dist = le.constrained_normal(**named("ecoli_core") | {"A": None, "b": None} | flux_bounds())
    assert np.isfinite(le.gibbs(dist).init(dist.start).position).all()


def flux_bounds():
    lower, upper = np.split(named("ecoli_core")["b"], 2)
    return {"lower": -lower, "upper": upper}
