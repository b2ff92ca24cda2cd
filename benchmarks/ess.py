"""The least of ArviZ's effective sizes, over the coordinates and their squared deviations.

They are not ranked first, since ranks hide a chain that lingers in a tail.
"""

import arviz
import numpy as np

MIXED = 1.1
"""The largest split R-hat of a run that counts as mixed."""


def judge(draws):
    """The least effective size and whether the chains mixed, over the coordinates that vary."""
    draws = np.asarray(draws, float)
    if draws.shape[1] < 8:
        return float(len(draws)), False
    varies = np.flatnonzero(draws.std((0, 1)) > 1e-9 * abs(draws).max())
    columns = [np.ascontiguousarray(draws[..., i]) for i in varies]
    squares = [(column - column.mean()) ** 2 for column in columns]
    size = min(float(arviz.ess(column, method="mean")) for column in columns + squares)
    return size, bool(max(float(arviz.rhat(column, method="split")) for column in columns) < MIXED)
