"""Import an optional package, or say how to install it."""

import importlib
from types import ModuleType


def require(module: str, feature: str, extra: str) -> ModuleType:
    package = module.split(".")[0]
    try:
        # ArviZ 1 leaves NumPyro to be loaded on first use. If that use is the import of a
        # submodule, Python runs the submodule twice, and the second copy lacks its own submodules.
        # `dir` is a first use that loads the package itself.
        dir(importlib.import_module(package))
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {package}, which could not be imported. Run `pip install {package}`, "
            f"or install jax_lin_ess[{extra}]."
        ) from error
