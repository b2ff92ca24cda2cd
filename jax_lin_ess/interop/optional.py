"""Import an optional package, or say how to install it."""

import importlib
from types import ModuleType


def require(module: str, feature: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"{feature} needs {package}, which could not be imported. Run `pip install {package}`, "
            f"or install jax_lin_ess[{extra}]."
        ) from error
