"""Linear coordinates around the anchor."""

from typing import NamedTuple

from jax_lin_ess._numerics.arrays import Array, namespace, reciprocal
from jax_lin_ess._numerics.linalg import identity


class Frame(NamedTuple):
    """Linear coordinates `a` around the anchor."""

    basis: Array  # (n, r): x = anchor + basis @ a
    inverse: Array  # (r, n): a = inverse @ (x - anchor)
    faces: Array  # (m, r): slack = slack at the anchor + faces @ a
    directions: Array  # (r, r): z = centre + directions @ a
    log_det: Array  # of `directions`

    def offsets(self, a: Array) -> Array:
        return a @ self.basis.T

    def unit(self) -> Array:
        """A factor for each variable that brings it to a size of about one."""
        return reciprocal(abs(self.basis).max(-1, initial=0))

    def times(self, change: Array, inverse: Array, log_det: Array | float) -> "Frame":
        return Frame(
            basis=self.basis @ change,
            inverse=inverse @ self.inverse,
            faces=self.faces @ change,
            directions=self.directions @ change,
            log_det=self.log_det + log_det,
        )


def standard_frame(W: Array, V: Array, G: Array) -> Frame:
    zero = namespace(W).zeros(W.shape[:-2], W.dtype)
    return Frame(basis=W, inverse=V, faces=G, directions=identity(G), log_det=zero)
