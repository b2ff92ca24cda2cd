"""Gibbs sampling along axes that the approximation has whitened and aligned with the constraints.

The axes are those of `whitened` or of `edges`, whichever the fit forecasts to mix faster. The
prior's exact precision in that frame is `gibbs_precision`.

Along one axis the distribution is a normal on an interval. The update is an overrelaxed slice step
(Neal, 2003). The slice under a normal density has closed-form ends, so the step needs one square
root and no special function, and is exact in any tail.

The chains lie on the last axis of each array, so that every operation is a vector over chains.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._tuned.fusion import least, stage
from jax_lin_ess._tuned.polynomials import log
from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.mcmc.kernel import Kernel, Run, State, Steps, Target, scan_steps
from jax_lin_ess.mcmc.random import Keys, uniform
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import is_known

JITTER = 0.55
"""The greatest shift that is added to the mirror image, in widths of the slice. With less, means
would be more antithetic, but squared deviations would mix more slowly."""

LEAST_CURVATURE = 1e-24
"""A very wide prior has less along a short axis. This keeps the ends of a slice finite in
float32."""


def slice_step(
    down: jax.Array,
    up: jax.Array,
    slope: jax.Array,
    curvature: jax.Array,
    exponential: jax.Array,
    jitter: jax.Array,
) -> jax.Array:
    """A move `t` in `[-down, up]` that is reversible for `exp(-slope t - curvature t^2 / 2)`.

    The slice is where `slope t + curvature t^2 / 2` is less than the `exponential` variate. The
    current point is mirrored in the middle of the slice, shifted by `jitter` times its width, and
    reflected at its ends. `jitter` is symmetric about zero, so the way back is as likely.
    """
    # The two roots of the quadratic, in a form that subtracts no nearly equal numbers.
    steep = abs(slope) + jnp.sqrt(slope * slope + 2 * curvature * exponential)
    away_from_mode, toward_mode = 2 * exponential / steep, steep / curvature
    down = jnp.minimum(down, jnp.where(slope > 0, toward_mode, away_from_mode))
    up = jnp.minimum(up, jnp.where(slope > 0, away_from_mode, toward_mode))
    width = down + up
    # The mirror image is as far above the lower end as the current point is below the upper one.
    above_lower_end = abs(up + jitter * width)
    below_upper_end = abs(width - above_lower_end)
    return up - below_upper_end


class Axes(NamedTuple):
    """What the updates read. The *levels* are the values `G a` of the rows, and then the slopes of
    the negative log density along the axes."""

    to_levels: jax.Array  # (m + r, r), the matrix that gives the levels
    columns: jax.Array  # (r, m + r), its transpose
    limits: jax.Array  # (r, 3, m): the limit that each row meets downwards, upwards, and 1 / G
    curvature: jax.Array  # (r,)


def axes_of(frame: Frame, precision: jax.Array) -> Axes:
    G, to_levels = jnp.asarray(frame.G).T, jnp.concatenate([frame.G, precision])
    is_rising, is_zero = G > 0, abs(G) < jnp.finfo(G.dtype).tiny
    behind = jnp.where(is_zero, -np.inf, jnp.where(is_rising, frame.low, frame.high))
    ahead = jnp.where(is_zero, np.inf, jnp.where(is_rising, frame.high, frame.low))
    limits = jnp.stack([behind, ahead, 1 / jnp.where(is_zero, 1, G)], 1)
    return Axes(to_levels, to_levels.T, limits, jnp.maximum(jnp.diag(precision), LEAST_CURVATURE))


def sweep(
    frame: Frame, axes: Axes, backward: jax.Array | None, a: jax.Array, uniforms: jax.Array
) -> jax.Array:
    """Update each coordinate of `a`, of shape `(r, chains)`, in turn."""
    m, r = frame.G.shape
    noise = stage(jnp.stack([-log(uniforms[:r]), JITTER * (2 * uniforms[r:] - 1)], 1))

    def update(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        moves, levels = state
        j = i if backward is None else jnp.where(backward, r - 1 - i, i)
        behind, ahead, rate = stage(axes.limits[j])[..., None]
        values, slope = levels[:m], levels[m + j]
        # A point that rounding has left outside gets no room to go further out.
        down = jnp.maximum(least((values - behind) * rate), 0)
        up = jnp.maximum(least((ahead - values) * rate), 0)
        move = stage(slice_step(down, up, slope, axes.curvature[j], *noise[j]))
        return moves.at[j].set(move), levels + stage(axes.columns[j])[:, None] * move

    levels = jnp.pad(frame.gradient, (m, 0))[:, None] + axes.to_levels @ a
    return a + jax.lax.fori_loop(0, r, update, (jnp.zeros_like(a), levels))[0]


def _run(
    frame: Frame, axes: Axes, is_reversible: bool, state: State, keys: Keys, is_active: jax.Array
) -> Steps:
    def step(a: jax.Array, number: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        own = keys._replace(steps=number[None])
        backward = None
        if is_reversible:
            backward = uniform(own, 1, a.dtype, first=2 * len(a)).reshape(()) < 0.5
        uniforms = uniform(own, 2 * len(a), a.dtype, chains_last=True)[0]
        new = sweep(frame, axes, backward, a, uniforms)
        return new, new.T, (new != a).any(0)

    a, path, moved = scan_steps(step, state.position.T, keys.steps, is_active)
    return Steps(State(a.T), path, moved)


def bind(target: Target, is_reversible: bool = False) -> Run:
    """With `is_reversible`, there is one chain, and a fair coin chooses each sweep's direction.

    A sweep is a product `K_1 ... K_r` of reversible updates, so its time reversal is `K_r ... K_1`.
    The average of the two is its own time reversal. A fixed order mixes faster.
    """
    assert target.fit
    axes = axes_of(target.frame, jnp.asarray(target.fit.gibbs_precision))
    return functools.partial(_run, target.frame, axes, is_reversible)


def _frame(dist: Prepared) -> Frame:
    assert dist.fit
    if is_known(dist.fit.gibbs_uses_edges):
        return dist.fit.edges if dist.fit.gibbs_uses_edges else dist.fit.whitened
    return dist.fit.gibbs_frame()


GIBBS = Kernel("gibbs", _frame, bind, tile=512)
REVERSIBLE_GIBBS = GIBBS._replace(bind=functools.partial(bind, is_reversible=True))
