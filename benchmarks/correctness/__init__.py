"""Truths and long runs, which the tests use too."""
