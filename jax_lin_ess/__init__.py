"""The multivariate normal under linear constraints, in JAX."""

from jax_lin_ess.distribution import ConstrainedNormal, constrained_normal
from jax_lin_ess.errors import InfeasibleError, MixingWarning, Status
from jax_lin_ess.estimates.density import log_prob
from jax_lin_ess.estimates.expectation import Estimate, Moments, expectation, moments
from jax_lin_ess.estimates.mass import log_mass
from jax_lin_ess.geometry.reduction import Reduction, affine_reduction
from jax_lin_ess.sampling import sample
from jax_lin_ess.steps import gibbs, guided, hmc, lin_ess

__all__ = [
    "ConstrainedNormal",
    "Estimate",
    "InfeasibleError",
    "MixingWarning",
    "Moments",
    "Reduction",
    "Status",
    "affine_reduction",
    "constrained_normal",
    "expectation",
    "gibbs",
    "guided",
    "hmc",
    "lin_ess",
    "log_mass",
    "log_prob",
    "moments",
    "sample",
]
