"""A function of many points, taken a few points at a time, so that their values never leave the cache."""

import ctypes
from typing import NamedTuple

import numpy as np

from ..linalg.compiled import lower
from ..linalg.point_matrix import Blocks
from ..runtime.calls import call, scratch
from ..runtime.compiler import Address, address, kernels, padded, struct, tile_width

_PIECE = 256  # the most points in a piece, as in terms.h


class _CPieces(NamedTuple):
    """`Pieces` of terms.h."""

    gather: Address
    extend: Address
    spread: Address
    collect: Address
    function: Address
    fields: Address
    constants: Address
    points: int
    field_count: int


_PIECES = struct(_CPieces)


class Pieces:
    """`spreadᵀ function(gather x)` for the `points` of this rank."""

    def __init__(self, gather: Blocks, spread: Blocks, points: int) -> None:
        self._gather = gather
        self._spread = spread
        self._points = points
        self._nodes = (
            gather.node(transposed=False),
            None if gather.halo is None else lower(gather.halo),
            spread.node(transposed=False),
            None if spread.halo is None else lower(spread.halo.T),
        )

    def record(self, function: Address, fields: np.ndarray, constants: np.ndarray) -> np.ndarray:
        """For the kernels. The arrays must outlive it."""
        gather, extend, spread, collect = (0 if node is None else node.address for node in self._nodes)
        arrays = (address(fields), address(constants))
        record = _CPieces(gather, extend, spread, collect, function, *arrays, self._points, len(fields))
        return np.array([record], dtype=_PIECES)

    def work(self, fields: int, outputs: int = 0) -> int:
        """The lanes of scratch, with so many fields, and so many more outputs than `spread` takes."""
        both = (self._gather, self._spread)
        values = sum(blocks.shape[0] for blocks in both) // max(self._points, 1) + fields + outputs
        return _PIECE * (values + 1) + sum(padded(blocks.shape[1]) for blocks in both if blocks.halo)

    def apply(
        self, function: Address, fields: np.ndarray, constants: np.ndarray, t: float, block: np.ndarray
    ) -> np.ndarray:
        block = np.ascontiguousarray(block, dtype=float)
        rows, columns = block.shape
        width = tile_width(columns)
        record = self.record(function, fields, constants)
        result = np.empty((self._spread.size, columns))
        work = scratch(width * (padded(rows) + padded(len(result)) + self.work(len(fields))))
        arrays = (address(block), address(result))
        call(kernels(width).apply_pieces, address(record), t, *arrays, rows, len(result), columns, work)
        return result

    def sums(
        self,
        function: Address,
        outputs: int,
        fields: np.ndarray,
        constants: np.ndarray,
        t: float,
        block: np.ndarray,
    ) -> np.ndarray:
        """The function's values (output, point), summed over the columns of the block."""
        block = np.ascontiguousarray(block, dtype=float)
        width = tile_width(block.shape[1])
        record = self.record(function, fields, constants)
        result = np.zeros(outputs * self._points)
        work = scratch(width * (padded(len(block)) + self.work(len(fields), outputs)))
        arguments = (address(record), t, address(block), *block.shape, outputs, address(result), work)
        call(kernels(width).sum_pieces, *arguments)
        return result

    def jacobian(self, slopes: np.ndarray, block: np.ndarray, transposed: bool) -> np.ndarray:
        """The product with a small matrix at each point, from `slopes` of shape (input, output, point)."""
        inputs, outputs, _ = slopes.shape
        fields = np.ascontiguousarray(slopes, dtype=float).reshape(inputs * outputs, self._points)
        linear = ctypes.cast(kernels(8).linear_at_points, ctypes.c_void_p).value or 0
        if transposed:
            backwards = Pieces(self._spread, self._gather, self._points)
            return backwards.apply(linear, fields, np.array([outputs, inputs, 1, outputs], float), 0.0, block)
        return self.apply(linear, fields, np.array([inputs, outputs, outputs, 1], float), 0.0, block)
