"""A standard normal on an interval: exact at any depth, and with derivatives of every order.

`truncated.py` is quicker, but changes its law at thresholds, which a derivative would not see.
The rules here save work. JAX drops them past the first order in a `scan`, so the formulas
themselves must have the right derivatives too.
Masses are relative to `exp(-nearest^2 / 2)`, in which `nearest` counts as a constant.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace, own_arithmetic
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI, depth_shortfall, log, scaled_tail
from jax_lin_ess._numerics.tracing import both_backends, without_tangents
from jax_lin_ess._numerics.truncated import FAR

NO_DENSITY = 40
"""Standard deviations past `nearest` at which the density has underflowed in any float type."""

NODES, DROP = 16, 14
"""`moments` takes this many nodes, as far as the log density drops by this much: good to 1e-4."""

_Arrays: TypeAlias = tuple[Array, ...]


class _Tails(NamedTuple):
    """Of the interval, mirrored if that puts its middle above zero."""

    mirrored: Array
    near: Array
    edge: Array  # the smaller tail at the near end
    beyond: Array  # the tail past the far end
    mass: Array

    def log_mass(self) -> Array:
        lost = self.edge + self.beyond
        slight = (self.near < 0) & (lost < epsilon(lost) ** 0.25)
        return namespace(self.mass).where(
            slight, -lost * (1 + lost * (1 / 2 + lost / 3)), log(self.mass)
        )


def nearest(low: Array, high: Array | float) -> Array:
    xp = namespace(low)
    return without_tangents(xp.minimum(xp.maximum(low, 0), high))


def _drop(x: Array, start: Array) -> Array:
    return (x - start) * (x + start) / 2


@both_backends
@jax.jit
def _tails(low: Array, high: Array) -> _Tails:
    xp = namespace(low)
    mirrored = low + high < 0
    near = xp.clip(xp.where(mirrored, -high, low), -FAR, FAR)
    far, start = xp.clip(xp.where(mirrored, -low, high), -FAR, FAR), nearest(near, FAR)
    edge, beyond = (stage(xp.exp(-_drop(x, start)) * scaled_tail(abs(x))) for x in (near, far))
    mass = xp.maximum(xp.where(near < 0, 1 - edge, edge) - beyond, 1 / FAR**2)
    return _Tails(mirrored, near, edge, beyond, mass)


def _drops_to_ends(low: Array, high: Array) -> _Arrays:
    start = nearest(low, high)
    reach = 2 * abs(start) + NO_DENSITY
    return tuple(_drop(jnp.where(abs(end) < reach, end, reach), start) for end in (low, high))


def _mass_tangent(drops: _Arrays, log_mass: Array, tangents: _Arrays) -> Array:
    at_low, at_high = (jnp.exp(-drop - log_mass - LOG_ROOT_TWO_PI) for drop in drops)
    return at_high * tangents[1] - at_low * tangents[0]


@jax.custom_jvp
def _relative_mass(low: Array, high: Array) -> Array:
    return _tails(low, high).log_mass()


@_relative_mass.defjvp
@own_arithmetic
def _relative_mass_jvp(ends: _Arrays, tangents: _Arrays) -> tuple[Array, Array]:
    value = _relative_mass(*ends)
    return value, _mass_tangent(_drops_to_ends(*ends), value, tangents)


def log_between(low: Array, high: Array) -> Array:
    """`log P(low <= Z <= high)`."""
    return both_backends(_relative_mass)(low, high) - nearest(low, high) ** 2 / 2


class Draw(NamedTuple):
    z: Array
    drop: Array  # (z^2 - nearest^2) / 2, without the cancellation
    relative_mass: Array  # its logarithm

    def log_density(self) -> Array:
        return -self.drop - self.relative_mass - LOG_ROOT_TWO_PI


@jax.custom_jvp
def _draw(low: Array, high: Array, u: Array) -> Draw:
    xp = namespace(low)
    tails = _tails(low, high)
    start = nearest(tails.near, FAR)
    above = tails.beyond + xp.where(tails.mirrored, u, 1 - u) * tails.mass
    flipped = (tails.near < 0) & (above > 0.5)
    below = tails.edge + xp.where(tails.mirrored, 1 - u, u) * tails.mass
    log_tail = stage(log(xp.where(flipped, below, above)))
    s = xp.sqrt(start**2 - 2 * log_tail)
    gap = depth_shortfall(s) / s
    z = xp.where(flipped == tails.mirrored, s - gap, gap - s)
    return Draw(z, gap * (gap / 2 - s) - log_tail, tails.log_mass())


@_draw.defjvp
@own_arithmetic
def _draw_jvp(primals: _Arrays, tangents: _Arrays) -> tuple[Draw, Draw]:
    (low, high, u), draw = primals, _draw(*primals)
    drops = _drops_to_ends(low, high)
    by_low, by_high = (jnp.exp(draw.drop - drop) for drop in drops)
    d_z = (1 - u) * by_low * tangents[0] + u * by_high * tangents[1]
    return draw, Draw(d_z, draw.z * d_z, _mass_tangent(drops, draw.relative_mass, tangents))


draw_between = both_backends(_draw)
"""The quantile `u`, which has no derivative, of the normal between `low` and `high`."""


def offset_moments(start: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The mean and the variance, by quadrature, since the closed forms cancel.

    The ends and the mean are measured from `start`, the `nearest` point.
    """
    xp = namespace(low)
    nodes, powers = (a.astype(low.dtype) for a in _rule())
    reach = 2 * DROP / (xp.sqrt(start**2 + 2 * DROP) + abs(start))
    first, last = xp.where(low > -reach, low, -reach), xp.where(high < reach, high, reach)
    middle, half = (first + last) / 2, xp.maximum((last - first) / 2, epsilon(low) * reach)
    t = middle[..., None] + half[..., None] * nodes
    sums = xp.exp(-t * (start[..., None] + t / 2)) @ powers
    mean, square = sums[..., 1] / sums[..., 0], sums[..., 2] / sums[..., 0]
    return middle + half * mean, half**2 * (square - mean**2)


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    return nodes, weights[:, None] * np.vander(nodes, 3, increasing=True)


def moments(low: Array, high: Array) -> tuple[Array, Array]:
    start = nearest(low, high)
    mean, variance = offset_moments(start, low - start, high - start)
    return start + mean, variance
