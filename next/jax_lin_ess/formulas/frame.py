"""A constrained normal in some system of coordinates, and changes of those coordinates."""

import dataclasses

import jax
import numpy as np

from jax_lin_ess.formulas.arrays import Array, matvec, namespace, norm, vecmat


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
    """Coordinates `a` for `x = point + basis a`, in which the density is proportional to

        exp(-gradient' a - |directions a|^2 / 2)   on   low <= G a <= high.

    The origin is put in the bulk of the distribution, so that float32 resolves far tails and thin
    regions. Then `low < 0 < high`.

    Shapes may be padded. A padding coordinate is an independent standard normal with a column of
    zeros in `basis` and `G`. A padding row is zero in `G`, and has infinite limits.
    """

    point: Array  # (n,)
    basis: Array  # (n, r)
    directions: Array  # (r, r), by which `a` moves the standard normal `z` of `reduction.py`
    inverse: Array  # (r, r), of `directions`
    gradient: Array  # (r,)
    G: Array  # (m, r), with rows of unit length
    low: Array  # (m,)
    high: Array  # (m,)
    unit: Array  # (m,), the change of the user's slack when `G a` changes by one
    num_two_sided: int = dataclasses.field(metadata={"static": True})
    """`high` is infinite in all rows past so many, and may be in some of those too."""

    def moved(self, step: Array) -> "Frame":
        """The same coordinates, with their origin at `a = step`."""
        values = matvec(self.G, step)
        return dataclasses.replace(
            self,
            point=self.point + matvec(self.basis, step),
            gradient=self.gradient + vecmat(matvec(self.directions, step), self.directions),
            low=self.low - values,
            high=self.high - values,
        )

    def changed(self, change: Array, inverse: Array) -> "Frame":
        """The coordinates `v` with `a = change v` and `v = inverse a`."""
        xp, G = namespace(self), self.G @ change
        length = norm(G)
        length = xp.where(length > 0, length, 1)
        return dataclasses.replace(
            self,
            basis=self.basis @ change,
            inverse=inverse @ self.inverse,
            directions=self.directions @ change,
            gradient=vecmat(self.gradient, change),
            G=G / length[..., None],
            low=self.low / length,
            high=self.high / length,
            unit=self.unit * length,
        )

    def convert(self, a: Array, other: "Frame") -> Array:
        """The coordinates in the `other` frame of each row of `a`, by way of `z`."""
        return a @ self.directions.mT @ other.inverse.mT

    def log_density(self, a: Array) -> Array:
        """Of each column of `a`, up to a constant. It ignores the constraints."""
        return -self.gradient @ a - ((self.directions @ a) ** 2).sum(0) / 2

    def gauge(self, a: Array) -> Array:
        """Minkowski's gauge of each row of `a`, for each interval.

        It is 0 at the origin, grows linearly along a ray, and is 1 where the ray leaves the
        interval. A point is in the region if its greatest gauge is at most 1.
        """
        values = a @ self.G.mT
        return namespace(values).maximum(values / self.low, values / self.high)

    def faces(self) -> tuple[Array, Array]:
        """The constraints as one-sided ones: the unit `normals` and the `slack` of
        `normals a + slack >= 0`.

        All lower sides come first, and then the first `num_two_sided` upper sides. An infinite side
        becomes `0 a + 1 >= 0`.
        """
        xp, count = namespace(self), self.num_two_sided
        normals = xp.concatenate([self.G, -self.G[:count]])
        slack = xp.concatenate([-self.low, self.high[:count]])
        is_real = slack < np.inf
        return xp.where(is_real[:, None], normals, 0), xp.where(is_real, slack, 1)
