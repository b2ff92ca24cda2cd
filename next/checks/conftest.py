"""The settings and the fixtures are those of the shared tests."""

from tests.conftest import _close_figures, _free_programs, compiled, dtype, key, usual_promotion

__all__ = ["_close_figures", "_free_programs", "compiled", "dtype", "key", "usual_promotion"]
