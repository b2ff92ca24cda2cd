"""Linear coordinates around the anchor."""

from typing import NamedTuple

from jax_lin_ess.numerics.arrays import Array


class Frame(NamedTuple):
    """Linear coordinates `a` around the anchor."""

    basis: Array  # (n, r): x = anchor + basis @ a
    inverse: Array  # (r, n): a = inverse @ (x - anchor)
    faces: Array  # (m, r): slack = slack at the anchor + faces @ a
    directions: Array  # (r, r): z = centre + directions @ a
    log_det: Array  # of `directions`

    def times(self, change: Array, inverse: Array, log_det: Array | float) -> "Frame":
        return Frame(
            basis=self.basis @ change,
            inverse=inverse @ self.inverse,
            faces=self.faces @ change,
            directions=self.directions @ change,
            log_det=self.log_det + log_det,
        )
