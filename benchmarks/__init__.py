"""Benchmarks beside peer libraries; run each with `python -m benchmarks.<name>`."""
