"""A tangent for each draw, which gives the mean of a continuous `f` the right gradient.

A loss that couples the draws gets it too, as far as they are independent.

`variation.py` gives `d E[f] = E[grad f . velocity] + Cov(f, score)`. A loss sees only the draws, so
the covariance has to become a velocity too.

Where the distribution is normal with covariance `S`, and the score is `h' x + x' H x / 2`, that
velocity is `S (h + H x / 2)`, by Stein's lemma. This is the usual reparameterisation. `x` is
measured from the normal's mean, and the origin lies there: always in the free part, and altogether
if there are no inequalities.

Under inequalities, let `K` be exact HMC for a time `tau`, and
`u = score + K score + K^2 score + ...`, so that `score = u - K u` up to a constant. Integrating
along the trajectory gives

    Cov(f, score) = tau E[grad f . v u(z_t)],

where `z_t` is reached from the draw with the velocity `v` after a time `t`, uniform on `(0, tau)`.
The series is cut after a few terms, which biases the gradient a little toward zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.expectations.rules import not_differentiable
from jax_lin_ess.expectations.variation import Change, effect, split
from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.linalg import eigh
from jax_lin_ess.mcmc import hmc
from jax_lin_ess.mcmc.random import Keys, chain_keys, normal, uniform
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled

TERMS = 6
WIDTHS = 3.0
"""The terms of `u`, and `tau` in standard deviations. An exponential tail forgets most slowly."""

FEWEST_TO_CORRECT = 512
"""With fewer draws, the covariance that corrects the average tangent is the noisier of the two."""

NARROW = 1e-3
WIDENED = 0.5
"""An axis is narrow if its standard deviation is less than `NARROW` times the greatest. The narrow
axes together get `WIDENED` times the greatest. More would make the weights uneven."""

DRAWS_TOGETHER = 128
"""They all wait for the trajectory that bounces most."""


class _Space(NamedTuple):
    """Where the trajectories run."""

    frame: Frame
    added_precision: jax.Array  # (r,), which with the prior's own makes the identity
    greatest_sd: jax.Array


def _space(dist: Prepared) -> _Space:
    """The principal axes of the approximation, in standard deviations of the prior.

    A flat prior leaves some axes far narrower than the others, and a trajectory that crossed the
    wide ones would never stop bouncing. So along those the coordinates `a` are stretched, and HMC
    still takes them for standard normal. Its target is then
    `q = p exp(-sum of added_precision a^2 / 2)`, for the true density `p`. A point of a trajectory
    is weighted by `p / q` there, over `p / q` at its start.
    """
    assert dist.fit
    whitened, greatest_sd = dist.fit.whitened, jnp.asarray(dist.fit.greatest_sd)
    # The variances along the axes, as shares of the greatest. Padding counts as wide.
    relative = (
        jnp.where(dist.standard.is_padding, 1, 1 / greatest_sd)[:, None] * whitened.directions
    )
    variances, axes = eigh(relative.T @ relative)
    is_narrow = variances < NARROW**2
    num_narrow = is_narrow.sum().astype(variances.dtype)
    widened = jnp.where(is_narrow, WIDENED**2 / jnp.maximum(num_narrow, 1), variances)

    # A trajectory must cross the widened axes too, so their variance is added to the greatest.
    scale = greatest_sd * jnp.sqrt(widened)
    return _Space(
        frame=whitened.changed(axes / scale, axes.T * scale[:, None]),
        added_precision=jnp.where(is_narrow, 1 - variances / widened, 0),
        greatest_sd=greatest_sd * jnp.sqrt(1 + WIDENED**2 * jnp.minimum(num_narrow, 1)),
    )


def _trajectories(
    dist: Prepared, space: _Space, key: jax.Array, a: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """From each draw, fly with a velocity `v` and with `-v`, and go on with fresh velocities.

    Returns `tau v`, and the ends of the segments, of shape `(draws, TERMS, 2, r)`.
    """
    assert dist.fit
    billiard = hmc.Billiard.of(space.frame)
    tau = jnp.minimum(WIDTHS * space.greatest_sd, jnp.pi / 2)  # at most a quarter of the period
    bounces = tau * hmc.bounce_rate(space.frame, dist.fit)
    # A shorter time would give a wrong number, so a region that needs one gives NaN.
    is_affordable = bounces <= hmc.MOST_EXPECTED_BOUNCES

    def from_draws(given: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        a, keys = given[0], Keys(given[1], jnp.arange(TERMS, dtype=np.uint32))
        velocities = normal(keys, a.shape[1], a.dtype, first=1)
        shares = jnp.ones((TERMS, len(a)), a.dtype).at[0].set(uniform(keys, 1, a.dtype)[0, :, 0])
        times = jnp.tile(shares * jnp.where(is_affordable, tau, 0), 2)
        both = jnp.concatenate([velocities, velocities.at[0].multiply(-1)], 1)

        def segment(
            points: jax.Array, noise: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            points, _ = billiard.fly(points, *noise, hmc.bounce_limit(bounces))
            return points, points

        ends = jax.lax.scan(segment, jnp.concatenate([a, a]), (both, times))[1]
        tau_v = jnp.where(is_affordable, tau * velocities[0], np.nan)
        return tau_v, jnp.moveaxis(ends.reshape(TERMS, 2, *a.shape), 2, 0)

    count, size = len(a), min(len(a), DRAWS_TOGETHER)
    keys = chain_keys(key, count, purpose=1)
    padded = (jnp.pad(each, [(0, -count % size), (0, 0)]) for each in (a, keys))
    in_parts = tuple(each.reshape(-1, size, each.shape[1]) for each in padded)
    results = jax.lax.map(from_draws, in_parts)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], results)


def _with_corrected_average(moves: jax.Array, a: jax.Array, score: Array) -> jax.Array:
    """Replace the average of the `moves` by `Cov(a, score)`, which it equals but with less noise.

    Each half of the draws is corrected from the other half, so that no draw is used twice.
    """
    half = len(a) // 2

    def correction(part: slice) -> jax.Array:
        centred = a[part] - a[part].mean(0)
        return score[part] @ centred / (len(centred) - 1) - moves[part].mean(0)

    is_first = (jnp.arange(len(a)) < half)[:, None]
    return moves + jnp.where(is_first, correction(slice(half, None)), correction(slice(half)))


def _constrained_velocity(
    dist: Prepared, change: Change, key: jax.Array, sampled: Array
) -> jax.Array:
    space = _space(dist)
    basis, a = space.frame.basis, jnp.asarray(dist.standard.coordinates(space.frame, sampled))
    tau_v, ends = _trajectories(dist, space, key, a)
    weights = jnp.exp((ends**2 - a[:, None, None] ** 2) @ space.added_precision / 2)
    scores = effect(dist, change, jax.lax.collapse(ends, 0, 3) @ basis.T, None).score
    scores = scores.reshape(weights.shape)

    # The weights differ between the two flights, so a constant in the score would add noise.
    mean_score = (scores[:, -1] * weights[:, -1]).sum() / weights[:, -1].sum()
    u = ((scores - mean_score) * weights).sum(1)
    moves = tau_v * ((u[:, 0] - u[:, 1]) / 2)[:, None]
    if len(a) >= FEWEST_TO_CORRECT:
        moves = _with_corrected_average(moves, a, effect(dist, change, sampled, None).score)
    return moves @ basis.T


def times_free_covariance(dist: Prepared, forces: Array) -> Array:
    """The covariance of the free part, applied to each row of `forces`."""
    return dist.standard.free_part(dist.root.colour(dist.root.rows_in_y(forces)))


@compiled()
def _tangents(dist: Prepared, change: Change, key: jax.Array, draws: jax.Array) -> jax.Array:
    offsets = jax.lax.collapse(draws, 0, 2) - dist.point
    sampled, free = split(dist, offsets)
    W = dist.standard.frame.basis

    def total_score(sampled: Array, free: Array | None) -> Array:
        return effect(dist, change, sampled, free).score.sum()

    # For a quadratic score, its gradient at half a point is `h + H x / 2`.
    if dist.fit is None:
        total = jax.grad(total_score)(sampled / 2, None) @ W @ W.T
    else:
        total = _constrained_velocity(dist, change, key, sampled)
    if free is not None:  # given the sampled part, the free part is a normal
        total = total + times_free_covariance(dist, jax.grad(total_score, 1)(sampled, free / 2))
    if (velocity := effect(dist, change, sampled, free).velocity(sampled)) is not None:
        total = total + velocity
    return total.reshape(draws.shape) * jnp.where(jnp.isnan(draws), np.nan, 1).astype(draws.dtype)


@jax.custom_jvp
def with_tangents(dist: Prepared, key: jax.Array, draws: jax.Array) -> jax.Array:
    """Give `draws`, of shape `(chains, draws, n)`, derivatives in the arguments of `dist`."""
    return not_differentiable(draws, dist.problem)


def _with_tangents_jvp(
    primals: tuple[Prepared, jax.Array, jax.Array], tangents: tuple[Prepared, jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    dist, key, draws = primals
    draws = not_differentiable(draws, dist.problem)
    return draws, _tangents(dist, Change.of(dist, tangents[0].problem), key, draws)


with_tangents.defjvp(_with_tangents_jvp, symbolic_zeros=True)
