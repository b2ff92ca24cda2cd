"""How long to warm up, and by how much to thin. Both are measured on the chains themselves."""

import math
from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.mixing import effective_size, split_r_hat
from jax_lin_ess.mcmc.block import Chains, Schedule
from jax_lin_ess.mcmc.driver import Sampler, repeat_while, take_steps
from jax_lin_ess.mcmc.random import FIRST_PILOT_STEP, FIRST_WARM_UP_STEP
from jax_lin_ess.prepare.tracing import on_host

MIXED_R_HAT = math.sqrt(1.5)
"""A run with a lower split R-hat is longer than about five autocorrelation times."""

LONGEST_CHECK = 4096

CHECKED_STEPS = 256
"""Of all chains together, if the run is long enough to afford them."""

PILOT_DRAWS = 1600
"""Of all chains together, in each pilot run for the thinning."""

LEAST_THIN = 3
MOST_THIN = 2001
GOOD_TIME = 1.5
"""The autocorrelation time, in draws, at which the thinning is enough."""


class _Round(NamedTuple):
    groups: list[Chains]
    first_step: Array
    length: Array  # of the part that is checked
    has_mixed: Array


def warm_up(sampler: Sampler, groups: list[Chains], forecast: Array) -> list[Chains]:
    """Run the chains in rounds, until they have forgotten their start.

    A forecast of the autocorrelation time knows the region only by its normal approximation, and
    misses narrow corners. So the first half of each round is checked by the split R-hat of every
    variable, and if that fails, a round twice as long follows. The second half is not looked at, so
    that the check has no say in where the chains end.

    The first half of the first round is five times the `forecast`, and five steps more. With few
    chains R-hat is noisy, so a long run, which can afford it, checks more steps.
    """

    def run_round(old: _Round) -> _Round:
        schedule = Schedule(old.first_step, 2 * old.length, np.int32(1))
        groups, tally, _ = take_steps(sampler, old.groups, schedule, num_tallied=old.length)
        r_hat = split_r_hat(on_host(tally.sums), old.length)
        return _Round(
            groups=groups,
            first_step=old.first_step + (2 * old.length).astype(np.uint32),
            length=namespace(r_hat).minimum(2 * old.length, LONGEST_CHECK),
            has_mixed=~(r_hat > MIXED_R_HAT) | (old.length >= LONGEST_CHECK),
        )

    plan = sampler.plan
    shortest = max(10, min(CHECKED_STEPS // plan.num_chains, plan.num_draws // 16))
    length = namespace(forecast).nan_to_num(5 + 5 * forecast).clip(shortest, LONGEST_CHECK)
    first = _Round(groups, np.uint32(FIRST_WARM_UP_STEP), length.astype(np.int32), np.False_)
    return repeat_while(plan, lambda old: ~old.has_mixed, run_round, first).groups


class _Pilot(NamedTuple):
    groups: list[Chains]
    first_step: Array
    thin: Array
    is_enough: Array


def choose_thin(sampler: Sampler, groups: list[Chains]) -> tuple[list[Chains], Array]:
    """Thin pilot runs by more and more, until their draws are nearly independent.

    The result is odd. Overrelaxed Gibbs swings from side to side, and an even number would turn that
    into a positive correlation.
    """
    num_draws = max(PILOT_DRAWS // sampler.plan.num_chains, 20)

    def run_pilot(old: _Pilot) -> _Pilot:
        schedule = Schedule(old.first_step, np.int32(num_draws), old.thin)
        groups, tally, _ = take_steps(sampler, old.groups, schedule, measures_size=True)
        size = effective_size(on_host(tally.sums), num_draws)
        xp, time = namespace(size), sampler.plan.num_chains * num_draws / size
        is_enough = ~(time > GOOD_TIME) | (old.thin >= MOST_THIN)
        longer = xp.minimum(old.thin * time, MOST_THIN).astype(np.int32) // 2 * 2 + 1
        return _Pilot(
            groups=groups,
            first_step=old.first_step + (num_draws * old.thin).astype(np.uint32),
            thin=xp.where(is_enough, old.thin, xp.maximum(longer, old.thin + 2)),
            is_enough=is_enough,
        )

    first = _Pilot(groups, np.uint32(FIRST_PILOT_STEP), np.int32(LEAST_THIN), np.False_)  # type: ignore[arg-type]
    last = repeat_while(sampler.plan, lambda old: ~old.is_enough, run_pilot, first)
    return last.groups, last.thin
