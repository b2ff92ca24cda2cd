"""The samplers by name, and which of them `method="auto"` takes."""

from typing import Literal, TypeAlias

import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.fit import Fit
from jax_lin_ess.mcmc.gibbs import GIBBS
from jax_lin_ess.mcmc.guided import GUIDED
from jax_lin_ess.mcmc.hmc import HMC
from jax_lin_ess.mcmc.lin_ess import LIN_ESS
from jax_lin_ess.mcmc.rejection import REJECTION
from jax_lin_ess.prepare.tracing import on_host

Method: TypeAlias = Literal["auto", "gibbs", "guided", "hmc", "independent", "lin_ess"]

KERNELS = {
    "lin_ess": LIN_ESS,
    "gibbs": GIBBS,
    "hmc": HMC,
    "guided": GUIDED,
    "independent": REJECTION,
}

TRUSTED_EFFICIENCY = 0.2
"""A pilot of less efficiency has missed the rare great weights at which a chain sticks."""


def guided_time(fit: Fit) -> Array:
    """The autocorrelation time of the guided sampler, from the efficiency `e` of the pilot.

    The pilot is a sample of proposals, made in preparation, and `e` is `mean(w)^2 / mean(w^2)` for
    their weights. The time is about `2 / e - 1` (Liu, 1996), and is multiplied by the cube of any
    shortfall from a trusted efficiency.
    """
    assert fit.efficiency is not None
    efficiency = on_host(fit.efficiency).clip(1e-3)
    return (2 / efficiency - 1) * (TRUSTED_EFFICIENCY / efficiency).clip(1) ** 3


def gibbs_time(fit: Fit) -> Array:
    """The forecast of the autocorrelation time, in sweeps."""
    return on_host(fit.gibbs_time)


def prefers_guided(fit: Fit, num_chains: int) -> Array:
    """Whether the guided sampler gives an independent draw at less cost than Gibbs.

    A sweep over `m` rows costs as much as `1 + m / 128 + 32 / num_chains` guided proposals. The
    last term is the cost of each operation, which the chains of a sweep share. Overrelaxation
    leaves about a third of the forecast for Gibbs. A problem without a pilot gets Gibbs.
    """
    if fit.efficiency is None:
        return np.array(False)
    sweep_cost = 1 + len(fit.is_pivot) / 128 + 32 / num_chains
    sweeps = 1 + gibbs_time(fit) / 3
    return namespace(sweeps).asarray(guided_time(fit) < sweep_cost * sweeps)
