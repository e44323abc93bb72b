"""Optional dependencies, imported when first used."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which comes with jaxtucker's {extra!r} extra: "
            f'run pip install ".[{extra}]" in a checkout of jaxtucker'
        ) from error
