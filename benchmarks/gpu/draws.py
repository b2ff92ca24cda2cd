"""Judge draws of shape `(chains, draws, variables)`, with NumPy alone."""

import json
from pathlib import Path

import numpy as np

REFERENCE = json.loads((Path(__file__).parents[2] / "tests" / "reference.json").read_text())


def standardise(draws, name):
    """The variables of problem `name` that vary, with their true mean at 0 and variance at 1.

    Also the standard error of that true mean, in the same units.
    """
    mean, sd, error = (np.array(REFERENCE[name][part]) for part in ("mean", "sd", "mean_error"))
    varies = sd > 1e-6 * sd.max()
    z = (np.asarray(draws)[..., varies] - mean[varies]) / sd[varies]
    return z, error[varies] / sd[varies]


def worst_error(draws, name):
    """Of the means and the variances, in standard errors that come from the chains' spread."""
    z, reference_error = standardise(draws, name)
    errors = []
    for by_chain, floor in (
        (z.mean(1), reference_error),
        ((z**2).mean(1) - 1, 3 * reference_error),
    ):
        standard_error = np.hypot(by_chain.std(0) / len(z) ** 0.5, floor)
        errors.append(abs(by_chain.mean(0) / standard_error).max())
    return float(np.max(errors))


def effective_draws_per_chain(draws, name):
    """The least, over the variables and their squared deviations, of

        (variance of all draws) / (variance of the chains' means).

    The chains are independent, so this needs no autocorrelations. Each ratio has a relative error
    of about `sqrt(2 / chains)`. A chain that never moves counts as one draw.
    """
    z, _ = standardise(draws, name)
    return float(np.min([f.var((0, 1)) / f.mean(1).var(0, ddof=1) for f in (z, z**2)]))
