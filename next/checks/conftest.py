"""The settings and the fixtures are those of the shared tests."""

from tests.conftest import _free_programs, compiled, dtype, key

__all__ = ["_free_programs", "compiled", "dtype", "key"]
