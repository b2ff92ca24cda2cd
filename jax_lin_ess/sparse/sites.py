"""A structured problem as its kernels and the chain driver see it, in place of a `Region`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, scattered
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.sparse.graph import Graph, Rows
from jax_lin_ess.sparse.independent import Separable, separable


class Sites(NamedTuple):
    """It is its own frame: a position is the offsets from the anchor, in the graph's order."""

    anchor: Array  # the mean, put inside the bounds; or the point inside the rows
    problem: Problem  # whose `spread` is the variances, or the diagonal of the precision
    graph: Graph | None

    @property
    def rows(self) -> Rows | None:
        return self.graph.rows if self.graph else None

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
        return self.problem.spread if self.problem.form == "variances" else 1 / self.problem.spread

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
        if self.rows:
            down, up = self.room(self.rows.slack * self.shares())
            low, high = xp.maximum(low, -down), xp.minimum(high, up)
        return low + (high - low) * self.offsets(uniforms)

    def slack(self, x: Array) -> Array:
        """Of the rows, at one point."""
        assert self.rows
        rows, columns, values = self.rows.entries
        return self.problem.b + scattered(
            "add", namespace(x).zeros_like(self.rows.slack), rows, values * x[columns]
        )

    def shares(self) -> Array:
        """Of each row, one over the number of its variables that can move."""
        assert self.rows
        (rows, columns, values), (lower, upper) = self.rows.entries, self.problem.bounds()
        free = (lower < upper)[columns].astype(values.dtype)
        return 1 / scattered("add", namespace(values).zeros_like(self.rows.slack), rows, free).clip(
            1
        )

    def room(self, slack: Array) -> tuple[Array, Array]:
        """How far down and up each variable can go alone, before it uses up some row's `slack`."""
        assert self.rows
        xp, (rows, columns, values) = namespace(slack), self.rows.entries
        reach, far = slack.clip(0, FAR)[rows] / abs(values), xp.full_like(self.anchor, np.inf)
        down, up = (
            scattered("min", far, columns, xp.where(side * values > 0, reach, np.inf))
            for side in (1, -1)
        )
        return down, up

    def pull(self, x: jax.Array) -> jax.Array:
        """How far the others at `x` move each variable's mean."""
        if not self.graph or self.problem.form == "variances":
            return jnp.zeros_like(x)
        (rows, columns, values), gap = self.graph.coupling, x - self.problem.mean
        sums = jax.ops.segment_sum(values * gap[columns], rows, len(x), indices_are_sorted=True)
        return -sums / self.problem.spread

    def conditionals(self, x: jax.Array, slack: jax.Array | None = None) -> Separable:
        """Of each variable given the others at `x`, where the rows have `slack`."""
        mean = self.problem.mean + self.pull(x) if self.graph else self.problem.mean
        lower, upper = self.problem.bounds()
        if slack is not None:
            (down, up), here, free = self.room(slack), jax.lax.stop_gradient(x), lower < upper
            lower = jnp.where(free & (here - down > lower), here - down, lower)
            upper = jnp.where(free & (here + up < upper), here + up, upper)
        return separable(mean, self.variances(), lower, upper)

    def dense_problem(self) -> Problem:
        problem, n = self.problem, self.anchor.size

        def matrix(shape: tuple[int, int], entries: tuple[Array, ...]) -> Array:
            rows, columns, values = entries
            blank = namespace(values).zeros(shape, values.dtype)
            return scattered("add", blank, (rows, columns), values)

        if self.graph and problem.form == "precision":
            diagonal = namespace(problem.spread).diag(problem.spread)
            problem = problem.replacing({"spread": diagonal + matrix((n, n), self.graph.coupling)})
        if self.rows:
            problem = problem.replacing({"A": matrix((len(problem.b), n), self.rows.entries)})
        return problem
