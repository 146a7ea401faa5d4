"""Optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that only the extra of this name installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This feature needs {package}. Install it with `pip install {package}`, or with "
            f'`pip install ".[{extra}]"` in the clone of boxopt_jax.'
        ) from error
