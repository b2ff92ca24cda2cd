"""Independent variables and sparse precisions, under bounds and sparse rows."""

from jax_lin_ess.sparse import derivatives, prepare, problem, sweeps

__all__ = ["derivatives", "prepare", "problem", "sweeps"]  # they register the versions for `Sparse`
