"""Carry a region over to another mean, without factorising anything."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.distribution.geometry import Support
from jax_lin_ess.distribution.membership import ROUNDINGS, satisfies
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.numerics.arrays import epsilon, full_precision, reciprocal
from jax_lin_ess.problem.arguments import Problem
from jax_lin_ess.problem.errors import Status

MOST_RELAXATIONS, EASING, ENOUGH = 300, 0.97, 0.1
"""The anchor is brought back inside until each face has `ENOUGH` of its old slack. That goal is
eased at each step, since the region may have shrunk."""


def _follow(
    problem: Problem, support: Support, region: Region, mean: jax.Array, full_rank: bool
) -> tuple[Region, jax.Array]:
    """The region around `mean`, and whether it could be followed there.

    With a regular covariance the region stays where it is, and only the normal slides over it.
    With a singular one the support moves too, and takes the anchor along.
    """
    delta, frame = mean - problem.mean, region.standard
    slide = frame.inverse @ delta
    region = region._replace(centre=region.centre - slide)
    if full_rank:
        return region, jnp.array(True)

    rows, _ = problem.constraints()
    drift = delta - support.gain @ (rows @ delta) - frame.basis @ slide
    noise = (
        16 * epsilon(delta) * (abs(delta) + abs(frame.basis) @ (abs(frame.inverse) @ abs(delta)))
    )
    drifts = support.singular & (abs(drift) > noise).any()
    drift = jnp.where(drifts, drift, 0)
    # Faces that closed on each other may have come apart.
    followed = ~(drifts & support.is_equality[len(problem.d) :].any())
    region = region._replace(anchor=region.anchor + drift)
    if not region.num_faces:
        return region, followed

    # Relaxation: step onto the old slack of the face that has lost most of it.
    frame, wanted = region.whitened, region.slack
    moved = wanted + support.scale * (rows @ drift)[support.rows]

    def relax(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count, a = carry
        slack = moved + frame.faces @ a
        worst = jnp.argmin(slack / wanted)
        normal, goal = frame.faces[worst], wanted[worst] * EASING**count
        return count + 1, a + (goal - slack[worst]) * reciprocal(normal @ normal) * normal

    def unfinished(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
        count, a = carry
        return (count < MOST_RELAXATIONS) & (
            moved + frame.faces @ a < ENOUGH * EASING**count * wanted
        ).any()

    _, a = jax.lax.while_loop(unfinished, relax, (jnp.zeros((), mean.dtype), 0 * region.centre))
    region = region._replace(
        anchor=region.anchor + frame.basis @ a,
        centre=region.centre + frame.directions @ a,
        slack=moved + frame.faces @ a,
    )
    return region, followed & (region.slack > 0).all()


@jax.jit
@full_precision
def move_mean(dist: Prepared, mean: jax.Array) -> Prepared:
    dist, mean = jax.lax.stop_gradient((dist, mean))
    region, followed = _follow(dist.problem, dist.support, dist.region, mean, dist.full_rank)
    if not dist.full_rank:
        followed = followed & satisfies(dist, region.anchor, ROUNDINGS * epsilon(mean))
    status = jnp.where(dist.ok & ~followed, np.int32(Status.FAILED), dist.status)
    status = jnp.where(jnp.isfinite(mean).all(), status, np.int32(Status.INVALID))
    return dataclasses.replace(
        dist, status=status, start=region.anchor, region=region, needs_refit=True
    )
