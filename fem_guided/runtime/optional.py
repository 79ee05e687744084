"""Packages that only some features need."""

import importlib
from typing import Any


def require(module: str, extra: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        message = f"this needs {package}, the '{extra}' extra of fem_guided: pip install {package}"
        raise ModuleNotFoundError(message, name=package) from error
