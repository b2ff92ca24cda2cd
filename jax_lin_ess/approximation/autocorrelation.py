"""Predict the kernels' autocorrelation times from the approximation, without running a chain."""

from jax_lin_ess._numerics.arrays import HUGE, Array, namespace
from jax_lin_ess._numerics.linalg import matvec, vecmat
from jax_lin_ess._numerics.random import pilot_uniforms
from jax_lin_ess.approximation.proposal import Proposal, propose
from jax_lin_ess.approximation.region import AffineMap

SMALL = 16
"""Up to this dimension HMC never wins, and a traced problem skips the pilot and gets Gibbs."""

PILOT_DRAWS = 512

SAFE_EFFICIENCY, DISTRUST = 0.2, 3
"""A pilot of less efficiency misses the weights at which chains stick, so the prediction grows by
the shortfall to this power."""

STEPS_PER_WEIGHT, STEPS_OFFSET = 2.5, 1.4
"""The autocorrelation time of independence Metropolis, as a line in `1 / efficiency`. It is 1.1
with even weights, and grows a little faster than the usual bound, `2 / efficiency - 1`."""

EFFICIENCY_FLOORS = 0.01, 1e-3
"""Added to the efficiency in the shortfall and in the line, so that both stay finite."""


def predict_guided_time(proposal: Proposal) -> Array:
    """Proposals for each independent draw, as a pilot run with fixed random numbers predicts."""
    xp, r = namespace(proposal.mean), proposal.mean.size

    log_weights = propose(proposal.unnormalised(), pilot_uniforms((r, PILOT_DRAWS), proposal.mean))[
        1
    ]
    weights = xp.exp(log_weights - xp.maximum(log_weights.max(), -HUGE))
    efficiency = weights.mean() ** 2 / ((weights**2).mean() + 1 / HUGE)
    excess = SAFE_EFFICIENCY / (efficiency + EFFICIENCY_FLOORS[0])
    steps = STEPS_PER_WEIGHT / (efficiency + EFFICIENCY_FLOORS[1]) - STEPS_OFFSET
    return steps * xp.maximum(excess, 1) ** DISTRUST


def predict_gibbs_time(axes: AffineMap, variables: Array, densities: Array) -> Array:
    """Sweeps that the slowest variable needs, were Gibbs a diffusion along the unit `axes`.

    A move is limited by the normal's curvature and by the rate at which its axis meets constraints.
    Each row of `variables` is a variable's correlation with the axes.
    """
    stiffness = (axes.directions**2).sum(-2) + vecmat(densities, abs(axes.G)) ** 2
    return (2 * matvec(variables**2, stiffness.clip(1)).max(-1) - 1).clip(1)
