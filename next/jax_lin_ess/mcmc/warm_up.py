"""How long to warm up, and by how much to thin. Both are measured on the chains themselves."""

import math
from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.mixing import effective_size, split_r_hat
from jax_lin_ess.mcmc.block import Chains, Schedule
from jax_lin_ess.mcmc.driver import Sampler, repeat_while, take_steps
from jax_lin_ess.mcmc.random import FIRST_TRIAL_STEP, FIRST_WARM_UP_STEP, MOST_STEPS
from jax_lin_ess.prepare.tracing import on_host

MIXED_R_HAT = math.sqrt(1.5)
"""A run with a lower split R-hat is longer than about five autocorrelation times."""

LONGEST_CHECK = 4096
"""In steps. Chains that still disagree over so many are given up, and the user is warned."""

CHECKED_STEPS = 256
"""Of all chains together, if the run is long enough to afford them."""

TRIAL_DRAWS = 1600
"""Of all chains together, in each trial run for the thinning."""

LEAST_THIN = 3
"""Without thinning, overrelaxed means would pass while their squares were still correlated."""
MOST_THIN = 2001
GOOD_TIME = 1.5
"""The autocorrelation time, in draws, at which the thinning is enough."""

NOISE_IN_TIME = 5.2
"""From `N` independent draws, the greatest estimated time of `n` variables is mostly below
`1 + NOISE_IN_TIME log(n) / sqrt(N)`. No thinning can do better than that."""


class _Round(NamedTuple):
    groups: list[Chains]
    first_step: Array
    length: Array  # of the part that is checked
    has_mixed: Array
    was_longest: Array


def warm_up(sampler: Sampler, groups: list[Chains], forecast: Array) -> tuple[list[Chains], Array]:
    """Run the chains in rounds until they forget their start. Also return whether they did.

    A forecast of the autocorrelation time knows the region only by its normal approximation, and
    misses narrow corners. So the first half of each round is checked by the split R-hat of every
    variable, and if that fails, a round twice as long follows. The second half is not looked at, so
    that the chains do not end where a lucky check saw them.

    The first half of the first round is five times the `forecast`, and five steps more. With few
    chains R-hat is noisy, so a long run, which can afford it, checks more steps. An R-hat of NaN
    comes of a problem that has failed, and ends the warm-up.
    """

    def run_round(old: _Round) -> _Round:
        schedule = Schedule.of(old.first_step, 2 * old.length, thin=1)
        groups, tally, _ = take_steps(sampler, old.groups, schedule, num_tallied=old.length)
        r_hat = split_r_hat(on_host(tally.sums), old.length)
        return _Round(
            groups=groups,
            first_step=old.first_step + (2 * old.length).astype(np.uint32),
            length=namespace(r_hat).minimum(2 * old.length, LONGEST_CHECK),
            has_mixed=~(r_hat > MIXED_R_HAT),
            was_longest=old.length >= LONGEST_CHECK,
        )

    plan = sampler.plan
    # At least 10 steps are checked, and further ones cost at most an eighth of the run.
    shortest = max(10, min(CHECKED_STEPS // plan.num_chains, plan.num_draws // 16))
    length = namespace(forecast).nan_to_num(5 + 5 * forecast).clip(shortest, LONGEST_CHECK)
    first_step, no = np.array(FIRST_WARM_UP_STEP, np.uint32), np.array(False)
    first = _Round(groups, first_step, length.astype(np.int32), no, no)
    last = repeat_while(plan, lambda old: ~(old.has_mixed | old.was_longest), run_round, first)
    return last.groups, last.has_mixed


class _Trial(NamedTuple):
    groups: list[Chains]
    first_step: Array
    thin: Array
    is_finished: Array


def choose_thin(sampler: Sampler, groups: list[Chains]) -> tuple[list[Chains], Array]:
    """Thin trial runs by more and more, until the means of their draws are as good as those of
    nearly independent ones, or until `MOST_THIN`. The trials move the chains on.

    The result is odd. Overrelaxed Gibbs swings from side to side, and an even number would turn
    that into a positive correlation.
    """
    num_draws = max(TRIAL_DRAWS // sampler.plan.num_chains, 20)
    most_thin = min(MOST_THIN, MOST_STEPS // sampler.plan.num_draws - 2)  # room to make it odd
    total = sampler.plan.num_chains * num_draws
    good_time = max(GOOD_TIME, 1 + NOISE_IN_TIME * math.log(len(sampler.dist.point)) / total**0.5)

    def run_trial(old: _Trial) -> _Trial:
        schedule = Schedule.of(old.first_step, num_draws, old.thin)
        groups, tally, _ = take_steps(sampler, old.groups, schedule, measures_ess=True)
        size = effective_size(on_host(tally.sums), num_draws)
        xp, time = namespace(size), total / size
        is_finished = ~(time > good_time) | (old.thin >= most_thin)
        longer = xp.minimum(old.thin * time, most_thin).astype(np.int32) // 2 * 2 + 1
        return _Trial(
            groups=groups,
            first_step=old.first_step + (num_draws * old.thin).astype(np.uint32),
            thin=xp.where(is_finished, old.thin, xp.maximum(longer, old.thin + 2)),
            is_finished=is_finished,
        )

    first_step, thin = np.array(FIRST_TRIAL_STEP, np.uint32), np.array(LEAST_THIN, np.int32)
    first = _Trial(groups, first_step, thin, np.array(False))
    last = repeat_while(sampler.plan, lambda old: ~old.is_finished, run_trial, first)
    return last.groups, last.thin
