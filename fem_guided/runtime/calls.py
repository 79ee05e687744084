"""Calls into the kernels, their working memory, and their calls back for what PETSc and MPI do."""

import ctypes
from collections.abc import Callable
from ctypes import c_int, c_int64, c_ssize_t, c_void_p
from typing import Any

import numpy as np

from .compiler import address

_CALLBACK = ctypes.CFUNCTYPE(None, c_void_p, c_int64, c_void_p, c_int64, c_int64)
_WRITABLE = 0x200
_memory_view = ctypes.PYFUNCTYPE(ctypes.py_object, c_void_p, c_ssize_t, c_int)(
    ("PyMemoryView_FromMemory", ctypes.pythonapi)
)


class _Level:
    """A callback may call a kernel in its turn, one level down."""

    def __init__(self) -> None:
        self.scratch = np.empty(0)
        self.error: BaseException | None = None
        self.below: _Level | None = None


_level = _Level()


def scratch(doubles: int) -> int:
    """The address of working memory on a cache line, valid until the next call."""
    if _level.scratch.size < doubles + 8:
        _level.scratch = np.empty(0)  # so that the two are not held at once
        _level.scratch = np.zeros(doubles + 8)
    return -(-address(_level.scratch) // 64) * 64


def call(kernel: Any, *arguments: Any) -> None:
    """Calls a kernel, and raises what a callback raised in it."""
    kernel(*arguments)
    error, _level.error = _level.error, None
    if error is not None:
        raise error


def _tile(start: int, rows: int, width: int) -> np.ndarray:
    return np.frombuffer(_memory_view(start, 8 * rows * width, _WRITABLE)).reshape(rows, width)


class Callback:
    """A C function at `address`, which passes a tile and the place for its image to `function`.

    After an error the kernel runs to its end without any more callbacks.
    """

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], None]) -> None:
        def guarded(x: int, columns: int, y: int, rows: int, width: int) -> None:
            global _level
            level = _level
            if level.error is not None:
                return
            _level = level.below = level.below or _Level()
            try:
                function(_tile(x, columns, width), _tile(y, rows, width))
            except BaseException as error:
                level.error = error
            finally:
                _level = level

        self._pointer = _CALLBACK(guarded)
        self.address = ctypes.cast(self._pointer, c_void_p).value
