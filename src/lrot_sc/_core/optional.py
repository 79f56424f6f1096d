"""Imports what only an extra installs."""

from importlib import import_module
from typing import Any


def require(module: str, *, extra: str) -> Any:
    """Return the module, or raise an error that names the extra."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}. Install lrot-sc with its `{extra}` extra; in a clone: pip install '.[{extra}]'."
        ) from error
