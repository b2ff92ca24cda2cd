"""Overrelaxed slice sampling of a normal on an interval (Neal, 2003), for both kinds of sweep.

The slice under a normal density is an interval in closed form, so a step needs one square root and
no special function. It is exact in any tail and for any width.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Room(NamedTuple):
    """An interval, as the distances from the current point down and up to its ends."""

    down: jax.Array
    up: jax.Array

    def sliced(self, slope: jax.Array, curvature: jax.Array, exponential: jax.Array) -> "Room":
        """The part where `slope t + curvature t^2 / 2` is less than an `exponential` variate."""
        steep = abs(slope) + jnp.sqrt(slope * slope + 2 * curvature * exponential)
        uphill, downhill = 2 * exponential / steep, steep / curvature
        return Room(
            jnp.minimum(self.down, jnp.where(slope > 0, downhill, uphill)),
            jnp.minimum(self.up, jnp.where(slope > 0, uphill, downhill)),
        )

    def mirrored(self, nudge: jax.Array) -> jax.Array:
        """The current point's mirror image, moved by `nudge` widths and reflected at the ends.

        `nudge` is any symmetric noise in `[-1, 1]`. The move is then as likely as its opposite, so
        the update of one coordinate is reversible.
        """
        width = self.down + self.up
        return self.up - abs(width - abs(self.up + nudge * width))
