"""An operator as the kernels of `runtime/c/linear.h` take it."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..runtime.calls import Callback
from ..runtime.compiler import address

# As in C.
_KINDS = (
    "scale",
    "diagonal",
    "sparse",
    "gather",
    "spread",
    "panels",
    "solve",
    "polynomial",
    "stencil",
    "spectral",
    "product",
    "sum",
    "external",
    "own sparse",
    "own solve",
)


class _Op(ctypes.Structure):
    _fields_ = [
        ("kind", ctypes.c_int64),
        ("rows", ctypes.c_int64),
        ("columns", ctypes.c_int64),
        ("count", ctypes.c_int64),
        ("shift", ctypes.c_int64),
        ("values", ctypes.c_void_p),
        ("weights", ctypes.c_void_p),
        ("starts", ctypes.c_void_p),
        ("index", ctypes.c_void_p),
        ("gather", ctypes.c_void_p),
        ("scatter", ctypes.c_void_p),
        ("parts", ctypes.c_void_p),
        ("callback", ctypes.c_void_p),
    ]


def _contiguous(array: Any, dtype: type) -> Any:
    return None if array is None else np.ascontiguousarray(array, dtype=dtype)


class Node:
    """An `Op`, with the arrays that it points to. `runtime/c/linear.h` says what each kind reads.

    `work` is its need of scratch, in lanes, and `solves` the number of solves; both include its parts.
    """

    def __init__(
        self,
        kind: str,
        shape: tuple[int, int],
        *,
        parts: Sequence["Node"] = (),
        work: int = 0,
        count: int = 0,
        shift: int = 0,
        values: Any = None,
        weights: Any = None,
        starts: Any = None,
        index: Any = None,
        gather: Any = None,
        scatter: Any = None,
        callback: Callback | None = None,
    ) -> None:
        self.kind = kind
        self.shape = shape
        self.parts = parts
        self.values = _contiguous(values, float)
        self.weights = _contiguous(weights, float)
        self.starts = _contiguous(starts, np.int32)
        self.index = _contiguous(index, np.int32)
        self.gather = _contiguous(gather, np.int32)
        self.scatter = _contiguous(scatter, np.int32)
        self._callback = callback
        self._part_addresses = np.array([part.address for part in parts], dtype=np.uintp)
        self._op = _Op(
            kind=_KINDS.index(kind),
            rows=shape[0],
            columns=shape[1],
            count=count or len(parts),
            shift=shift,
            values=address(self.values),
            weights=address(self.weights),
            starts=address(self.starts),
            index=address(self.index),
            gather=address(self.gather),
            scatter=address(self.scatter),
            parts=address(self._part_addresses),
            callback=0 if callback is None else callback.address,
        )
        self.address: int = ctypes.addressof(self._op)
        self.work: int = work + max((part.work for part in parts), default=0)
        self.solves: int = int(kind == "solve") + sum(part.solves for part in parts)


def sparse_node(matrix: Any) -> Node:
    """The node of a NumPy or SciPy matrix, without its zeros."""
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    return Node("sparse", matrix.shape, values=matrix.data, starts=matrix.indptr, index=matrix.indices)


def total_node(comm: MPI.Comm) -> Node | None:
    """The node that sums a tile of any size over the ranks, in place. On one rank there is none."""
    if comm.size == 1:
        return None
    return external_node((0, 0), lambda tile, _: comm.Allreduce(MPI.IN_PLACE, tile))


def external_node(shape: tuple[int, int], apply_into: Callable[[np.ndarray, np.ndarray], None]) -> Node:
    """A node for which the kernels call back, with a tile and the place for its image."""
    return Node("external", shape, callback=Callback(apply_into))


@dataclass(frozen=True)
class Inverse:
    """The compiled inverse of a matrix. `transposed` makes that of its transpose."""

    node: Node
    transposed: Callable[[], Node]
