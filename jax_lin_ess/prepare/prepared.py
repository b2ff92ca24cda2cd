"""A prepared problem as the rest of the package sees it, and the last steps to a dense one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess._numerics.tracing import fetched, surely
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.errors import Status
from jax_lin_ess.prepare.factor import Factor
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.reduction import log_volume
from jax_lin_ess.prepare.rounding import Rounding


class Support(NamedTuple):
    """How the region came from the arguments: what derivatives and `with_mean` need."""

    nonzero: Array  # (r,)
    rows: Array  # (m,), each constraint's row in `Problem.constraints`
    scale: Array  # (m,), which makes that row a unit constraint
    is_equality: Array  # (constraints,), given or hidden equalities
    gain: Array  # (n, constraints), the paper's E; zero for the other rows
    whitener: Array  # (width, n), a left inverse of the covariance's root
    singular: Array  # the covariance is
    intrinsic: Array  # the precision is
    log_volume: Array  # of x per unit volume of z


class Geometry(NamedTuple):
    status: Array
    support: Support
    region: Region


def assemble(nonzero: Array, factor: Factor, region: Region, **rows: Array) -> Geometry:
    support = Support(
        nonzero=nonzero,
        whitener=factor.inverse,
        singular=factor.singular,
        intrinsic=factor.intrinsic,
        log_volume=log_volume(region.standard.basis, nonzero),
        **rows,
    )
    status = namespace(nonzero).where(nonzero.any(-1), int(Status.OK), int(Status.POINT))
    return Geometry(status.astype(np.int32), support, region)


def per_problem(tree: object, ndim: int, test: Callable[[Array], Array]) -> Array:
    """Whether `test` holds for every entry of each problem, given `ndim` batch axes."""
    leaves = jax.tree.leaves(tree)
    results = (test(leaf).all(tuple(range(ndim, leaf.ndim))) for leaf in leaves)
    return functools.reduce(lambda a, b: a & b, results)


def is_sound(region: Region, dtype: DTypeLike) -> Array:
    """Whether the reference point is inside and `dtype` can hold every number."""
    xp, limits, batch = namespace(region.slack), jnp.finfo(dtype), region.reference.shape[:-1]
    # In `dtype` itself an overflow spreads, and to look at every array would keep XLA from
    # dropping those that a program does not use.
    watched = region if xp is np else (region.reference, region.fitted)
    fits = per_problem(watched, len(batch), lambda leaf: abs(leaf) <= limits.max)
    return fits & (region.slack > limits.tiny).all(-1)


class Target(Protocol):
    """What the chain driver knows of a distribution: a dense `Region`, or a `Sparse` problem."""

    @property
    def reference(self) -> Array:
        """Every position is an offset from this point."""

    @property
    def num_constraints(self) -> int: ...

    @property
    def width(self) -> int:
        """Of a position."""

    @property
    def size(self) -> int:
        """The numbers that one chain works on."""

    def scatter(self, uniforms: Array) -> Array:
        """Offsets at which chains may start."""


@dataclasses.dataclass(frozen=True)
class Prepared:
    """What every prepared problem has, be it `Dense` or `Sparse`.

    An operation that differs between the two is a `functools.singledispatch` function. It is
    written for `Dense`, and `sparse/` registers its own version.
    """

    status: jax.Array
    start: jax.Array
    problem: Problem

    if TYPE_CHECKING:

        @property
        def region(self) -> Target: ...

        @property
        def dimension(self) -> Array: ...

    def unless(self, sound: Array, status: Status) -> Self:
        """With `status`, if it was ok but is not `sound`."""
        if surely(sound):
            return self
        code = jnp.where(self.ok & ~sound, np.int32(status), self.status)
        return dataclasses.replace(self, status=code)

    @property
    def ok(self) -> Array:
        return fetched(self.status) <= int(Status.POINT)

    @property
    def dtype(self) -> np.dtype:
        return self.start.dtype

    @property
    def num_variables(self) -> int:
        return self.start.shape[-1]

    @property
    def dense_entries(self) -> int:
        """Of the matrices that one point is multiplied by."""
        return 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Prepared):
    """The arguments, and the geometry that was made from them.

    The geometry has no derivative: tangents enter through `problem` alone, in `custom_jvp` rules.
    """

    support: Support
    region: Region
    rounding: Rounding
    needs_refit: jax.Array
    """Whether the mean has moved since the region was fitted. Were this static, `with_mean` would
    change the pytree's structure, which the carry of a `scan` must keep."""
    displacement: jax.Array
    """How far, in standard deviations across a constraint. Until the mean moves it is weakly
    typed, which a trace can see."""
    full_rank: bool = dataclasses.field(metadata={"static": True})
    """Whether the covariance is known to be regular before any value is."""

    @property
    def dimension(self) -> Array:
        return fetched(self.support.nonzero).sum(-1)

    @property
    def dense_entries(self) -> int:
        return self.num_variables * self.region.size
