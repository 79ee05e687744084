"""Packages that only some features need."""

import importlib
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def require(module: str, extra: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        message = f"this needs {package}, the '{extra}' extra of fem_guided: pip install {package}"
        raise ModuleNotFoundError(message, name=package) from error


def arviz() -> Any:
    """ArviZ, which takes seconds to import.

    Version 0.23 announces its successor once a day, and notes the date in the user's cache. That fails when
    another rank does the same at that moment, or the cache is read-only. It then gets a cache of its own.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return importlib.import_module("arviz")
        except OSError:
            with _private_cache():
                return importlib.import_module("arviz")


@contextmanager
def _private_cache() -> Iterator[None]:
    previous = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            yield
        finally:
            if previous is None:
                del os.environ["XDG_CACHE_HOME"]
            else:
                os.environ["XDG_CACHE_HOME"] = previous
