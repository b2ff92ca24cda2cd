"""The multivariate normal under linear constraints, in JAX.

Describe `x ~ N(mean, cov)` with `A x + b >= 0` and `C x + d = 0` by `constrained_normal`. Pass the
result to `sample`, `moments`, `expectation`, `mode`, `log_mass` or `log_prob`. For boxes and for
censored data, `log_cdf` and `log_likelihood` take the arrays directly.
"""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from jax_lin_ess.approximation.mode import mode
from jax_lin_ess.distribution import ConstrainedNormal, constrained_normal
from jax_lin_ess.errors import InfeasibleError, MixingWarning, Status
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.expectations.expectation import expectation
from jax_lin_ess.expectations.moments import Moments, moments
from jax_lin_ess.interop import serialisation as _serialisation
from jax_lin_ess.interop.arviz import to_arviz
from jax_lin_ess.interop.blackjax import gibbs, guided, hmc, lin_ess
from jax_lin_ess.interop.plot import plot
from jax_lin_ess.mcmc.sample import sample
from jax_lin_ess.prepare.affine_reduction import Reduction, affine_reduction

if _TYPE_CHECKING:
    from jax_lin_ess.probability.cdf import log_cdf
    from jax_lin_ess.probability.density import log_prob
    from jax_lin_ess.probability.likelihood import log_likelihood
    from jax_lin_ess.probability.mass import log_mass

__version__ = "0.2.0"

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

_serialisation.name_pytrees()
_serialisation.name_former_modules()


_ON_USE = {
    "log_cdf": "cdf",
    "log_likelihood": "likelihood",
    "log_mass": "mass",
    "log_prob": "density",
}
"""These modules of `probability` are loaded when first wanted, so draws do not wait for them."""


def __dir__() -> list[str]:
    return [*globals(), *_ON_USE]


if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "numpyro":  # imported on use, since it imports NumPyro
            return _importlib.import_module("jax_lin_ess.numpyro")
        if name in _ON_USE:
            return getattr(
                _importlib.import_module(f"{__name__}.probability.{_ON_USE[name]}"), name
            )
        raise AttributeError(f"module 'jax_lin_ess' has no attribute {name!r}")
