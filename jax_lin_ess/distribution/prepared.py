"""A prepared problem, as the rest of the package sees it."""

import dataclasses

import jax
import numpy as np

from jax_lin_ess.distribution.geometry import Support
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.numerics.tracing import cast, fetched
from jax_lin_ess.problem.arguments import Problem, Rounding
from jax_lin_ess.problem.errors import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prepared:
    """The arguments, and the geometry that was made from them.

    The geometry has no derivative: tangents enter through `problem` alone, in `custom_jvp` rules.
    """

    status: jax.Array
    start: jax.Array
    problem: Problem
    support: Support
    region: Region
    rounding: Rounding = dataclasses.field(metadata={"static": True})
    full_rank: bool = dataclasses.field(metadata={"static": True})
    """Whether the covariance is known to be regular before any value is."""
    needs_refit: bool = dataclasses.field(metadata={"static": True})
    """Whether the mean has moved since the region was fitted."""

    @property
    def ok(self) -> jax.Array:
        return cast(fetched(self.status) <= int(Status.POINT), float)

    @property
    def dimension(self) -> jax.Array:
        return self.support.live.sum(-1)

    @property
    def dtype(self) -> np.dtype:
        return self.start.dtype

    @property
    def num_variables(self) -> int:
        return self.start.shape[-1]
