"""What a user's editor must know. `test_types.py` runs mypy on this; nothing runs it."""

from typing import assert_type

import jax
import numpy as np

import jax_lin_ess as le

key = jax.random.key(0)
level = jax.numpy.ones(())
dist = le.constrained_normal([level, 0], np.eye(2), A=[[1, -1]], lower=0)
assert_type(dist.with_mean(np.ones(2)), le.ConstrainedNormal)
assert_type(dist.start, jax.Array)

draws = assert_type(le.sample(key, dist, 10, method="gibbs"), jax.Array)
more, info = le.sample(key, dist, 10, init=draws[:, -1], return_info=True)
assert_type(more, jax.Array)
assert_type(info.r_hat, jax.Array)

assert_type(le.moments(key, dist, 10, thin=2).cov.value, jax.Array)
assert_type(le.moments(key, dist, 10, return_info=True)[0], le.Moments)


def parts(x: jax.Array) -> dict[str, jax.Array]:
    return {"first": x[0]}


assert_type(le.expectation(key, dist, parts, 10).value, dict[str, jax.Array])
assert_type(le.expectation(key, dist, parts, 10, return_info=True)[1].moved, jax.Array)
mass = assert_type(le.log_mass(key, dist), le.Estimate[jax.Array])
assert_type(le.log_prob(dist, draws, log_mass=mass), jax.Array)
assert_type(le.affine_reduction([0, 0], 1, C=[1, 1]).g, jax.Array)

init, step = le.gibbs(dist)
assert_type(step(key, init([1, 0]))[0].position, jax.Array)

# Each of these is a mistake, and mypy fails on an `ignore` that is not needed.
le.sample(dist, key, 10)  # type: ignore[call-overload]
le.sample(key, dist, 10, method="nuts")  # type: ignore[call-overload]
le.moments(key, dist, 10, chains=2)  # type: ignore[call-overload]
le.constrained_normal({"mean": 0}, 1)  # type: ignore[arg-type]
