"""Carry a region over to another mean, without factorising anything."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import (
    FEW_ROUNDINGS,
    Array,
    epsilon,
    jit,
    namespace,
    reciprocal,
    shared,
)
from jax_lin_ess._numerics.loops import while_loop
from jax_lin_ess._numerics.tracing import cast, fetched_if_small, or_numpy, without_tangents
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.errors import Status
from jax_lin_ess.prepare.membership import meets_constraints, point_error
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.prepare.reduction import UNREACHABLE

MOST_RELAXATIONS, EASING, ENOUGH = 300, 0.97, 0.1
"""The reference point is brought back inside until each constraint has `ENOUGH` of its old slack.
That goal is eased at each step, since the region may have shrunk."""

LOST = 0.05
"""The error in the centre, in standard deviations, past which a move has failed."""


class _Moved(NamedTuple):
    status: Array
    reference: Array
    centre: Array
    slack: Array
    displacement: Array


def _follow(dist: Dense, delta: jax.Array, slide: jax.Array) -> tuple[Region, jax.Array]:
    """The region on a singular support that has moved, and whether it could be followed there."""
    problem, support, region, affine = dist.problem, dist.support, dist.region, dist.region.standard
    rows, _ = problem.constraints()
    drift = delta - support.gain @ (rows @ delta) - affine.basis @ slide
    noise = (
        FEW_ROUNDINGS
        * epsilon(delta)
        * (abs(delta) + abs(affine.basis) @ (abs(affine.inverse) @ abs(delta)))
    )
    drifts = support.singular & (abs(drift) > noise).any()
    drift = jnp.where(drifts, drift, 0)
    # Constraints that closed on each other may have come apart.
    followed = ~(drifts & support.is_equality[len(problem.d) :].any())
    region = region._replace(reference=region.reference + drift, centre=region.centre - slide)
    if not region.num_constraints:
        return region, followed

    # Relaxation: step onto the old slack of the constraint that has lost most of it.
    affine, wanted = region.whitened, region.slack
    moved = wanted + support.scale * (rows @ drift)[support.rows]

    def relax(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count, a = carry
        slack = moved + affine.G @ a
        worst = jnp.argmin(slack / wanted)
        normal, goal = affine.G[worst], wanted[worst] * EASING**count
        return count + 1, a + (goal - slack[worst]) * reciprocal(normal @ normal) * normal

    def unfinished(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
        count, a = carry
        return (count < MOST_RELAXATIONS) & (
            moved + affine.G @ a < ENOUGH * EASING**count * wanted
        ).any()

    _, a = while_loop(unfinished, relax, (jnp.zeros((), delta.dtype), 0 * region.centre))
    region = region._replace(
        reference=region.reference + affine.basis @ a,
        centre=region.centre + affine.directions @ a,
        slack=moved + affine.G @ a,
    )
    return region, followed & (region.slack > 0).all()


@or_numpy
@jit
def _move(dist: Dense, mean: Array) -> _Moved:
    """With a regular covariance the region stays where it is, and only the normal slides over it.
    With a singular one the support moves too, and takes the reference point along."""
    xp, region, status = namespace(mean), dist.region, dist.status
    delta = mean - dist.problem.mean
    slide = region.standard.inverse @ delta
    if dist.full_rank:
        region = region._replace(centre=region.centre - slide)
    else:
        region, followed = _follow(dist, delta, slide)
        followed = (
            followed
            & meets_constraints(dist, region.reference[None], point_error(mean, mean.dtype))[0]
        )
        status = dist.unless(followed, Status.FAILED).status
    # A long way back leaves nothing of the centre, and constraints out of the old reach were
    # dropped.
    far = abs(slide).max(initial=0)
    lost = (epsilon(mean) * far > LOST) & (abs(region.centre).max(initial=0) < LOST * far)
    if len(dist.support.is_equality) > len(dist.problem.d):
        lost = lost | (far > UNREACHABLE / 2)
    status = xp.where(lost & (status <= int(Status.POINT)), np.int32(Status.FAILED), status)
    status = xp.where(xp.isfinite(mean).all(), status, np.int32(Status.INVALID))
    across = abs(region.standard.G @ slide).max(initial=0)
    return _Moved(status, region.reference, region.centre, region.slack, dist.displacement + across)


def move_mean(dist: Dense, mean: jax.Array) -> Dense:
    given = without_tangents((dist, mean))
    given = fetched_if_small(mean.size**2, given) if dist.full_rank else given
    moved, stale = cast((_move(*given), shared(np.array(True))), dist.dtype)
    return dataclasses.replace(
        dist,
        status=moved.status,
        start=moved.reference,
        problem=dataclasses.replace(dist.problem, mean=mean),
        region=dist.region._replace(
            reference=moved.reference, centre=moved.centre, slack=moved.slack
        ),
        needs_refit=stale,
        displacement=moved.displacement,
    )
