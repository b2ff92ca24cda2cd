"""A checksum of a problem's arrays, which shows whether they were changed after preparation.

An optimiser that maps over the leaves of a model would update the arrays, which carry the gradient,
and leave what was prepared from them as it was. The draws would then silently be those of the old
problem. It does not touch integers, so the checksum stays.
"""

import math

import jax
import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.problem import Problem
from jax_lin_ess.prepare.tracing import compiled, is_known, without_tangents

TINY = 1e-30
"""Smaller numbers count as zero, since devices differ in how they round toward it."""


def _checksum(problem: Problem) -> Array:
    """A sum of the entries' bits with odd multipliers, for each member of a batch.

    The entries are taken as float32, so that a distribution may be cast to that. A change below
    its rounding is not seen. The shift keeps two changes of sign from cancelling.
    """
    xp, batch = namespace(problem), problem.mean.shape[:-1]
    leaves = jax.tree.leaves(problem)
    flat = [leaf.reshape(*batch, math.prod(leaf.shape[len(batch) :])) for leaf in leaves]
    values = xp.concatenate(flat, -1, dtype=np.float32)
    bits = xp.where(abs(values) > TINY, values, 0).view(np.uint32)
    odd = xp.arange(1, 2 * bits.shape[-1], 2, dtype=np.uint32) * np.uint32(0x9E3779B1)
    return ((bits ^ (bits >> 16)) * odd).sum(-1, np.uint32)


_checksum_on_device = compiled()(_checksum)


def checksum(problem: Problem) -> Array:
    problem = without_tangents(problem)
    if not is_known(problem):
        return _checksum_on_device(problem)
    with np.errstate(over="ignore"):
        return _checksum(jax.tree.map(np.asarray, problem))
