"""Rules that depend on the size of a problem."""

import math

MOST_ENTRIES = 2**28
"""Of one dense matrix. That is 2 GiB in float64, and preparation holds about twenty."""

MOST_WITHOUT_PILOT = 16
"""A *pilot* is a sample of guided draws, whose weights show whether `method="auto"` should take
that sampler. A traced problem of up to so many coordinates gets none, and is sampled by Gibbs. Such
problems come in large batches, where the pilots would cost more than they could save."""


def check_size(what: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_ENTRIES:
        raise ValueError(
            f"{what} has shape {shape}, or {math.prod(shape) * 8 / 2**30:.1f} GiB when dense; the "
            f"limit is {MOST_ENTRIES:,} entries. Past it, a problem needs variances and few "
            "constraints. Or split off independent blocks."
        )


def wants_free_part(num_intervals: int, dimension: int, may_be_flat: bool) -> bool:
    """Whether to sample only the span of the rows.

    A draw of the free part costs several times a coordinate of a chain, so it is split off when it
    is more than half of the support. A flat prior has no free part that is independent of the rest.
    """
    return not may_be_flat and (num_intervals == 0 or 2 * num_intervals < dimension)
