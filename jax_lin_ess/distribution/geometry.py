"""What preparing a problem gives, and the last steps, which every route shares."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.fitting.region import Region
from jax_lin_ess.numerics.arrays import Array, namespace
from jax_lin_ess.problem.errors import Status
from jax_lin_ess.reduction.factor import Factor
from jax_lin_ess.reduction.standardise import log_volume


class Support(NamedTuple):
    """How the region came from the arguments: what derivatives and `with_mean` need."""

    live: Array  # (r,)
    rows: Array  # (m,), each face's row in `Problem.constraints`
    scale: Array  # (m,), which makes that row a unit face
    is_equality: Array  # (constraints,), given or hidden equalities
    gain: Array  # (n, constraints), the paper's E; zero for the other rows
    whitener: Array  # (width, n), a left inverse of the covariance's root
    singular: Array  # the covariance is
    intrinsic: Array  # the precision is
    log_volume: Array  # of x per unit volume of z


class Geometry(NamedTuple):
    status: Array
    support: Support
    region: Region


def assemble(live: Array, factor: Factor, region: Region, **rows: Array) -> Geometry:
    support = Support(
        live=live,
        whitener=factor.inverse,
        singular=factor.singular,
        intrinsic=factor.intrinsic,
        log_volume=log_volume(region.standard.basis, live),
        **rows,
    )
    status = namespace(live).where(live.any(-1), int(Status.OK), int(Status.POINT))
    return Geometry(status.astype(np.int32), support, region)


def per_problem(tree: object, ndim: int, test: Callable[[Array], Array]) -> Array:
    """Whether `test` holds for every entry of each problem, given `ndim` batch axes."""
    leaves = jax.tree.leaves(tree)
    results = (test(leaf).all(tuple(range(ndim, leaf.ndim))) for leaf in leaves)
    return functools.reduce(lambda a, b: a & b, results)


def is_sound(region: Region, dtype: DTypeLike) -> Array:
    """Whether the anchor is inside and `dtype` can hold every number."""
    xp, limits, batch = namespace(region.slack), jnp.finfo(dtype), region.anchor.shape[:-1]
    # In `dtype` itself an overflow spreads, and to look at every array would keep XLA from
    # dropping those that a program does not use.
    watched = region if xp is np else (region.anchor, region.whitened, region.proposal.log_peak)
    fits = per_problem(watched, len(batch), lambda leaf: abs(leaf) <= limits.max)
    return fits & (region.slack > limits.tiny).all(-1)
