"""A standard normal on an interval: exact at any depth, and with derivatives of every order.

`truncated.py` is quicker, but changes its law at thresholds, which a derivative would not see.
The rules here save work. JAX drops them past the first order in a `scan`, so the formulas themselves
must have the right derivatives too.
Masses are relative to `exp(-nearest^2 / 2)`, in which `nearest` counts as a constant.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.numerics.arrays import epsilon, own_arithmetic
from jax_lin_ess.numerics.fusion import stage
from jax_lin_ess.numerics.special import LOG_ROOT_TWO_PI, depth_shortfall, log, scaled_tail
from jax_lin_ess.numerics.truncated import FAR

NO_DENSITY = 40
"""Standard deviations past `nearest` at which the density has underflowed in any float type."""

NODES, DROP = 16, 14
"""`moments` takes this many nodes, as far as the log density drops by this much: good to 1e-4."""

_Arrays: TypeAlias = tuple[jax.Array, ...]


class _Tails(NamedTuple):
    """Of the interval, mirrored if that puts its middle above zero."""

    mirrored: jax.Array
    near: jax.Array
    edge: jax.Array  # the smaller tail at the near end
    beyond: jax.Array  # the tail past the far end
    mass: jax.Array

    def log_mass(self) -> jax.Array:
        lost = self.edge + self.beyond
        slight = (self.near < 0) & (lost < epsilon(lost) ** 0.25)
        return jnp.where(slight, -lost * (1 + lost * (1 / 2 + lost / 3)), log(self.mass))


def nearest(low: jax.Array, high: jax.Array | float) -> jax.Array:
    return jax.lax.stop_gradient(jnp.minimum(jnp.maximum(low, 0), high))


def _drop(x: jax.Array, start: jax.Array) -> jax.Array:
    return (x - start) * (x + start) / 2


@jax.jit
def _tails(low: jax.Array, high: jax.Array) -> _Tails:
    mirrored = low + high < 0
    near = jnp.clip(jnp.where(mirrored, -high, low), -FAR, FAR)
    far, start = jnp.clip(jnp.where(mirrored, -low, high), -FAR, FAR), nearest(near, FAR)
    edge, beyond = (stage(jnp.exp(-_drop(x, start)) * scaled_tail(abs(x))) for x in (near, far))
    mass = jnp.maximum(jnp.where(near < 0, 1 - edge, edge) - beyond, 1 / FAR**2)
    return _Tails(mirrored, near, edge, beyond, mass)


def _drops_to_ends(low: jax.Array, high: jax.Array) -> _Arrays:
    start = nearest(low, high)
    reach = 2 * abs(start) + NO_DENSITY
    return tuple(_drop(jnp.where(abs(end) < reach, end, reach), start) for end in (low, high))


def _mass_tangent(drops: _Arrays, log_mass: jax.Array, tangents: _Arrays) -> jax.Array:
    at_low, at_high = (jnp.exp(-drop - log_mass - LOG_ROOT_TWO_PI) for drop in drops)
    return at_high * tangents[1] - at_low * tangents[0]


@jax.custom_jvp
def _relative_mass(low: jax.Array, high: jax.Array) -> jax.Array:
    return _tails(low, high).log_mass()


@_relative_mass.defjvp
@own_arithmetic
def _relative_mass_jvp(ends: _Arrays, tangents: _Arrays) -> tuple[jax.Array, jax.Array]:
    value = _relative_mass(*ends)
    return value, _mass_tangent(_drops_to_ends(*ends), value, tangents)


def log_between(low: jax.Array, high: jax.Array) -> jax.Array:
    """`log P(low <= Z <= high)`."""
    return _relative_mass(low, high) - nearest(low, high) ** 2 / 2


class Draw(NamedTuple):
    z: jax.Array
    drop: jax.Array  # (z^2 - nearest^2) / 2, without the cancellation
    relative_mass: jax.Array  # its logarithm

    def log_density(self) -> jax.Array:
        return -self.drop - self.relative_mass - LOG_ROOT_TWO_PI


@jax.custom_jvp
def draw_between(low: jax.Array, high: jax.Array, u: jax.Array) -> Draw:
    """The quantile `u`, which has no derivative."""
    tails = _tails(low, high)
    start = nearest(tails.near, FAR)
    above = tails.beyond + jnp.where(tails.mirrored, u, 1 - u) * tails.mass
    flipped = (tails.near < 0) & (above > 0.5)
    below = tails.edge + jnp.where(tails.mirrored, 1 - u, u) * tails.mass
    log_tail = stage(log(jnp.where(flipped, below, above)))
    s = jnp.sqrt(start**2 - 2 * log_tail)
    gap = depth_shortfall(s) / s
    z = jnp.where(flipped == tails.mirrored, s - gap, gap - s)
    return Draw(z, gap * (gap / 2 - s) - log_tail, tails.log_mass())


@draw_between.defjvp
@own_arithmetic
def _draw_between_jvp(primals: _Arrays, tangents: _Arrays) -> tuple[Draw, Draw]:
    (low, high, u), draw = primals, draw_between(*primals)
    drops = _drops_to_ends(low, high)
    by_low, by_high = (jnp.exp(draw.drop - drop) for drop in drops)
    d_z = (1 - u) * by_low * tangents[0] + u * by_high * tangents[1]
    return draw, Draw(d_z, draw.z * d_z, _mass_tangent(drops, draw.relative_mass, tangents))


def moments(low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and the variance, by quadrature, since the closed forms cancel."""
    nodes, weights = (a.astype(low.dtype) for a in np.polynomial.legendre.leggauss(NODES))
    start = nearest(low, high)
    reach = 2 * DROP / (jnp.sqrt(start**2 + 2 * DROP) + abs(start))
    first = jnp.where(low - start > -reach, low - start, -reach)
    last = jnp.where(high - start < reach, high - start, reach)
    middle, half = (first + last) / 2, jnp.maximum((last - first) / 2, epsilon(low) * reach)
    t = middle[..., None] + half[..., None] * nodes
    powers = weights[:, None] * np.vander(nodes, 3, increasing=True).astype(low.dtype)
    sums = jnp.exp(-t * (start[..., None] + t / 2)) @ powers
    mean, square = sums[..., 1] / sums[..., 0], sums[..., 2] / sums[..., 0]
    return start + middle + half * mean, half**2 * (square - mean**2)
