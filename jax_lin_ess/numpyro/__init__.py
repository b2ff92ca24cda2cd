"""The constrained normal as a NumPyro distribution. Importing this module imports NumPyro."""

from jax_lin_ess.numpyro.distribution import ConstrainedNormal

__all__ = ["ConstrainedNormal"]
