"""A smooth map from all of `R^n` onto the region, for samplers that need unconstrained space.

`v = root @ u` splits into a part along the support and a spare part, which is given a normal
density. The first goes to `centre + v tanh(gauge) / gauge`. `centre` and `root` come from the
barrier's minimum and curvature, which are smooth in the arguments and free of any choice of basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess.derivatives.variation import affine_map
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.feasibility.centre import find_centre
from jax_lin_ess.numerics.arrays import epsilon, own_arithmetic
from jax_lin_ess.numerics.linalg import inverse_cholesky
from jax_lin_ess.numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess.reduction.standardise import orthonormal_basis


class RadialMap(NamedTuple):
    centre: jax.Array
    root: jax.Array  # lower triangular
    projector: jax.Array  # onto the support
    faces: jax.Array  # gauge = max(0, max(faces @ v))
    spare_scale: jax.Array
    dimension: jax.Array

    def _split(self, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        v = self.root @ u
        along = self.projector @ v
        gauge = (self.faces @ along).max(initial=0)
        safe = jnp.maximum(gauge, epsilon(u))
        return along, v - along, gauge, jnp.tanh(safe) / safe

    @own_arithmetic
    def forward(self, u: jax.Array) -> jax.Array:
        along, _, _, shrink = self._split(u)
        return self.centre + shrink * along

    @own_arithmetic
    def inverse(self, x: jax.Array) -> jax.Array:
        """The `u` with no spare part."""
        offset, eps = x - self.centre, epsilon(x)
        gauge = jnp.clip((self.faces @ offset).max(initial=0), eps, 1 - eps)
        v = offset * jnp.arctanh(gauge) / gauge
        return jax.scipy.linalg.solve_triangular(self.root, v, lower=True)

    @own_arithmetic
    def log_weight(self, u: jax.Array) -> jax.Array:
        """The log Jacobian determinant, plus the log density of the spare part."""
        _, spare, gauge, shrink = self._split(u)
        radial = (self.dimension - 1) * jnp.log(shrink)
        radial = radial - 2 * (gauge + jax.nn.softplus(-2 * gauge) - jnp.log(2.0))
        constant = (len(u) - self.dimension) * (LOG_ROOT_TWO_PI + jnp.log(self.spare_scale))
        spare_density = -((spare / self.spare_scale) ** 2).sum() / 2 - constant
        return jnp.log(jnp.diag(self.root)).sum() + radial + spare_density


@jax.jit
@own_arithmetic
def radial_map(dist: Prepared) -> RadialMap:
    (point, W), support = affine_map(dist), dist.support
    z, (n, r), used = dist.region.centre, W.shape, support.scale > 0
    rows, offsets = (array[support.rows] for array in dist.problem.constraints())
    rows = support.scale[:, None] * rows
    slack = jnp.where(used, rows @ point + support.scale * jnp.where(used, offsets, 0), 1)
    G, whiten, y = rows @ W, jnp.eye(r, dtype=W.dtype), 0 * z
    if slack.size:
        found = find_centre(*jax.lax.stop_gradient((whiten, z, G, slack)))
        y, coarse = found.step, found.change
        # At the minimum, a Newton step moves nothing and carries the minimum's derivative.
        for _ in range(3):
            scaled = G @ coarse / (slack + G @ y)[:, None]
            whiten = coarse @ inverse_cholesky(coarse.T @ coarse + scaled.T @ scaled).T
            y = y + whiten @ ((1 / (slack + G @ y) @ G - z - y) @ whiten)

    spread, dimension = W @ whiten, dist.dimension.astype(W.dtype)
    along, triangle = orthonormal_basis(W, support.live)
    # Through `W`, so that points meet the equalities as closely as draws do.
    projector = W @ jax.scipy.linalg.solve_triangular(triangle, along.T)
    spare_scale = jnp.sqrt(
        jnp.where(dimension > 0, (spread**2).sum() / jnp.maximum(dimension, 1), 1)
    )
    spare = spare_scale * (jnp.eye(n, dtype=W.dtype) - projector)
    triangle = jnp.linalg.qr(jnp.concatenate([spread.T, spare]))[1]
    root = triangle.T * jnp.sign(jnp.diag(triangle))
    faces = -rows / (slack + G @ y)[:, None]
    return RadialMap(point + W @ y, root, projector, faces, spare_scale, dimension)
