import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jax_lin_ess as le

PLAIN = dict(mean=np.array([1.0, 2]), cov=np.diag([2.0, 2]), A=np.array([[1.0, -1]]), b=np.ones(1))


@pytest.mark.parametrize(
    "change",
    [
        dict(mean=[1, 2], cov=[[2, 0], [0, 2]], A=[[1, -1]], b=[1]),
        dict(mean=[[1], [2]], b=[[1]]),
        dict(cov=2, A=[1, -1], b=1),
        dict(cov=[2, 2], C=np.zeros((0, 2)), d=[]),
        dict(C=[], lower=-np.inf, upper=[np.inf, 1e300]),
        dict(mean=pd.Series([1, 2]), cov=pd.DataFrame(PLAIN["cov"]), A=pd.DataFrame([[1, -1]])),
        dict(cov=scipy.sparse.diags([2.0, 2]), A=scipy.sparse.csr_array([[1, -1]])),
        dict(cov=None, precision=0.5),
    ],
)
def test_input_as_people_have_it(change, dtype):
    start = le.constrained_normal(**PLAIN | change).start
    assert start.dtype == dtype
    np.testing.assert_allclose(start, le.constrained_normal(**PLAIN).start, rtol=1e-6)


def test_scalars_in_one_dimension(key):
    draws = le.sample(key, le.constrained_normal(0, 1, A=[1, -1], b=[0, 1]), 10)
    assert draws.shape == (4, 10, 1)
    assert ((draws > 0) & (draws < 1)).all()


def test_jax_float32_input_gives_float32_results(key):
    dist = le.constrained_normal(jnp.zeros(2, jnp.float32), np.eye(2), lower=0)
    results = le.sample(key, dist, 3), le.moments(key, dist, 3), le.log_mass(key, dist, 100)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(results)} == {"float32"}
    assert le.constrained_normal(np.zeros(2, np.float32), 1).start.dtype == "float64"


def test_input_is_neither_changed_nor_shared():
    mean = np.array([1.0, 2.0])
    dist = le.constrained_normal(mean, 1)
    mean += 1
    assert dist.start.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(cov=None), "exactly one"),
        (dict(precision=1), "exactly one"),
        (dict(cov=np.eye(3)), r"`cov` has shape \(3, 3\), but `mean` has shape \(2,\)"),
        (dict(cov=[1, -1]), "`cov` is not positive"),
        (dict(cov=None, precision=np.ones((2, 2))), "`precision` is singular.*improper"),
        (dict(cov=None, precision=[[1, 2], [2, 1]]), "`precision` is not positive.* -0.33 times"),
        (dict(mean=np.zeros((2, 2))), "`mean` has shape.*vmap"),
        (dict(b=[1, 2]), r"`b` has shape \(2,\), but `A` has shape \(1, 2\)"),
        (dict(A=[[1, np.inf]]), r"`A` is NaN or infinite at index \[0, 1\]"),
        (dict(A=[[1, 2], [3]]), "`A` must be a rectangular array"),
        (dict(A=[1j, 0]), "`A` is complex"),
        (dict(lower=[0, 0, 0]), "`lower` has shape"),
        (dict(upper=np.nan), "`upper` is NaN"),
        (dict(start=[0, 1.001]), "`start` is not a point of the region"),
        (dict(cov=np.ones((2, 2)), start=[2, 2]), "`start` is not a point of the region"),
        (dict(A=scipy.sparse.coo_array((10**6, 10**5))), "sparse matrix `A`.*GiB"),
        (dict(mean=np.zeros(10**5), cov=1), "limit"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        le.constrained_normal(**PLAIN | change)


def test_float32_says_when_it_is_not_enough():
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64"):
        le.constrained_normal([0.0], 1e100, lower=0)
