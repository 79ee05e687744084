"""The fast path for operators on a mesh that is not distributed: trees of `Op`s for `runtime/c/linear.h`."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..runtime.compiler import address, kernels, padded, scratch, tile_width
from .linear import Diagonal, Linear, Product, Scale, Solve, Sparse, Sum

_KINDS = ("scale", "diagonal", "sparse", "solve", "stencil", "spectral", "product", "sum")
_ARRAYS = {"values": float, "twiddles": float} | dict.fromkeys(
    ("starts", "index", "gather", "scatter"), np.int32
)
_TAPS_PER_SOLVE = 24  # a stencil this wide costs about as much as a periodic tridiagonal solve


class _Op(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("kind", "rows", "columns", "count", "shift")] + [
        (name, ctypes.c_void_p) for name in (*_ARRAYS, "parts")
    ]


class Node:
    """An `Op`, with the arrays that it points to. `work` is its need of scratch, in lanes."""

    def __init__(
        self,
        kind: str,
        shape: tuple[int, int],
        parts: Sequence["Node"] = (),
        work: int = 0,
        count: int = 0,
        shift: int = 0,
        **arrays: Any,
    ) -> None:
        self.parts = parts
        self.arrays = {name: np.ascontiguousarray(a, dtype=_ARRAYS[name]) for name, a in arrays.items()}
        self.arrays["parts"] = np.array([part.address for part in parts], dtype=np.uintp)
        pointers = {name: address(array) for name, array in self.arrays.items()}
        self.op = _Op(_KINDS.index(kind), *shape, count or len(parts), shift, **pointers)
        self.address: int = ctypes.addressof(self.op)
        self.work: int = work + max((part.work for part in parts), default=0)
        self.solves: int = (kind == "solve") + sum(part.solves for part in parts)


class Circulant(Linear):
    """Convolution on a uniform periodic mesh: `y[ring[i]] = Σₖ weights[k] x[ring[(i + k) % n]]`."""

    def __init__(self, ring: np.ndarray, weights: np.ndarray) -> None:
        self.ring, self.weights, self.shape = ring, weights, (len(ring), len(ring))

    def apply(self, block: np.ndarray) -> np.ndarray:
        return Compiled(self).apply(block)

    def transposed(self) -> Linear:
        return Circulant(self.ring, np.roll(self.weights[::-1], 1))

    def window(self) -> tuple[int, int]:
        """The start and the length of the shortest arc that holds every weight."""
        n, used = len(self.ring), np.flatnonzero(self.weights)
        if not used.size:
            return 0, 1
        gaps = np.diff(used, append=used[0] + n)
        return int(used[(gaps.argmax() + 1) % used.size]), int(n - gaps.max() + 1)


def _convolution(operator: Circulant) -> Node:
    n, (shift, taps) = operator.shape[0], operator.window()
    values = np.roll(operator.weights, -shift)[:taps]
    length = n if n.bit_count() == 1 else 1 << (n + taps).bit_length()
    if taps * n <= 12 * length * length.bit_length():
        work = 2 * padded(n) + taps + 256
        return Node("stencil", operator.shape, (), work, taps, shift, values=values, gather=operator.ring)
    reversal, angles = np.zeros(1, dtype=int), np.zeros(1)
    while (half := len(reversal)) < length:
        reversal = np.concatenate([2 * reversal, 2 * reversal + 1])
        angles = np.concatenate([angles, np.pi * np.arange(half) / half])
    symbol = np.fft.ifft(values, length)[reversal]
    arrays = {"values": [symbol.real, symbol.imag], "twiddles": [np.cos(angles), np.sin(angles)]}
    return Node("spectral", operator.shape, (), 2 * length + 8, length, shift, gather=operator.ring, **arrays)


def sparse_node(matrix: Any) -> Node:
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    return Node("sparse", matrix.shape, values=matrix.data, starts=matrix.indptr, index=matrix.indices)


def _factorise(operator: Solve) -> Node:
    shape = operator.shape
    if operator.transpose_of is not None:
        original = lower(operator.transpose_of)
        arrays, parts = original.arrays, [part.arrays for part in original.parts]
        left, right = (sp.csr_array((a["values"], a["index"], a["starts"]), shape).T for a in reversed(parts))
        inverse_pivots, gather, scatter = arrays["values"], arrays["scatter"], arrays["gather"]
    else:
        try:
            options = {"SymmetricMode": True}
            lu = splu(sp.csc_array(operator.of.rows()), "MMD_AT_PLUS_A", 0.01, options=options)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(f"a matrix of the model cannot be inverted: {error}") from None
        inverse_pivots = 1 / lu.U.diagonal()
        left, right = sp.tril(lu.L, -1), sp.diags_array(inverse_pivots) @ sp.triu(lu.U, 1)
        gather, scatter = np.argsort(lu.perm_r), np.argsort(lu.perm_c)
    triangles = [sparse_node(left), sparse_node(right)]
    return Node(
        "solve", shape, triangles, padded(shape[0]), values=inverse_pivots, gather=gather, scatter=scatter
    )


def _translate(operator: Linear) -> Node:
    match operator:
        case Compiled():
            return operator.node
        case Scale():
            return Node("scale", operator.shape, values=[operator.factor])
        case Diagonal():
            return Node("diagonal", operator.shape, values=operator.values)
        case Sparse():
            return sparse_node(operator.rows())
        case Solve():
            return _factorise(operator)
        case Circulant():
            return _convolution(operator)
        case Sum():
            return Node(
                "sum", operator.shape, [lower(term) for term in operator.terms], padded(operator.shape[0])
            )
        case Product():
            rows = padded(max(factor.shape[0] for factor in operator.factors[1:]))
            parts = [lower(factor) for factor in reversed(operator.factors)]
            return Node("product", operator.shape, parts, 2 * rows, shift=rows)
    raise TypeError(f"no compiled form of {type(operator).__name__}")


def lower(operator: Linear) -> Node:
    """The operator's node. It stays with the operator, so that products share their factorisations."""
    if "node" not in vars(operator):
        vars(operator)["node"] = _translate(operator)
    return vars(operator)["node"]


def is_compilable(operator: Linear) -> bool:
    match operator:
        case Sum():
            return all(map(is_compilable, operator.terms))
        case Product():
            return all(map(is_compilable, operator.factors))
        case Solve():
            return operator.parameters is None
        case Sparse():
            return operator.matrix.getType() == "seqaij"
    return isinstance(operator, (Scale, Diagonal, Circulant, Compiled))


class Compiled(Linear):
    def __init__(self, source: Linear) -> None:
        self.source, self.shape, self.node = source, source.shape, lower(source)

    def apply(self, block: np.ndarray) -> np.ndarray:
        if block.shape[0] != self.shape[1]:
            raise ValueError(f"an operator of shape {self.shape} cannot act on {block.shape[0]} rows")
        if isinstance(self.source, Scale):
            return self.source.apply(block)
        block = np.ascontiguousarray(block, dtype=float)
        columns, width = block.shape[1], tile_width(block.shape[1])
        result = np.empty((self.shape[0], columns))
        work = scratch(width * (sum(map(padded, self.shape)) + self.node.work))
        kernels(width).apply_block(self.node.address, address(block), address(result), columns, work)
        return result

    def view(self, block: np.ndarray) -> np.ndarray:
        return self.source.view(block) if isinstance(self.source, Scale) else self.apply(block)

    def transposed(self) -> Linear:
        return Compiled(self.source.T)


def collapsed(operator: Compiled, ring: np.ndarray) -> Compiled:
    """One stencil in place of a composite operator, if that commutes with shifts and decays fast."""
    n = len(ring)
    if operator.shape != (n, n) or not isinstance(operator.source, (Sum, Product, Solve)):
        return operator
    probes = np.zeros((n, 2))
    probes[ring[0], 0], probes[:, 1] = 1, np.cos(np.arange(n) ** 2.0)
    response, expected = (operator @ probes).T
    weights = np.roll(response[ring[::-1]], 1)
    candidate = Circulant(ring, np.where(abs(weights) > 1e-13 * abs(weights).max(), weights, 0))
    if candidate.window()[1] > _TAPS_PER_SOLVE * max(operator.node.solves, 1):
        return operator
    agrees = np.linalg.norm(candidate @ probes[:, 1] - expected) <= 1e-11 * np.linalg.norm(expected)
    return Compiled(candidate) if agrees else operator
