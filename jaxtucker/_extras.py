"""Optional dependencies, imported when first used."""

import importlib
import sys
from types import ModuleType
from typing import Any

_SPARSE = (
    ("scipy.sparse", "sparray"),
    ("scipy.sparse", "spmatrix"),
    ("jax.experimental.sparse", "JAXSparse"),
    ("pyttb", "sptensor"),
)


def is_a(x: Any, module: str, name: str) -> bool:
    """`isinstance` without an import: if the module is not loaded, `x` cannot come from it."""
    return isinstance(x, getattr(sys.modules.get(module), name, ()))


def is_sparse(x: Any) -> bool:
    """Whether `x` is another library's sparse tensor."""
    return any(is_a(x, *kind) for kind in _SPARSE)


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which comes with jaxtucker's {extra!r} extra: "
            f'run pip install ".[{extra}]" in a checkout of jaxtucker'
        ) from error
