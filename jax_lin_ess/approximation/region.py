"""A fitted problem: all that a kernel knows of the distribution.

Every position is an offset from the anchor, so float32 resolves thin regions and far tails.
"""

from typing import NamedTuple

import chex

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace
from jax_lin_ess.approximation.forecast import Forecast
from jax_lin_ess.approximation.frame import Frame
from jax_lin_ess.approximation.proposal import Proposal
from jax_lin_ess.approximation.tilt import Tilt


class Region(NamedTuple):
    anchor: Array  # (n,)
    centre: Array  # (r,), the anchor in z
    slack: Array  # (m,), at the anchor
    standard: Frame  # a = z - centre
    whitened: Frame  # the approximation, as `proposal` tempers it, has unit covariance
    axes: Frame  # Gibbs moves along these
    precision: Array  # (r, r), of the normal along `axes`
    proposal: Proposal
    forecast: Forecast
    tilt: Tilt | None = None  # made with the region only where `auto` may want it

    @property
    def num_faces(self) -> int:
        return self.slack.shape[-1]

    @property
    def width(self) -> int:
        """Of a position."""
        return self.centre.shape[-1]

    @property
    def size(self) -> int:
        """The numbers that one chain works on: faces plus dimensions."""
        return self.num_faces + self.centre.shape[-1]

    def assert_shapes(self) -> None:
        (n,), (r,), (m,) = self.anchor.shape, self.centre.shape, self.slack.shape
        for frame in (self.standard, self.whitened, self.axes):
            chex.assert_shape(frame, [(n, r), (r, n), (m, r), (r, r), ()])

    def gauge(self, frame: Frame, a: Array) -> Array:
        """How far each row of `a` has gone toward each face: 0 at the anchor, 1 on the face."""
        return -(a @ frame.faces.T) / self.slack[None]

    def off_the_faces(self, frame: Frame, a: Array) -> Array:
        """The rows of `a`, of which one on a face has moved a little way in, to be free of it."""
        xp, gauge = namespace(a), self.gauge(frame, a).max(-1, keepdims=True, initial=0)
        return a * xp.where(gauge > 1 - 16 * epsilon(a), 0.999 / xp.clip(gauge, 0.5, 1.01), 1)

    def scatter(self, uniforms: Array) -> Array:
        """Offsets with the spread of the approximation, pulled inside."""
        a = self.proposal.mean[None] + 12**0.5 * (uniforms - 0.5)
        gauge = self.gauge(self.whitened, a).max(-1, keepdims=True, initial=0)
        return a / namespace(a).maximum(gauge * 1.05, 1) @ self.whitened.basis.T
