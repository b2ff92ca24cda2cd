"""A sparse precision under equalities alone, as a batch: it needs no dense matrix anywhere.

The bijection is the orthogonal projection onto the plane, which is the conditional mean of a
standard normal. As elsewhere, the directions off the plane get a standard normal density.
"""

import dataclasses

import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, namespace, shared
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess.numpyro import bijection
from jax_lin_ess.numpyro.batch import COVARIANCES, Batch, Fields, padded
from jax_lin_ess.prepare.arguments import Named, Numbers, as_array, check_entries, is_sparse
from jax_lin_ess.prepare.routes import around
from jax_lin_ess.sparse.entries import shape_of
from jax_lin_ess.sparse.field import Field
from jax_lin_ess.sparse.prepare_field import conditional_mean, prepare_field, standard_normal_on


def read_fields(mean: Numbers, named: Named, key_data: Array, dtype: np.dtype) -> Batch | None:
    """None unless the arguments make a `Field`, and only the mean has batch axes."""
    mean, given = as_array("mean", mean), {k: v for k, v in named.items() if v is not None}
    ranks = {name: len(shape_of(name, value)) for name, value in given.items()}
    if any(rank > 1 + (name in ("C", *COVARIANCES)) for name, rank in ranks.items()):
        return None
    n = mean.shape[-1] if mean.ndim else 1
    if n == 1 and is_sparse(given.get("precision")):
        n = shape_of("precision", given["precision"])[0]
    covariance = {name: named.get(name) for name in COVARIANCES}
    if not n or not (field := prepare_field(shared(np.zeros(n)), covariance, named, dtype)):
        return None
    check_entries({"mean": mean})
    mean, rank = namespace(mean).broadcast_to(mean, (*mean.shape[:-1], n)), max(mean.ndim - 1, 0)
    problem, key_data, fields = padded(
        (field.problem, key_data, Fields(field, standard_normal_on(field))), rank
    )
    return Batch(dataclasses.replace(problem, mean=mean.astype(dtype)), None, key_data, fields)


def field_of(member: Batch) -> Field:
    assert member.fields
    field = around(member.fields.centred, member.problem.mean)
    assert isinstance(field, Field)
    return field


@bijection.forward.register
@jit
def _forward(plane: Field, u: Array) -> tuple[Array, Array]:
    x = conditional_mean(plane.kriging, plane.C, u, plane.problem.d, 1.0)[0]
    spare, count = u - x + plane.reference, plane.num_variables - plane.rank
    return plane.problem.clip(x), -spare @ spare / 2 - count * LOG_ROOT_TWO_PI


@bijection.inverse.register
def _inverse(plane: Field, x: Array) -> Array:
    return x - plane.reference
