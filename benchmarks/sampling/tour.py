"""What a person does in a notebook's first minutes, timed in a fresh process.

`python -m benchmarks.sampling.tour [problem ...]`, with JAX's defaults.
"""

import functools
import sys
import tempfile
import time

import jax
import jax.numpy as jnp

import jax_lin_ess as le
from benchmarks import common, problems

PROBLEMS = {
    "paper_both": problems.paper_both,
    "far_tail": problems.far_tail,
    "simplex": problems.simplex,
    "random_polytope(8, 13)": functools.partial(problems.random_polytope, 8, 13),
}


def tour(name):
    """Seconds for each call, by the part of the tour that it belongs to."""
    problem = PROBLEMS[name]()
    key, mean = jax.random.key(0), jnp.asarray(problem["mean"])
    fewer = problem | dict(A=problem["A"][:-1], b=problem["b"][:-1])
    seconds = {
        "first draws": {},
        "small changes": {},
        "new shapes": {},
        "new questions": {},
        "jitted gradient of log_mass": {},
        "prepare": {},
    }

    def timed(part, name, call):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds[part][name] = time.perf_counter() - began
        return result

    def around(mean, **more):
        return le.constrained_normal(**problem | dict(mean=mean) | more)

    dist = timed("first draws", "constrained_normal", lambda: le.constrained_normal(**problem))
    timed("first draws", "sample", lambda: le.sample(key, dist, 1000))
    timed("small changes", "more draws", lambda: le.sample(key, dist, 2500))
    timed("small changes", "thin", lambda: le.sample(key, dist, 1000, thin=3))
    timed("small changes", "moments", lambda: le.moments(key, dist, 1000))
    timed(
        "small changes",
        "expectation",
        lambda: le.expectation(key, dist, lambda x: x[0] > 0.3, 1000),
    )
    timed(
        "small changes", "another f", lambda: le.expectation(key, dist, lambda x: x[0] * x[1], 1000)
    )
    timed("new shapes", "more chains", lambda: le.sample(key, dist, 1000, num_chains=8))
    timed("new shapes", "a row fewer", lambda: le.sample(key, le.constrained_normal(**fewer), 1000))
    timed("new questions", "log_mass", lambda: le.log_mass(key, dist))
    for label, loss in {
        "gradient of moments": lambda m: le.moments(key, dist.with_mean(m), 1000).mean.value[0],
        "gradient of draws": lambda m: le.sample(key, around(m), 1000).mean(),
    }.items():
        timed("new questions", label, lambda loss=loss: jax.grad(loss)(mean))
    mass = jax.jit(lambda m: le.log_mass(key, around(m, start=dist.start)).value)
    timed("jitted gradient of log_mass", "first call", lambda: jax.grad(mass)(mean))
    timed(
        "prepare",
        "twenty problems",
        lambda: [around(problem["mean"] + 0.01 * i) for i in range(20)],
    )
    return seconds


def totals(name, cache=None):
    parts = common.fresh(tour, name, cache=cache)
    return {part: sum(calls.values()) for part, calls in parts.items()}


def main(names):
    common.print_setting()
    columns = {name: totals(name) for name in names}
    with tempfile.TemporaryDirectory() as cache:
        totals(names[0], cache)
        columns[f"{names[0]}, from the cache"] = totals(names[0], cache)
    common.print_header("Part", *columns)
    for part in columns[names[0]]:
        common.print_row(part, *(column[part] for column in columns.values()))


if __name__ == "__main__":
    main(sys.argv[1:] or list(PROBLEMS))
