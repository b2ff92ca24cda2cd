"""What preparing a problem gives, and the last steps, which every route shares."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.feasibility.centre import Centre, find_centre
from jax_lin_ess.fitting.fit import fit_region, open_region
from jax_lin_ess.fitting.frame import Frame
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.numerics.arrays import Array, namespace, select
from jax_lin_ess.numerics.linalg import identity, matvec
from jax_lin_ess.problem.errors import Status
from jax_lin_ess.reduction.factor import Factor
from jax_lin_ess.reduction.standardise import Plane, orthonormal_basis


class Support(NamedTuple):
    """How the region came from the arguments: what derivatives and `with_mean` need."""

    live: Array  # (r,)
    rows: Array  # (m,), each face's row in `Problem.constraints`
    scale: Array  # (m,), which makes that row a unit face
    is_equality: Array  # (constraints,), given or hidden equalities
    gain: Array  # (n, constraints), the paper's E; zero for the other rows
    whitener: Array  # (width, n), a left inverse of the covariance's root
    singular: Array
    log_volume: Array  # of x per unit volume of z


class Geometry(NamedTuple):
    status: Array
    support: Support
    region: Region


def assemble(plane: Plane, factor: Factor, region: Region, **rows: Array) -> Geometry:
    xp, live = namespace(plane.g), plane.live
    _, triangle = orthonormal_basis(plane.W, live)
    log_volume = xp.log(abs(xp.diagonal(triangle, axis1=-2, axis2=-1))).sum(-1)
    support = Support(
        live, whitener=factor.inverse, singular=factor.singular, log_volume=log_volume, **rows
    )
    status = xp.where(live.any(-1), int(Status.OK), int(Status.POINT)).astype(np.int32)
    return Geometry(status, support, region)


def fit_from(
    plane: Plane, G: Array, k: Array, z: Array, centre: Centre | None = None
) -> tuple[Region, Array]:
    """The region, searched for from `z`, and whether its interior was found.

    `centre` is the result of that search, if it has been made.
    """
    xp, zero = namespace(k), 0 * plane.g[..., 0]
    frame = Frame(basis=plane.W, inverse=plane.V, faces=G, directions=identity(G), log_det=zero)
    if k.shape[-1] == 0:
        return open_region(frame, plane.g), zero == 0
    slack = matvec(G, z) + k
    centre = centre or find_centre(frame.directions, z, G, slack)
    found = (centre.error < 1) & (slack + matvec(G, centre.step) > 0).all(-1)
    # A search that diverged is swapped for an empty one, so that no NaN reaches LAPACK.
    eye = frame.directions
    empty = centre._replace(z=0 * z, step=0 * z, change=eye, directions=eye, faces=0 * G)
    centre, slack = select(found, (centre, slack), (empty, xp.ones_like(k)))
    return fit_region(frame, frame, plane.g + matvec(plane.W, z), slack, centre), found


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
    flat = [
        leaf.reshape(*batch, math.prod(leaf.shape[len(batch) :]))
        for leaf in jax.tree.leaves(watched)
    ]
    return (abs(xp.concatenate(flat, -1)) <= limits.max).all(-1) & (region.slack > limits.tiny).all(
        -1
    )
