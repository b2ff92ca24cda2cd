"""Sparse matrices that several files of tests build their problems from."""

import numpy as np
from scipy import sparse


def filter_matrix(n, taps):
    """Each row applies the `taps` to neighbouring variables."""
    shape = n - len(taps) + 1, n
    return sparse.diags_array([*map(float, taps)], offsets=range(len(taps)), shape=shape).tocsr()


def steps(n):
    return filter_matrix(n, [-1, 1])


def filtered(n, taps):
    """The precision under which the `taps` turn x into white noise."""
    D = filter_matrix(n, taps)
    return (D.T @ D).tocsr()


def trends(n, order):
    return np.vander(np.linspace(-1, 1, n), order).T


def ordered_pairs(n):
    return sparse.kron(sparse.eye_array(n // 2), np.array([[-1.0, 1]]))
