"""What `log_mass` and `log_prob` share: the integral over the region, and its remedies."""

import functools

import jax.numpy as jnp
import numpy as np

from jax_lin_ess.api.arrays import as_count, key_words
from jax_lin_ess.formulas.arrays import Array, namespace, select
from jax_lin_ess.mcmc.random import chain_keys
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.routes import fitted
from jax_lin_ess.prepare.tracing import (
    compiled,
    is_eager,
    is_known,
    on_host,
    to_numpy,
    without_tangents,
)
from jax_lin_ess.probability.annealing import anneal
from jax_lin_ess.probability.control import only_if
from jax_lin_ess.probability.differentiable import Traced, reduced
from jax_lin_ess.probability.integral import Method
from jax_lin_ess.probability.lattice import Integral
from jax_lin_ess.probability.pooling import COLLAPSED, MOST_REPEATS, pooled
from jax_lin_ess.probability.regions import log_region, region_of

DEFAULT_DRAWS = 20_000

MOST_IN_NUMPY = 2**20
"""Draws times rows. NumPy takes about half a second for so many, which is less than compiling."""

SPARE_ROWS = 16
MANY_VARIABLES = 200
"""Uneven weights are rare unless the rows of `A` and `C` outnumber the variables by more than the
first, or those are more than the second. Otherwise a traced call compiles no remedy for them."""


def _by_lattice(
    method: Method, traced: Traced, is_relative: bool, dist: Prepared, key: Array
) -> Integral:
    region = region_of(dist, reduced(dist, traced), traced, key, is_relative)
    return log_region(method, region, is_relative)


_compiled_lattice = compiled(num_static=3)(_by_lattice)


@compiled(num_static=3)
def _by_annealing(
    num_draws: int, traced: Traced, is_relative: bool, dist: Prepared, key: Array
) -> Integral:
    polytope, _, log_jacobian = region_of(dist, reduced(dist, traced), traced, key, is_relative)
    found = anneal(polytope.task.integrand, dist.geometry.whitened, key, num_draws)
    return found._replace(
        log_value=found.log_value + (log_jacobian if is_relative else -polytope.log_whole)
    )


def _may_be_hard(dist: Prepared) -> bool:
    n = dist.problem.num_variables
    return dist.problem.first_bound > n + SPARE_ROWS or n > MANY_VARIABLES


def with_origin_in_bulk(dist: Prepared) -> Prepared:
    """After `with_mean` the origin may be far from the bulk. The lattice rule in float64 does not
    mind, and is spared a new fit that would have to be compiled."""
    is_spared = (
        dist.dtype == np.float64 and not _may_be_hard(dist) and not is_known(without_tangents(dist))
    )
    return dist if is_spared else fitted(dist)


def integrate(dist: Prepared, key: Array, num_draws: int, is_relative: bool) -> Integral:
    """As `regions.log_region`, for a problem with inequalities.

    The efficiency is zero if the result cannot be trusted.
    """
    traced, keys = (
        Traced.of(dist.problem),
        chain_keys(on_host(key_words(key)), MOST_REPEATS, purpose=2),
    )
    turns_support = dist.layout.may_be_singular and traced.spread and not dist.problem.is_diagonal
    method = Method(
        num_draws=as_count("num_draws", num_draws, 1),
        eps=float(np.finfo(dist.dtype).eps),
        # The fit starts from one that is not smooth, and has to forget it.
        accuracy=1e-2 if dist.dtype == np.float32 else 3e-4,
        may_close=True,
        may_turn=traced.rows or turns_support,
    )

    def estimate(index: Array | int) -> Integral:
        key = namespace(keys, index).asarray(keys)[index]
        if is_known(dist, key) and num_draws * len(dist.structure.ratio) <= MOST_IN_NUMPY:
            return _by_lattice(method, traced, is_relative, *to_numpy((dist, key)))
        return on_host(_compiled_lattice(method, traced, is_relative, dist, key))

    runs_now = is_known(without_tangents((dist, keys))) and is_eager()
    if not runs_now and not _may_be_hard(dist):
        found = estimate(0)
        return found._replace(efficiency=found.efficiency * (found.efficiency > COLLAPSED))
    found = pooled(estimate, num_draws, (np if runs_now else jnp).ones((), dist.dtype))
    has_collapsed = on_host(without_tangents(found.efficiency <= COLLAPSED)) & dist.ok
    remedy = functools.partial(_by_annealing, num_draws, traced, is_relative, dist, keys[0])
    return select(has_collapsed, on_host(only_if(has_collapsed, remedy, found)), found)
