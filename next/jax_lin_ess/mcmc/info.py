"""The diagnostics of a run."""

import dataclasses
from typing import TypeAlias

import jax
import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.mixing import effective_size, split_r_hat
from jax_lin_ess.mcmc.kernel import Kernel
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.mcmc.tally import Tally
from jax_lin_ess.prepare.tracing import is_known, to_numpy

Names: TypeAlias = str | list["Names"]

METHODS = {
    "lin_ess": "lin_ess",
    "gibbs": "gibbs",
    "hmc": "hmc",
    "guided": "guided",
    "rejection": "independent",
    "unconstrained": "independent",
}
"""The `method` by which users know each kernel. A `SampleInfo` holds a position in this table, and
may have been pickled, so add only to its end."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SampleInfo:
    """How a run went. A pytree, so it can be returned from `jit` and `vmap`.

    Attributes:
        r_hat: The worst split R-hat over the variables; NaN with fewer than four draws a chain.
        ess: The least effective sample size over the variables, of all chains together.
        moved: The share of steps, after warm-up, that moved their chain. For independent draws it
            is the share that are not NaN.
    """

    r_hat: jax.Array
    ess: jax.Array
    moved: jax.Array
    _kernel: jax.Array
    _thin: jax.Array
    _is_warm: jax.Array

    @property
    def method(self) -> Names:
        """The sampler's name, or a nested list of names for a batch. Read it outside `jit`."""
        return np.array([*METHODS.values()])[np.asarray(self._kernel)].tolist()

    @property
    def thin(self) -> jax.Array:
        """The number of steps for each draw."""
        return self._thin

    def __repr__(self) -> str:
        method = self.method if is_known(self._kernel) else "<traced>"
        return (
            f"SampleInfo(method={method!r}, r_hat={self.r_hat}, ess={self.ess}, moved={self.moved})"
        )


def gave_up_warming(info: SampleInfo) -> bool:
    """Whether the chains still disagreed after the longest warm-up."""
    return not info._is_warm


def diagnose(
    plan: Plan, kernel: Kernel, tally: Tally, thin: Array, is_warm: Array, is_good: Array
) -> SampleInfo:
    """For an eager run, the fields are NumPy's. They are NaN unless every chain `is_good`."""
    if plan.is_eager:
        tally, is_good = to_numpy((tally, is_good))
    xp, (sums, num_moves), num_draws = namespace(tally), tally, plan.num_draws
    dtype = sums.halves.dtype
    r_hat = split_r_hat(sums, num_draws) if num_draws >= 4 else np.nan
    size: Array | float = np.nan
    if kernel.is_independent:
        size = xp.where(num_moves.min() == num_draws, float(plan.num_chains * num_draws), np.nan)
    elif plan.measures_ess and num_draws >= 4:
        size = effective_size(sums, num_draws)
    moved = num_moves.astype(dtype).mean() / (num_draws * thin).astype(dtype)

    def unless_failed(figure: Array | float) -> jax.Array:
        return xp.where(is_good.all(), figure, np.nan).astype(dtype)

    return SampleInfo(
        r_hat=unless_failed(r_hat),
        ess=unless_failed(size),
        moved=unless_failed(moved),
        _kernel=xp.asarray([*METHODS].index(kernel.name), np.int32),
        _thin=xp.asarray(thin, np.int32),
        _is_warm=xp.asarray(is_warm),
    )
