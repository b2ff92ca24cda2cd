"""Predict from the approximation how fast each kernel forgets, without running it."""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess._numerics.linalg import matvec, vecmat
from jax_lin_ess.approximation.frame import Frame
from jax_lin_ess.approximation.proposal import Proposal, propose

PILOT_DRAWS = 512

SAFE_EFFICIENCY, DISTRUST = 0.2, 3
"""A pilot of less efficiency misses the weights at which chains stick, so the forecast grows by
the shortfall to this power."""

STEPS_PER_WEIGHT, STEPS_OFFSET = 2.5, 1.4
"""The autocorrelation time of independence Metropolis, as a line in `1 / efficiency`. It is 1.1
with even weights, and grows a little faster than the usual bound, `2 / efficiency - 1`."""


class Forecast(NamedTuple):
    """What the approximation predicts of the kernels."""

    sweeps: Array  # Gibbs sweeps for each independent draw
    densities: Array  # (m,), of the target on each face, per unit of slack
    width: Array  # largest standard deviation in z
    proposals: Array | None  # guided ones for each independent draw; None without a pilot

    @property
    def bounce_rate(self) -> Array:
        """HMC bounces in unit time."""
        return self.densities.sum(-1) / (2 * np.pi) ** 0.5


def guided_steps(proposal: Proposal) -> Array:
    """Proposals for each independent draw, as a pilot run with fixed random numbers predicts."""
    xp, r = namespace(proposal.mean), proposal.mean.size
    uniforms = np.random.default_rng(0).uniform(1e-6, 1 - 1e-6, (r, PILOT_DRAWS))
    log_weights = propose(proposal.unnormalised(), xp.asarray(uniforms, proposal.mean.dtype))[1]
    weights = xp.exp(log_weights - xp.maximum(log_weights.max(), -1e30))
    efficiency = weights.mean() ** 2 / ((weights**2).mean() + 1e-30)
    excess = SAFE_EFFICIENCY / (efficiency + 0.01)
    steps = STEPS_PER_WEIGHT / (efficiency + 1e-3) - STEPS_OFFSET
    return steps * xp.maximum(excess, 1) ** DISTRUST


def gibbs_sweeps(axes: Frame, variables: Array, densities: Array) -> Array:
    """Sweeps that the slowest variable needs, were Gibbs a diffusion along the unit `axes`.

    A move is limited by the normal's curvature and by the rate at which its axis meets faces.
    Each row of `variables` is a variable's correlation with the axes.
    """
    stiffness = (axes.directions**2).sum(-2) + vecmat(densities, abs(axes.faces)) ** 2
    return (2 * matvec(variables**2, stiffness.clip(1)).max(-1) - 1).clip(1)
