"""What preparing a problem gives, and the last steps, which every route shares.

A prepared problem, as the rest of the package sees it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess._numerics.tracing import fetched, surely
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.errors import Status
from jax_lin_ess.prepare.covariance import Factor
from jax_lin_ess.prepare.problem import Problem, Rounding
from jax_lin_ess.prepare.reduction import log_volume


class Support(NamedTuple):
    """How the region came from the arguments: what derivatives and `with_mean` need."""

    live: Array  # (r,)
    rows: Array  # (m,), each face's row in `Problem.constraints`
    scale: Array  # (m,), which makes that row a unit face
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


def assemble(live: Array, factor: Factor, region: Region, **rows: Array) -> Geometry:
    support = Support(
        live=live,
        whitener=factor.inverse,
        singular=factor.singular,
        intrinsic=factor.intrinsic,
        log_volume=log_volume(region.standard.basis, live),
        **rows,
    )
    status = namespace(live).where(live.any(-1), int(Status.OK), int(Status.POINT))
    return Geometry(status.astype(np.int32), support, region)


def per_problem(tree: object, ndim: int, test: Callable[[Array], Array]) -> Array:
    """Whether `test` holds for every entry of each problem, given `ndim` batch axes."""
    leaves = jax.tree.leaves(tree)
    results = (test(leaf).all(tuple(range(ndim, leaf.ndim))) for leaf in leaves)
    return functools.reduce(lambda a, b: a & b, results)


def is_sound(region: Region, dtype: DTypeLike) -> Array:
    """Whether the anchor is inside and `dtype` can hold every number."""
    xp, limits, batch = namespace(region.slack), jnp.finfo(dtype), region.anchor.shape[:-1]
    # In `dtype` itself an overflow spreads, and to look at every array would keep XLA from
    # dropping those that a program does not use.
    watched = region if xp is np else (region.anchor, region.whitened, region.proposal.log_peak)
    fits = per_problem(watched, len(batch), lambda leaf: abs(leaf) <= limits.max)
    return fits & (region.slack > limits.tiny).all(-1)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What every prepared problem has, dense or structured."""

    status: jax.Array
    start: jax.Array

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prepared(Verdict):
    """The arguments, and the geometry that was made from them.

    The geometry has no derivative: tangents enter through `problem` alone, in `custom_jvp` rules.
    """

    problem: Problem
    support: Support
    region: Region
    rounding: Rounding
    needs_refit: jax.Array
    """Whether the mean has moved since the region was fitted. Were this static, `with_mean` would
    change the pytree's structure."""
    full_rank: bool = dataclasses.field(metadata={"static": True})
    """Whether the covariance is known to be regular before any value is."""

    @property
    def dimension(self) -> Array:
        return fetched(self.support.live).sum(-1)
