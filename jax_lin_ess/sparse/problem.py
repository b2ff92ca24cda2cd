"""Prepared problems that hold no dense matrix.

Each is its own `Target` and its own `Coordinates`: a position is the offsets from the reference
point, in the graph's order if there is a graph.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, namespace, scattered
from jax_lin_ess._numerics.tracing import fetched, without_tangents
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.prepare.arguments import MAX_ENTRIES, Numbers
from jax_lin_ess.prepare.covariance import Precision
from jax_lin_ess.prepare.membership import rows_inside, satisfies
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.sparse.energy import accurate_product
from jax_lin_ess.sparse.entries import Entries
from jax_lin_ess.sparse.graph import Graph, Rows
from jax_lin_ess.sparse.independent import Separable, deviations, separable
from jax_lin_ess.sparse.pairs import Totals
from jax_lin_ess.sparse.rounded import is_rounded


@dataclasses.dataclass(frozen=True)
class Structured(Prepared, abc.ABC):
    """`problem` has the `b` and `d` of rows that are held elsewhere."""

    reference: jax.Array

    @property
    def region(self) -> "Structured":
        return self

    @property
    @abc.abstractmethod
    def num_constraints(self) -> int: ...

    @property
    def width(self) -> int:
        return self.reference.size

    @property
    def size(self) -> int:
        return self.width

    def offsets(self, a: Array) -> Array:
        return a

    def coordinates(self, offsets: Array) -> Array:
        return offsets

    @abc.abstractmethod
    def scatter(self, uniforms: Array) -> Array: ...

    @abc.abstractmethod
    def dense_problem(self) -> Problem: ...

    def check_dense(self, use: str) -> None:
        n, m = self.num_variables, len(self.problem.b) + len(self.problem.d)
        if n * max(n, m) > MAX_ENTRIES:
            size = f"{n:,} variables" + (f" under {m:,} rows" if m > n else "")
            raise ValueError(
                f"{use} needs dense matrices, and {size} are past their limit of "
                f"{int(MAX_ENTRIES**0.5):,} squared. Use `sample` or `expectation` with the "
                "default method, or the `gibbs` step; `expectation` has gradients in the mean, and "
                "gives variances as the mean of `x**2`."
            )


def on_plane(C: Entries, point: Array, x: Array, error: float | Array) -> Array:
    """Whether the rows of `x` meet the equalities that `point` does. Sums of their differences keep
    more digits than their own. A plain sum of a million terms would be off by more than `error`."""
    size = abs(x) + abs(point) + abs(x).mean(-1, keepdims=True)
    return (abs(accurate_product(C, (x - point).T)) <= error * (abs(C) @ size.T)).all(0)


class Lost(NamedTuple):
    """What rounding to float32 took from the arguments. It may be all of a thin interval."""

    mean: Array
    lower: Array
    upper: Array
    stretch: Array  # of the standard deviation, where float32 cannot hold its square
    precision: tuple[Array, Array] | None = None  # of the graph's diagonal, and of its coupling


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse(Structured):
    """Independent variables with bounds; or, with a `graph`, a sparse precision or sparse rows.

    The graph holds those matrices, and `problem` has each variable's variance given the others. The
    reference point is the mean, put inside the bounds; or the graph's point.
    """

    graph: Graph | None
    lost: Lost | None  # None in float64
    is_slow: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether the precision needs more than the longest warm-up. It is static, so that a warning
    can be given when the distribution is an argument of a jitted function."""

    @property
    def totals(self) -> Totals | None:
        return self.graph.totals if self.graph else None

    @property
    def dimension(self) -> Array:
        problem = fetched(without_tangents(self.problem))
        free = ((problem.lower < problem.upper) & (problem.cov.array > 0)).sum(-1)
        return free - (self.totals.totals.height if self.totals else 0)

    @property
    def rows(self) -> Rows | None:
        return self.graph.rows if self.graph else None

    @property
    def num_constraints(self) -> int:
        return self.reference.size

    @property
    def width(self) -> int:
        return self.graph.order.size if self.graph else self.reference.size

    def variances(self) -> Array:
        """Of each variable given the others, before its bounds."""
        return self.problem.cov.array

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
        low, high = xp.maximum(lower - self.reference, -sd), xp.minimum(upper - self.reference, sd)
        if self.rows:
            down, up = self.room(self.rows.slack * self.shares())
            low, high = xp.maximum(low, -down), xp.minimum(high, up)
        offsets = low + (high - low) * self.offsets(uniforms)
        if self.totals:
            return self.offsets(self.totals.restored(self.coordinates(offsets)))
        return offsets

    def slack(self, x: Array) -> Array:
        """Of the rows, at one point."""
        assert self.rows
        return self.problem.b + self.rows.entries @ x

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
        reach, far = slack.clip(0, FAR)[rows] / abs(values), xp.full_like(self.reference, np.inf)
        down, up = (
            scattered("min", far, columns, xp.where(side * values > 0, reach, np.inf))
            for side in (1, -1)
        )
        return down, up

    def pull(self, x: Array) -> Array:
        """How far the others at `x` move each variable's mean."""
        if not self.graph or not self.graph.coupling:
            return 0 * x
        return -(self.graph.coupling @ (x - self.problem.mean)) * self.variances()

    def from_reference(self) -> list[Array]:
        """The mean and the bounds, with all the digits that they were given with."""
        offsets = [each - self.reference for each in (self.problem.mean, *self.problem.bounds())]
        return (
            [a + b for a, b in zip(offsets, self.lost[:3], strict=True)] if self.lost else offsets
        )

    def conditionals(self, x: jax.Array, slack: jax.Array | None = None) -> Separable:
        """Of each variable given the others at `x`, where the rows have `slack`."""
        sd = deviations(self.variances())
        if not self.graph:
            each = separable(sd * self.lost.stretch if self.lost else sd, *self.from_reference())
            return each._replace(mode=self.reference + each.mode)
        mean = self.problem.mean + self.pull(x)
        lower, upper = self.problem.bounds()
        if slack is not None:
            (down, up), here, free = self.room(slack), jax.lax.stop_gradient(x), lower < upper
            lower = jnp.where(free & (here - down > lower), here - down, lower)
            upper = jnp.where(free & (here + up < upper), here + up, upper)
        return separable(sd, mean, lower, upper)

    def precision(self) -> tuple[Array, Entries]:
        """Its diagonal, and its other entries. Known ones get back the digits that they were given
        with, on which the least eigenvalues of a smooth field depend."""
        assert self.graph and self.graph.coupling and self.graph.diagonal is not None
        lost = self.lost.precision if self.lost else None
        diagonal, coupling, lost = fetched((self.graph.diagonal, self.graph.coupling, lost))
        if lost is None or namespace(diagonal) is not np:
            return diagonal, coupling
        exact = diagonal.astype(float) + lost[0], coupling.values.astype(float) + lost[1]
        if is_rounded(np.concatenate(exact)):  # the float type then says how much to trust them
            return diagonal, coupling
        return exact[0], coupling.holding(exact[1])

    def arguments(self) -> dict[str, Numbers]:
        """Those of `constrained_normal` that give this problem. The matrices must be known."""
        problem, graph = self.problem, self.graph
        given: dict[str, Numbers] = dict(
            mean=problem.mean, lower=problem.lower, upper=problem.upper
        )
        if graph and graph.coupling:
            diagonal, coupling = self.precision()
            given["precision"] = scipy.sparse.diags_array(diagonal) + coupling.in_scipy()
        else:
            given["cov"] = self.variances()
        if self.rows:
            given |= dict(A=self.rows.entries.in_scipy(), b=problem.b)
        if self.totals:
            given |= dict(C=self.totals.C.in_scipy(), d=problem.d)
        return given

    def dense_problem(self) -> Problem:
        problem = self.problem
        if self.graph and self.graph.coupling:
            diagonal, coupling = self.precision()
            precision = Precision(namespace(diagonal).diag(diagonal) + coupling.dense())
            problem = dataclasses.replace(problem, cov=precision)
        A = self.rows.entries.dense() if self.rows else problem.A
        return dataclasses.replace(
            problem, A=A, C=self.totals.C.dense() if self.totals else problem.C
        )


@rows_inside.register
def _rows_inside(dist: Sparse, x: Array, error: float | Array) -> Array:
    problem, mean = dataclasses.replace(dist.problem, d=dist.problem.d[:0]), dist.problem.mean[None]
    A = dist.rows.entries if dist.rows else problem.A
    inside = satisfies(problem, A, x, error, error * abs(dist.reference[None]))
    if dist.totals:
        inside = inside & on_plane(dist.totals.C, dist.reference, x, error)
    return inside & ((dist.variances()[None] > 0) | (abs(x - mean) <= error * abs(x))).all(-1)
