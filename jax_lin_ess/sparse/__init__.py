"""Independent variables and sparse precisions, under bounds, sparse rows and equalities."""

from jax_lin_ess.sparse import derivatives, field, prepare, prepare_field, problem, sweeps

# They register their versions of the functions that differ from `Dense`'s.
__all__ = ["derivatives", "field", "prepare", "prepare_field", "problem", "sweeps"]
