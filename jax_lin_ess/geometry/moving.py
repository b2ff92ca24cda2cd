"""Carry a region over to another mean, without factorising anything."""

import jax
import jax.numpy as jnp

from jax_lin_ess.geometry.inputs import Problem
from jax_lin_ess.geometry.prepare import Support
from jax_lin_ess.geometry.region import Region
from jax_lin_ess.numerics.backend import Array, epsilon, reciprocal


def follow_mean(
    problem: Problem, support: Support, region: Region, mean: Array, rigid: bool
) -> tuple[Region, Array]:
    """The region around `mean`, and whether it could be followed there.

    With a regular covariance the region stays where it is, and only the normal slides over it.
    With a singular one the support moves too, and takes the anchor along.
    """
    delta, frame = mean - problem.mean, region.standard
    slide = frame.inverse @ delta
    region = region._replace(centre=region.centre - slide)
    if rigid:
        return region, jnp.array(True)

    rows, _ = problem.constraints()
    drift = delta - support.gain @ (rows @ delta) - frame.basis @ slide
    noise = (
        16 * epsilon(delta) * (abs(delta) + abs(frame.basis) @ (abs(frame.inverse) @ abs(delta)))
    )
    drifts = support.singular & (abs(drift) > noise).any()
    drift = jnp.where(drifts, drift, 0)
    # Faces that closed on each other may have come apart.
    followed = ~(drifts & support.pinned[len(problem.d) :].any())
    region = region._replace(anchor=region.anchor + drift)
    if not region.slack.size:
        return region, followed

    # Relaxation: step onto the old slack of the face that has lost most of it.
    frame, wanted = region.whitened, region.slack
    moved = wanted + support.scale * (rows @ drift)[support.rows]

    def relax(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, a = carry
        slack = moved + frame.faces @ a
        worst = jnp.argmin(slack / wanted)
        normal, goal = frame.faces[worst], wanted[worst] * 0.97**count
        return count + 1, a + (goal - slack[worst]) * reciprocal(normal @ normal) * normal

    def unfinished(carry: tuple[Array, Array]) -> Array:
        count, a = carry
        return (count < 300) & (moved + frame.faces @ a < 0.1 * 0.97**count * wanted).any()

    _, a = jax.lax.while_loop(unfinished, relax, (jnp.zeros((), mean.dtype), 0 * region.centre))
    region = region._replace(
        anchor=region.anchor + frame.basis @ a,
        centre=region.centre + frame.directions @ a,
        slack=moved + frame.faces @ a,
    )
    return region, followed & (region.slack > 0).all()
