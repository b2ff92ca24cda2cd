"""The multivariate normal under linear constraints, in JAX.

Describe `x ~ N(mean, cov)` with `A x + b >= 0` and `C x + d = 0` by `constrained_normal`. Pass the
result to `sample`, `moments`, `expectation` or `mode`.
"""

from jax_lin_ess.api.affine_reduction import Reduction, affine_reduction
from jax_lin_ess.api.averages import expectation, moments
from jax_lin_ess.api.distribution import ConstrainedNormal, constrained_normal
from jax_lin_ess.api.log_cdf import log_cdf
from jax_lin_ess.api.log_likelihood import log_likelihood
from jax_lin_ess.api.log_mass import log_mass
from jax_lin_ess.api.log_prob import log_prob
from jax_lin_ess.api.mode import mode
from jax_lin_ess.api.sample import sample
from jax_lin_ess.api.steps import gibbs, guided, hmc, lin_ess
from jax_lin_ess.errors import InfeasibleError, MixingWarning, Status
from jax_lin_ess.interop import export as _export
from jax_lin_ess.interop.arviz import to_arviz
from jax_lin_ess.interop.plot import plot
from jax_lin_ess.results import Estimate, Moments

__version__ = "0.3.0.dev0"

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
    "log_cdf",
    "log_likelihood",
    "log_mass",
    "log_prob",
    "mode",
    "moments",
    "plot",
    "sample",
    "to_arviz",
]

_export.name_pytrees()
