"""The programs behind `docs/benchmarks.md`. Run one with `python -m benchmarks.<folder>.<name>`."""
