"""Notice that a distribution's arguments were changed behind its back.

An optimiser that maps over a model's leaves would update the arguments, which carry the gradient,
and leave the geometry that was prepared from them as it was. It does not touch integers, so a
checksum of the arguments tells.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess.numerics.arrays import Array, namespace
from jax_lin_ess.numerics.tracing import fetched, is_concrete, without_tangents
from jax_lin_ess.problem.arguments import Problem

TINY = 1e-30
"""Smaller numbers count as zero, since devices differ in how they round toward it."""


def _checksum(arrays: list[Array], batch: tuple[int, ...]) -> Array:
    """Of the values as float32, so that a distribution may be cast to that."""
    xp, sizes = namespace(arrays[0]), [math.prod(a.shape[len(batch) :]) for a in arrays]
    flat = [array.reshape(*batch, size) for array, size in zip(arrays, sizes, strict=True)]
    values = xp.concatenate(flat, -1, dtype=np.float32)
    bits = xp.where(abs(values) > TINY, values, 0).view(np.uint32)
    odd = xp.arange(1, 2 * sum(sizes), 2, dtype=np.uint32) * np.uint32(0x9E3779B1)
    return ((bits ^ (bits >> 16)) * xp.broadcast_to(odd, bits.shape)).sum(-1, np.uint32)


_checksum_on_device = jax.jit(_checksum, static_argnums=1)


def checksum(arrays: list[jax.Array], batch: tuple[int, ...] = ()) -> Array:
    arrays = without_tangents(arrays)
    if is_concrete(arrays):
        with np.errstate(over="ignore"):
            return _checksum(fetched(arrays), batch)
    return _checksum_on_device(arrays, batch)


class Fingerprint(NamedTuple):
    """In two parts, so that a new mean costs one pass over the mean alone."""

    mean: Array
    rest: Array


def fingerprint(problem: Problem, batch: tuple[int, ...] = ()) -> Fingerprint:
    mean, *rest = jax.tree.leaves(problem)
    return Fingerprint(checksum([mean], batch), checksum(rest, batch))
