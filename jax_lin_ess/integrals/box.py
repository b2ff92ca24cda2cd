"""A box under a normal with zero means and unit variances: what every integrator is given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.numerics.arrays import epsilon, own_arithmetic
from jax_lin_ess.numerics.interval import log_between, nearest
from jax_lin_ess.numerics.truncated import FAR


class Extra(NamedTuple):
    """Further intervals, `low <= rows @ y <= high`, of unit variance. They cut the box."""

    rows: jax.Array  # (k, n)
    low: jax.Array
    high: jax.Array


class Box(NamedTuple):
    """`low <= y <= high`, `y ~ N(0, correlation)`. A missing bound is `FAR` away."""

    low: jax.Array
    high: jax.Array
    correlation: jax.Array
    extra: Extra | None = None

    def intervals(self) -> Extra:
        """Its own and the extra ones."""
        own = Extra(jnp.eye(len(self.low), dtype=self.low.dtype), self.low, self.high)
        return jax.tree.map(lambda *a: jnp.concatenate(a), own, self.extra) if self.extra else own

    def depths(self) -> jax.Array:
        """How far each bound lies from the mean, the lower and the upper of each in turn."""
        _, low, high = self.intervals()
        return jnp.stack([-low, high], 1).ravel()


def log_tail(depth: jax.Array) -> jax.Array:
    return log_between(depth, jnp.full_like(depth, 2 * FAR))


def standard_bound(bound: jax.Array, mean: jax.Array, sd: jax.Array) -> jax.Array:
    """`(bound - mean) / sd`, with a finite value and no derivative where the bound is infinite."""
    missing = ~(abs(bound - mean) < FAR * sd)
    distance = jnp.where(missing, 0, bound - mean) / sd
    return jnp.where(missing, jnp.where(bound > mean, FAR, -FAR), distance)


def inverse_root(matrix: jax.Array) -> jax.Array:
    """The inverse of the lower Cholesky factor. NaN unless `matrix` is positive definite."""
    eye = np.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), eye, lower=True)


@jax.custom_jvp
def inverse(matrix: jax.Array) -> jax.Array:
    """Of a positive definite matrix. Its derivative needs no factorisation."""
    root = inverse_root(matrix)
    return root.T @ root


@inverse.defjvp
@own_arithmetic
def _inverse_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    found = inverse(*primals)
    return found, -found @ tangents[0] @ found


def widened(box: Box, width: jax.Array) -> tuple[Box, jax.Array]:
    """`box` with no hair-thin side, and what to add to its log probability.

    Across a thin side the density is flat, so the probability is proportional to the `width`, which
    the caller knows to more digits than `high - low` has. Differences across it would cancel.
    """
    whitener = inverse_root(jax.lax.stop_gradient(box.correlation))
    distance = jnp.linalg.norm(whitener @ nearest(box.low, box.high))
    least = epsilon(width) ** 0.25 / (jnp.linalg.norm(whitener, axis=0) * (1 + distance))
    middle = (box.low + box.high) / 2
    least = jnp.fmax(least, 8 * epsilon(width) * abs(nearest(box.low, box.high)))
    thin = width < least
    low = jnp.where(thin, middle - least / 2, box.low)
    high = jnp.where(thin, middle + least / 2, box.high)
    ratio = jnp.where(thin, width, 1) / jnp.where(thin, jax.lax.stop_gradient(high - low), 1)
    return box._replace(low=low, high=high), jnp.log(ratio).sum()
