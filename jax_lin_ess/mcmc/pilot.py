"""Measure how long Gibbs takes to forget its start, where the forecast may be far too hopeful.

The forecast knows a region by its normal approximation, and so misses narrow corners, in which a
chain takes short steps.
"""

import dataclasses

import jax
import numpy as np
from jax.sharding import AbstractMesh

from jax_lin_ess._numerics.arrays import shared
from jax_lin_ess._numerics.tracing import cast, fetched, without_tangents
from jax_lin_ess.mcmc.choice import LONGEST_WARMUP, default_warmup
from jax_lin_ess.mcmc.gibbs import GIBBS, GROUP_SIZE
from jax_lin_ess.mcmc.plan import Contenders, Plan
from jax_lin_ess.mcmc.run import Inputs, run
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.prepare.routes import fitted

CAUTION = 1.5
"""A run that is short beside the autocorrelation time measures too little of it."""


def _with_time(dist: Dense, sweeps: float) -> Dense:
    time = cast(shared(np.array(sweeps)), dist.dtype)
    region = dist.region._replace(mixing=dist.region.mixing._replace(gibbs_time=time))
    return dataclasses.replace(dist, region=region)


def measured(dist: Dense) -> Dense:
    """A known `dist`, `fitted`, and with a forecast that a run as long as its warm-up bears out.

    The run's key is fixed, and it takes place at once, even under `jit`.
    """
    dist, key = fitted(dist), shared(np.zeros(2, np.uint32))
    only = Contenders((GIBBS,), (GIBBS,))
    while (steps := int(default_warmup(GIBBS, dist.region))) < LONGEST_WARMUP:
        plan = Plan(GROUP_SIZE, steps, 1, None, GIBBS, only, None, measure=True)
        inputs = Inputs(without_tangents(dist), key, None, dist.ok, [])
        with jax.core.eval_context(), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            info = run(plan, None, inputs).info
        assert info
        time = GROUP_SIZE * steps / float(info.ess)
        if not time > fetched(dist.region.mixing.gibbs_time):
            break
        dist = _with_time(dist, CAUTION * time)
    return dist
