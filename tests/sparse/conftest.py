import pytest


@pytest.fixture
def always_sparse(monkeypatch):
    monkeypatch.setattr("jax_lin_ess.sparse.recognise.LEAST_SPARSE", 0)
    monkeypatch.setattr("jax_lin_ess.sparse.prepare.SLOW_TO_PREPARE", 0)
