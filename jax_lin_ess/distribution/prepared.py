"""A prepared problem, as the rest of the package sees it."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.distribution.geometry import Support
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.numerics.arrays import Array
from jax_lin_ess.numerics.tracing import fetched, surely
from jax_lin_ess.problem.arguments import Problem, Rounding
from jax_lin_ess.problem.errors import Status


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
