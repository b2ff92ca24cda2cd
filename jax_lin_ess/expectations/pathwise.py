"""A tangent for each draw, so that any continuous loss of the draws gets the right gradient.

The score's share, `Cov(f, score)`, has to become `E[grad f . tangent]`. Let `K` be exact HMC for
a time `tau`, and `h = score + K score + K^2 score + ...`. Then `Cov(f, score) = E[f (h - K h)]`,
which, integrated along the trajectory, is `tau E[grad f . u h(z_t)]`, where `z_t` is reached from
the draw with velocity `u` after a time `t ~ U(0, tau)`. No derivative of the dynamics is taken.
"""

import functools

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import jit
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess._numerics.loops import scan
from jax_lin_ess._numerics.random import Keys, Stream, chain_keys, normal, raw_key, uniform
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.mcmc import hmc
from jax_lin_ess.prepare.perturbation import Tangent, effect_at, linearise
from jax_lin_ess.prepare.prepared import Dense, Prepared

TERMS = 6
WIDTHS = 3.0
"""Terms of `h`, and `tau` in standard deviations. An exponential tail is the slowest to forget."""

FEWEST_TO_CORRECT = 512
"""With fewer draws, the covariance that corrects the average tangent is the noisier of the two."""

NARROW, MAGNIFIED = 1e-3, 0.5
"""Coordinates of `z` under the first share of the widest are magnified, until together they have
the second. More would make their weights uneven."""

GROUP = 128
"""Draws flown together. Each group waits for its slowest trajectory."""


def _widened(dist: Dense) -> tuple[Region, jax.Array]:
    """The region with its narrow coordinates magnified, and by how much.

    A flat prior leaves a direction very narrow in `z` beside the others, and a trajectory that
    crossed those would never stop bouncing. Magnified, it gains a curvature, which weights undo.
    """
    region, directions = dist.region, dist.region.fitted.directions
    widths = norm(directions)
    widest = jnp.where(dist.support.nonzero, widths, 0).max()
    narrow = (widths < NARROW * widest).astype(widths.dtype)
    goal = MAGNIFIED * widest / jnp.maximum(narrow.sum(), 1) ** 0.5
    gain = jnp.maximum(narrow * goal / widths, 1)
    G = region.standard.G / gain
    length = jnp.where(dist.support.scale > 0, norm(G), 1)
    mixing = region.mixing._replace(
        densities=region.mixing.densities * length,
        width=jnp.hypot(region.mixing.width, MAGNIFIED * widest * narrow.max()),
    )
    widened = region._replace(
        centre=region.centre / gain,
        slack=region.slack / length,
        standard=region.standard._replace(G=G / length[:, None]),
        mixing=mixing,
    )
    return widened, gain


def _trajectories(dist: Dense, key: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
    """`tau u` for each draw, the ends of its segments from `u` and from `-u`, and their weights."""
    (region, gain), dtype = _widened(dist), y.dtype
    fly, (tau, share) = hmc.dynamics(region), hmc.duration(region, WIDTHS)

    def from_draws(given: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        y, key_data = given
        keys = Keys(key_data, jnp.arange(TERMS, dtype=jnp.uint32))
        velocities = normal(keys, y.shape[1], dtype, offset=1) * dist.support.nonzero
        first = keys.step[:, None] == 0
        times = jnp.where(first, uniform(keys, 1, dtype)[..., 0], 1) * jnp.where(share < 1, 0, tau)
        mirrored = jnp.where(first[..., None], -velocities, velocities)

        def segment(
            points: jax.Array, given: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            points, _ = fly(points, *given)
            return points, points

        both = jnp.concatenate([velocities, mirrored], 1), jnp.tile(times, 2)
        ends = scan(segment, jnp.concatenate([y, y]), both)[1]
        # Trajectories cut short would give a wrong number, so they give none.
        reach = jnp.where(share < 1, jnp.nan, tau * velocities[0])
        return reach, jnp.moveaxis(ends.reshape(TERMS, 2, *y.shape), 2, 0)

    count, size = len(y), min(len(y), GROUP)
    given = y * gain, chain_keys(raw_key(key), count, Stream.TRAJECTORIES)
    groups = [jnp.pad(a, [(0, -count % size), (0, 0)]).reshape(-1, size, a.shape[1]) for a in given]
    reach, ends = (a.reshape(-1, *a.shape[2:])[:count] for a in jax.lax.map(from_draws, groups))
    added = (ends**2 - (y * gain)[:, None, None] ** 2) @ (1 - gain**-2) / 2
    return reach / gain, ends / gain, jnp.exp(added)


def _with_exact_average(tangent: jax.Array, y: jax.Array, score: jax.Array) -> jax.Array:
    """Replace the average tangent by `Cov(z, score)`, which it equals but with less noise.

    Each half of the draws is corrected from the other, so that the correction adds no bias.
    """
    half = len(y) // 2

    def correction(part: slice) -> jax.Array:
        centred = y[part] - y[part].mean(0)
        return score[part] @ centred / (len(centred) - 1) - tangent[part].mean(0)

    in_first = (jnp.arange(len(y)) < half)[:, None].astype(y.dtype)
    first, second = correction(slice(half)), correction(slice(half, None))
    return tangent + in_first * second + (1 - in_first) * first


@functools.singledispatch
@jit
def draw_tangents(dist: Prepared, tangent: Tangent, key: jax.Array, draws: jax.Array) -> jax.Array:
    assert isinstance(dist, Dense)
    region, variation = dist.region, linearise(dist, tangent)
    W, offsets = region.standard.basis, (draws - region.reference).reshape(-1, draws.shape[-1])
    y, effect = offsets @ region.standard.inverse.T, effect_at(dist, variation, offsets)
    if region.num_constraints:
        reach, ends, weights = _trajectories(dist, key, y)
        scores = effect_at(dist, variation, ends.reshape(-1, y.shape[-1]) @ W.T).score
        scores = scores.reshape(weights.shape)
        # Uneven weights need a centred score.
        last = weights[:, -1]
        scores = (scores - (scores[:, -1] * last).sum() / last.sum()) * weights
        difference = scores.sum(1) @ jnp.array([0.5, -0.5], y.dtype)
        moves = reach * difference[:, None]
        if len(y) >= FEWEST_TO_CORRECT:
            moves = _with_exact_average(moves, y, effect.score)
    else:  # x = g + W z is then an exact reparameterisation
        moves = variation.at_reference(region.centre) + y @ variation.stretch
    velocity = effect.velocity(offsets)
    total = moves @ W.T if velocity is None else moves @ W.T + velocity
    return total.reshape(draws.shape) * jnp.where(jnp.isnan(draws), jnp.nan, 1).astype(W.dtype)
