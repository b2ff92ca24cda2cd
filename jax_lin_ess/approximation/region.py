"""A fitted problem: all that a kernel knows of the distribution.

Every position is an offset from a reference point in the bulk, so that float32 resolves thin
regions and far tails.
"""

import math
from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import FEW_ROUNDINGS, Array, epsilon, namespace, reciprocal
from jax_lin_ess._numerics.linalg import identity
from jax_lin_ess.approximation.proposal import Proposal
from jax_lin_ess.approximation.tilt import Tilt

INWARD, MOST_GAUGE = 0.999, 1.01
"""A start on the boundary, where a chain could stick, is pulled in to the first gauge. One past the
second is outside by more than rounding, and stays outside."""

ONE_THREAD = 2**17
"""NumPy's BLAS does a product of twice so many terms alone. After a larger one its other threads
spin, and take the cores from the chains."""


class AffineMap(NamedTuple):
    """From coordinates `a` to the variables, to the slacks, and to the standard normal `z`."""

    basis: Array  # (n, r): x = reference + basis @ a
    inverse: Array  # (r, n): a = inverse @ (x - reference)
    G: Array  # (m, r): slack = slack at the reference point + G @ a
    directions: Array  # (r, r): z = centre + directions @ a
    log_det: Array  # of `directions`

    def offsets(self, a: Array) -> Array:
        if namespace(a) is not np or not a.size:
            return a @ self.basis.T
        *batch, r = a.shape
        rows = math.gcd(a.size // r, 1 << (ONE_THREAD // self.basis.size).bit_length())
        return (a.reshape(-1, rows, r) @ self.basis.T).reshape(*batch, -1)

    def unit(self) -> Array:
        """A factor for each variable that brings it to a size of about one."""
        return reciprocal(abs(self.basis).max(-1, initial=0))

    def times(self, change: Array, inverse: Array, log_det: Array | float) -> "AffineMap":
        return AffineMap(
            basis=self.basis @ change,
            inverse=inverse @ self.inverse,
            G=self.G @ change,
            directions=self.directions @ change,
            log_det=self.log_det + log_det,
        )


def standard_map(W: Array, V: Array, G: Array) -> AffineMap:
    zero = namespace(W).zeros(W.shape[:-2], W.dtype)
    return AffineMap(basis=W, inverse=V, G=G, directions=identity(G), log_det=zero)


class Mixing(NamedTuple):
    """How fast the approximation predicts that the kernels mix."""

    gibbs_time: Array  # the autocorrelation time, in sweeps
    densities: Array  # (m,), of the target where each constraint is tight, per unit of slack
    width: Array  # largest standard deviation in z
    guided_time: Array | None  # the autocorrelation time, in proposals; None without a pilot

    @property
    def bounce_rate(self) -> Array:
        """HMC bounces in unit time."""
        return self.densities.sum(-1) / (2 * np.pi) ** 0.5


class Region(NamedTuple):
    reference: Array  # (n,)
    centre: Array  # (r,), the reference point in z
    slack: Array  # (m,), at the reference point
    standard: AffineMap  # a = z - centre
    fitted: AffineMap  # the approximation has unit covariance
    whitened: AffineMap  # the approximation, as `proposal` tempers it, has unit covariance
    axes: AffineMap  # Gibbs moves along these
    precision: Array  # (r, r), of the normal along `axes`
    proposal: Proposal
    mixing: Mixing
    tilt: Tilt | None = None  # fitted only when independent draws may be wanted

    @property
    def num_constraints(self) -> int:
        return self.slack.shape[-1]

    @property
    def width(self) -> int:
        """Of a position."""
        return self.centre.shape[-1]

    @property
    def size(self) -> int:
        """The numbers that one chain works on: constraints plus dimensions."""
        return self.num_constraints + self.centre.shape[-1]

    def gauge(self, affine: AffineMap, a: Array) -> Array:
        """Minkowski's, of each row of `a` for each constraint: 0 at `reference`, 1 where tight."""
        return -(a @ affine.G.T) / self.slack[None]

    def off_the_boundary(self, affine: AffineMap, a: Array) -> Array:
        """The rows of `a`, of which any on the boundary has moved a little way in."""
        xp, gauge = namespace(a), self.gauge(affine, a).max(-1, keepdims=True, initial=0)
        return a * xp.where(
            gauge > 1 - FEW_ROUNDINGS * epsilon(a), INWARD / xp.clip(gauge, 0.5, MOST_GAUGE), 1
        )

    def scatter(self, uniforms: Array) -> Array:
        """Offsets with the spread of the approximation, pulled inside."""
        a = 12**0.5 * (uniforms - 0.5)
        gauge = self.gauge(self.fitted, a).max(-1, keepdims=True, initial=0)
        return a / namespace(a).maximum(gauge * 1.05, 1) @ self.fitted.basis.T
