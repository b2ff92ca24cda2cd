"""Whether the chains mixed: split R-hat, the effective sample size, and the warning.

The effective size comes from sums over short stretches of each chain. Their autocovariances are
added up as far as Geyer's (1992) rule trusts them. So the stretches need not be long beside the
autocorrelation time, and no draw need be kept.
"""

import dataclasses
import functools
import math
import os
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, namespace, scattered
from jax_lin_ess._numerics.tracing import fetched, fetched_if_small, or_numpy, surely
from jax_lin_ess.errors import MixingWarning, SolverError
from jax_lin_ess.mcmc.kernel import KERNELS, Kernel
from jax_lin_ess.mcmc.plan import Block, Plan
from jax_lin_ess.mcmc.rejection import REJECTION

STRETCHES = 1024
"""Of all chains together. The least size over many variables is biased by the noise in each."""

MOST_WATCHED = 4096
"""Of more variables, only so many are watched, at even intervals."""

Names: TypeAlias = str | list["Names"]

FEWEST_TO_JUDGE = 20
"""With fewer draws a chain, R-hat is mostly noise."""

WORST_R_HAT_SQUARED, NOISE = 1.1, 40
"""R-hat squared exceeds one by the inverse of a half chain's effective size. So the warning is for
under ten effective draws there, plus `NOISE / num_draws` for the chance of a short run."""

FEWEST_MOVES = 0.01
"""Between two draws. Chains that all stand still agree with each other perfectly."""

ALL_MOVED = 1 - 1e-6
"""A share of one, after a float32 mean."""

MOST_ADVISED = 1e9
"""A warning advises no larger `thin`, which 32 bits could not count."""


def watched(array: Array) -> Array:
    return array[..., :: -(-array.shape[-1] // MOST_WATCHED)]


def stretch_count(num_chains: int) -> int:
    return 2 * max(STRETCHES // (2 * num_chains), 1)


def _length(num_draws: int, count: int) -> int:
    return -(-num_draws // count)


def stretch_of(block: Block, keep: int, num_draws: int, count: int) -> Array:
    """For each of a block's draws; `count` for a place that it does not use."""
    xp = namespace(block.first)
    index = xp.arange(keep, dtype=np.int32)
    return xp.where(index < block.size, (block.first + index) // _length(num_draws, count), count)


class Trace(NamedTuple):
    sums: Array  # (stretches, chains, watched variables)

    def add(self, offsets: jax.Array, stretch: jax.Array) -> "Trace":
        used = stretch < len(self.sums)
        values = namespace(offsets).where(used[:, None, None], watched(offsets), 0)
        return Trace(scattered("add", self.sums, stretch * used, values))

    def least_size(self, num_draws: int, variances: Array) -> Array:
        xp, (count, chains, _) = namespace(self.sums), self.sums.shape
        length, total = _length(num_draws, count), float(chains * num_draws)
        sizes = np.clip(num_draws - length * np.arange(count), 0, length).astype(variances.dtype)
        centred = self.sums - sizes[:, None, None] * (self.sums.sum((0, 1)) / total)
        power = (abs(xp.fft.rfft(centred, 2 * count, 0)) ** 2).sum(1)
        lagged = xp.fft.irfft(power, 2 * count, 0)[:count] / total
        pairs = lagged[::2] + lagged[1::2]
        # The first pair always counts, and no later one for more than those before it.
        falling = jax.lax.cummin(pairs) if xp is jnp else np.minimum.accumulate(pairs)
        long_run = 2 * (pairs[0] + falling[1:].clip(0).sum(0)) - lagged[0]
        variances = watched(variances)
        times = xp.where(variances > 0, long_run / xp.where(variances > 0, variances, 1), 0)
        least = 1 / max(float(np.log10(total)), 1)  # as in Stan and ArviZ
        return total / xp.where(variances.any(), times.max().clip(least), 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SampleInfo:
    """How a run went. A pytree, so it can be returned from `jit` and `vmap`.

    Attributes:
        r_hat: The worst split R-hat over the variables; NaN with fewer than four draws a chain.
        ess: The least effective sample size over the variables, of all chains together.
        moved: The share of steps, after warm-up, that moved their chain.
    """

    r_hat: jax.Array
    ess: jax.Array
    moved: jax.Array
    _kernel: jax.Array
    _thin: jax.Array

    def __setstate__(self, state: dict[str, jax.Array]) -> None:
        """A pickle of the first release has no effective size."""
        if "ess" not in state:
            state = state | {"ess": np.nan * state["r_hat"], "_thin": 0 * state["_kernel"] + 1}
        vars(self).update(state)

    @property
    def method(self) -> Names:
        """The kernel's name, or a nested list of names for a batch. Read it outside `jit`."""
        return np.array([*KERNELS.values()])[np.asarray(self._kernel)].tolist()

    def __repr__(self) -> str:
        method = self.method if surely(fetched(self._kernel) >= 0) else "<traced>"
        figures = f"r_hat={self.r_hat}, ess={self.ess}, moved={self.moved}"
        return f"SampleInfo(method={method!r}, {figures})"


class Halves(NamedTuple):
    """Sums over the first and the second half of each chain, each `(2, chains, n)`."""

    values: Array
    squares: Array

    @staticmethod
    def weights(block: Block, keep: int, num_draws: int) -> Array:
        """Which of a block's draws belong to each half."""
        xp, half = namespace(block.first), num_draws // 2
        index = xp.arange(keep, dtype=np.int32)
        inside = xp.stack([index < half - block.first, index >= num_draws - half - block.first])
        return inside & (index < block.size)[None]

    def add(self, offsets: jax.Array, weights: jax.Array) -> "Halves":
        values, squares = (
            namespace(offsets).tensordot(weights, term, 1) for term in (offsets, offsets**2)
        )
        return Halves(self.values + values, self.squares + squares)

    def variances(self, num_draws: int) -> Array:
        half = max(num_draws // 2, 1)
        return self.squares.mean((0, 1)) / half - (self.values.mean((0, 1)) / half) ** 2

    def r_hat(self, num_draws: int) -> Array:
        xp, half = namespace(self.values), num_draws // 2
        if half < 2:
            return xp.full((), np.nan, self.values.dtype)
        means = self.values / half
        within = xp.maximum((self.squares / half - means**2).mean((0, 1)), 0) * half / (half - 1)
        between = means.var((0, 1), ddof=1)
        ratio = xp.where(between > 0, between / xp.where(between > 0, within, 1), 1 / half)
        return xp.sqrt((half - 1) / half + ratio.max())

    def most_size(self, num_draws: int) -> Array:
        """What R-hat leaves of the effective size, in a variable that is not watched too.

        Its variance between halves is the greatest of `n`, so Laurent and Massart's (2000) bound
        on a chi-square first takes off what chance may have added.
        """
        (_, chains, n), half = self.values.shape, num_draws // 2
        rarity = math.log(100 * n) / (2 * chains - 1)
        excess = self.r_hat(num_draws) ** 2 - (half - 1) / half
        return 2 * chains * (1 + 2 * rarity**0.5 + 2 * rarity) / excess


class Sums(NamedTuple):
    halves: Halves
    trace: Trace | None


@or_numpy
@functools.partial(jit, static_argnums=(0, 1))
def _diagnose(
    kernel: Kernel, plan: Plan, sums: Sums, moves: list[Array], good: Array, thin: Array
) -> SampleInfo:
    (halves, trace), draws = sums, plan.num_draws
    xp, dtype = namespace(halves.values), halves.values.dtype
    moved = xp.concatenate(moves)[: plan.num_chains].astype(dtype).mean()
    ess = xp.full((), plan.num_chains * draws if kernel.is_exact else np.nan, dtype)
    if trace and not kernel.is_exact and draws >= 4:
        ess = trace.least_size(draws, halves.variances(draws))
        if halves.values.shape[-1] > MOST_WATCHED:
            ess = xp.minimum(ess, halves.most_size(draws))
    figures = halves.r_hat(draws), ess, moved / (draws * thin).astype(dtype)
    r_hat, ess, moved = (xp.where(good.all(), figure, np.nan).astype(dtype) for figure in figures)
    return SampleInfo(r_hat, ess, moved, xp.asarray(kernel.code, np.int32), thin)


def diagnose(
    kernel: Kernel, plan: Plan, sums: Sums, moves: list[jax.Array], good: jax.Array, thin: Array
) -> SampleInfo:
    # Large sums go to the host as well: it is one pass, and compiling would depend on the length.
    return _diagnose(kernel, plan, *fetched_if_small(0, (sums, moves, good, thin)))


def warn_of_mixing(message: str) -> None:
    package, frames = str(Path(__file__).parents[1]) + os.sep, reversed(traceback.extract_stack())
    level = next(i for i, frame in enumerate(frames) if not frame.filename.startswith(package))
    warnings.warn(message, MixingWarning, stacklevel=level + 1)


def warn_unless_mixed(info: SampleInfo, num_draws: int, auto: bool) -> None:
    r_hat, moved, thin = float(info.r_hat), float(info.moved), int(info._thin)
    spoilt = moved < ALL_MOVED or (moved > 0 and num_draws >= 4 and np.isnan(r_hat))
    if spoilt and info._kernel == REJECTION.code:
        raise SolverError(
            'A proposal of method "independent" had a weight above its bound, or far too few were '
            'accepted: rounding has spoilt this problem\'s tilt. Use float64, or method="gibbs".'
        )
    if num_draws < FEWEST_TO_JUDGE or info.method == "independent":
        return
    if r_hat**2 > WORST_R_HAT_SQUARED + NOISE / num_draws or moved * thin < FEWEST_MOVES:
        other = "" if auto else 'use method="auto", or '
        narrow = (
            " float32 may be too coarse: try float64." if info.r_hat.dtype == np.float32 else ""
        )
        time = max((r_hat**2 - 1) * num_draws / 2 + 1, 1 / max(moved * thin, 1 / num_draws))
        enough = float(f"{min(thin * time, MOST_ADVISED):.2g}")
        warn_of_mixing(
            f'The chains of method "{info.method}" have not mixed (split R-hat {r_hat:.2f}, '
            f"{moved:.0%} of steps moved), so the draws may misrepresent the distribution. To mend "
            f'this, {other}raise `thin` to about {enough:.0f} or more, or pass thin="auto".'
            f"{narrow if moved < 0.5 else ''}"
        )
