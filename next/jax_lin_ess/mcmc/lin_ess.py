"""LIN-ESS: elliptical slice sampling under linear constraints (Gessner, Kanjilal and Hennig, 2020).

For `z ~ N(0, I)` subject to `G z + k >= 0`, draw `nu ~ N(0, I)` and move to

    z cos(theta) + nu sin(theta),

with `theta` uniform over all the arcs of that ellipse that lie in the region. The slacks are carried
along, so a step needs only the product `G nu`, which does not depend on the position.
"""

import jax
import jax.numpy as jnp

from jax_lin_ess._tuned.fusion import FEW_ROWS, least, stage
from jax_lin_ess._tuned.polynomials import sine
from jax_lin_ess.mcmc.arcs import blocked_intervals, choose_arc, half_angle
from jax_lin_ess.mcmc.kernel import Kernel, State, Steps, Target, scan_steps
from jax_lin_ess.mcmc.random import Keys, normal, uniform

Pair = tuple[jax.Array, jax.Array]
Triple = tuple[jax.Array, jax.Array, jax.Array]


def run(target: Target, state: State, keys: Keys, is_active: jax.Array) -> Steps:
    """Positions are `a = z - centre`."""
    G, slack_at_centre = map(jnp.asarray, target.frame.faces())
    centre, dtype = target.frame.gradient, G.dtype
    k = slack_at_centre - G @ centre
    least_slack = jnp.finfo(dtype).eps * slack_at_centre

    def step(current: Pair, noise: Triple) -> tuple[Pair, jax.Array]:
        """One step of one chain."""
        (a, slack), (nu, q, uniforms) = current, noise
        p = slack - k
        half = half_angle(choose_arc(*blocked_intervals(slack, p, q), uniforms[0]), uniforms[1])
        half_sine, half_cosine = sine(half), sine(jnp.pi / 2 - abs(half))
        cos_less_one, sin = stage(-2 * half_sine**2), stage(2 * half_sine * half_cosine)

        # A step that rounding takes outside stays where it is. To draw again would bias the chain.
        moved = stage(least(slack + cos_less_one * p + sin * q)) > 0
        cos_less_one, sin = jnp.where(moved, cos_less_one, 0), jnp.where(moved, sin, 0)
        slack = jnp.maximum(slack + cos_less_one * p + sin * q, least_slack)
        return (a + (cos_less_one * (a + centre) + sin * nu), slack), moved

    # XLA vectorises along the last axis. With few constraints, the chains go there.
    chains_last = len(G) <= FEW_ROWS
    axis = int(chains_last)

    def step_all(current: Pair, noise: Triple) -> tuple[Pair, jax.Array, jax.Array]:
        current, moved = jax.vmap(step, axis, (axis, 0))(current, noise)
        return current, jnp.moveaxis(current[0], axis, 0), moved

    nu = normal(keys, len(centre), dtype, first=2, chains_last=chains_last)
    q = G @ nu if chains_last else nu @ G.T
    noise = nu, q, uniform(keys, 2, dtype, chains_last=chains_last)
    slack = jnp.maximum(slack_at_centre + state.position @ G.T, least_slack)
    first = jnp.moveaxis(state.position, 0, axis), jnp.moveaxis(slack, 0, axis)
    (a, _), path, moved = scan_steps(step_all, first, noise, is_active)
    return Steps(State(jnp.moveaxis(a, axis, 0)), path, moved)


LIN_ESS = Kernel("lin_ess", lambda dist: dist.standard.frame, run, batches_noise=True)
