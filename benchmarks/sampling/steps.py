"""LIN-ESS steps per second beside BoTorch."""

import functools

import jax
import jax.numpy as jnp

import jax_lin_ess as le
from benchmarks import common, problems
from benchmarks.sampling import peers
from jax_lin_ess._numerics.arrays import own_arithmetic
from jax_lin_ess._numerics.platforms import CPU
from jax_lin_ess._numerics.random import Keys, Stream, chain_keys, raw_key
from jax_lin_ess.distribution import unwrap
from jax_lin_ess.mcmc.lin_ess import LIN_ESS
from jax_lin_ess.mcmc.plan import Contenders, Plan, choose_sizes

THIN = 10
ROWS = [  # shape of a random polytope, chains, draws
    (None, 1, 10_000),
    (None, 1024, 100),
    ((32, 32), 1024, 30),
    ((256, 256), 256, 20),
    ((1000, 1000), 1, 300),
    ((1000, 1000), 64, 15),
    ((20, 2000), 64, 30),
]


@functools.partial(jax.jit, static_argnums=0)
@own_arithmetic
def floor(plan, region):
    """The random numbers and matrix products of a run, in the chunks that the run uses."""
    keys = chain_keys(raw_key(jax.random.key(0)), plan.num_chains, Stream.STEPS)
    noise, steps = LIN_ESS.bind(region, CPU).noise, choose_sizes(plan, LIN_ESS, region).chunk

    def chunk(i, _):
        return noise(Keys(keys, (i * steps + jnp.arange(steps)).astype(jnp.uint32)))

    start = chunk(0, None)
    return jax.lax.fori_loop(1, plan.num_draws * THIN // steps, chunk, start)


def time_row(shape, chains, draws, dtype):
    problem = problems.random_polytope(*shape) if shape else problems.paper_inequalities()
    dist = le.constrained_normal(**{k: jnp.asarray(v, dtype) for k, v in problem.items()})
    init = le.sample(jax.random.key(1), dist, 1, num_chains=chains, method="lin_ess", warmup=0)
    options = {"num_chains": chains, "method": "lin_ess", "thin": THIN, "init": init[:, 0]}
    ours = functools.partial(
        jax.jit(lambda k, d: le.sample(k, d, draws, **options)), jax.random.key(0), dist
    )
    plan = Plan(chains, draws, THIN, warmup=0, kernel=LIN_ESS, contenders=Contenders(), mesh=None)
    least = functools.partial(floor, plan, unwrap(dist).region)
    peer = peers.botorch(common.standardised(dist)[0], chains=chains, thin=THIN, dtype=dtype)
    peer_draws = max(draws // (50 if chains == 1 else 3), 20 if chains == 1 else 1)

    first = common.seconds(ours)[0]
    least(), peer(1)
    times = common.median_seconds(ours, least, lambda: peer(peer_draws))
    rate, peer_rate = draws * THIN * chains / times[0], peer_draws * THIN * chains / times[2]
    name = f"random_polytope {shape[0]}x{shape[1]}" if shape else "paper_inequalities"
    cells = rate, peer_rate, rate / peer_rate, times[0] / times[1], first - times[0]
    common.print_row(name, str(chains), dtype, *cells)
    return rate / peer_rate


def main():
    jax.config.update("jax_enable_x64", True)
    common.print_setting("botorch", "torch")
    common.print_header(
        "Problem", "Chains", "Type", "Steps/s", "BoTorch", "Ratio", "Time / floor", "Compile (s)"
    )
    ratios = [time_row(*row, dtype) for row in ROWS for dtype in ("float32", "float64")]
    print(common.summary(ratios))


if __name__ == "__main__":
    main()
