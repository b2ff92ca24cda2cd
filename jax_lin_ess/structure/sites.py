"""A structured problem as its kernels and the chain driver see it, in place of a `Region`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.integrals.separable import Separable, separable
from jax_lin_ess.numerics.arrays import Array, namespace
from jax_lin_ess.problem.arguments import Problem
from jax_lin_ess.structure.graph import Graph


class Sites(NamedTuple):
    """It is its own frame: a position is the offsets from the anchor, in the graph's order."""

    anchor: Array  # the mean, put inside the bounds
    problem: Problem  # whose `spread` is the variances, or the diagonal of the precision
    graph: Graph | None

    @property
    def num_faces(self) -> int:
        return self.anchor.size

    @property
    def width(self) -> int:
        return self.graph.order.size if self.graph else self.anchor.size

    @property
    def size(self) -> int:
        return self.width

    def variances(self) -> Array:
        """Of each variable given the others, before its bounds."""
        return 1 / self.problem.spread if self.graph else self.problem.spread

    def offsets(self, a: Array) -> Array:
        return a[..., self.graph.place] if self.graph else a

    def unit(self) -> Array:
        variances = self.variances()
        return namespace(variances).where(variances > 0, variances, 1) ** -0.5

    def coordinates(self, offsets: Array) -> Array:
        if not self.graph:
            return offsets
        xp = namespace(offsets)
        return xp.concatenate([offsets, xp.zeros_like(offsets[..., :1])], -1)[..., self.graph.order]

    def scatter(self, uniforms: Array) -> Array:
        """Offsets a little way inside the bounds."""
        xp, sd, (lower, upper) = namespace(uniforms), self.variances() ** 0.5, self.problem.bounds()
        low, high = xp.maximum(lower - self.anchor, -sd), xp.minimum(upper - self.anchor, sd)
        return low + (high - low) * self.offsets(uniforms)

    def pull(self, x: jax.Array) -> jax.Array:
        """How far the others at `x` move each variable's mean."""
        if not self.graph:
            return jnp.zeros_like(x)
        (rows, columns, values), gap = self.graph.coupling, x - self.problem.mean
        sums = jax.ops.segment_sum(values * gap[columns], rows, len(x), indices_are_sorted=True)
        return -sums / self.problem.spread

    def conditionals(self, x: jax.Array) -> Separable:
        """Of each variable given the others at `x`."""
        mean = self.problem.mean + self.pull(x) if self.graph else self.problem.mean
        return separable(mean, self.variances(), *self.problem.bounds())

    def dense_precision(self) -> np.ndarray | jax.Array:
        assert self.graph
        (rows, columns, values), matrix = self.graph.coupling, self.problem.spread
        if isinstance(matrix, jax.Array):
            return jnp.diag(matrix).at[rows, columns].set(values)
        matrix = np.diag(matrix)
        matrix[rows, columns] = values
        return matrix
