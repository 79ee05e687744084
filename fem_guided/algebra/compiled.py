"""The fast path for linear operators, on a mesh that is not distributed.

`lower` turns an operator into a tree of `Node`s, each of which holds an `Op` of `runtime/c/linear.h`.
`Compiled` applies that tree. Other code asks for it through `Space.fast`.
"""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..runtime.compiler import address, kernels, padded, scratch, tile_width
from .linear import Diagonal, Linear, Product, Scale, Solve, Sparse, Sum

_KINDS = ("scale", "diagonal", "sparse", "solve", "stencil", "spectral", "product", "sum")  # as in C
_TAPS_PER_SOLVE = 24  # a stencil this wide costs about as much as a periodic tridiagonal solve


class _Op(ctypes.Structure):
    _fields_ = [
        ("kind", ctypes.c_int64),
        ("rows", ctypes.c_int64),
        ("columns", ctypes.c_int64),
        ("count", ctypes.c_int64),
        ("shift", ctypes.c_int64),
        ("values", ctypes.c_void_p),
        ("twiddles", ctypes.c_void_p),
        ("starts", ctypes.c_void_p),
        ("index", ctypes.c_void_p),
        ("gather", ctypes.c_void_p),
        ("scatter", ctypes.c_void_p),
        ("parts", ctypes.c_void_p),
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
        twiddles: Any = None,
        starts: Any = None,
        index: Any = None,
        gather: Any = None,
        scatter: Any = None,
    ) -> None:
        self.shape = shape
        self.parts = parts
        self.values = _contiguous(values, float)
        self.twiddles = _contiguous(twiddles, float)
        self.starts = _contiguous(starts, np.int32)
        self.index = _contiguous(index, np.int32)
        self.gather = _contiguous(gather, np.int32)
        self.scatter = _contiguous(scatter, np.int32)
        self._part_addresses = np.array([part.address for part in parts], dtype=np.uintp)
        self._op = _Op(
            kind=_KINDS.index(kind),
            rows=shape[0],
            columns=shape[1],
            count=count or len(parts),
            shift=shift,
            values=address(self.values),
            twiddles=address(self.twiddles),
            starts=address(self.starts),
            index=address(self.index),
            gather=address(self.gather),
            scatter=address(self.scatter),
            parts=address(self._part_addresses),
        )
        self.address: int = ctypes.addressof(self._op)
        self.work: int = work + max((part.work for part in parts), default=0)
        self.solves: int = int(kind == "solve") + sum(part.solves for part in parts)


class Circulant(Linear):
    """Convolution on a uniform periodic mesh: `y[ring[i]] = Σₖ weights[k] x[ring[(i + k) % n]]`."""

    def __init__(self, ring: np.ndarray, weights: np.ndarray) -> None:
        self.ring = ring
        self.weights = weights
        self.shape = (len(ring), len(ring))

    def apply(self, block: np.ndarray) -> np.ndarray:
        return Compiled(self).apply(block)

    def transposed(self) -> Linear:
        return Circulant(self.ring, np.roll(self.weights[::-1], 1))

    def window(self) -> tuple[int, int]:
        """The start and the length of the shortest arc that holds every weight."""
        n = len(self.ring)
        used = np.flatnonzero(self.weights)
        if not used.size:
            return 0, 1
        gaps = np.diff(used, append=used[0] + n)
        after_widest_gap = used[(gaps.argmax() + 1) % used.size]
        return int(after_widest_gap), int(n - gaps.max() + 1)


def _convolution_node(operator: Circulant) -> Node:
    """A stencil or an FFT, whichever is cheaper."""
    n = operator.shape[0]
    shift, taps = operator.window()
    weights = np.roll(operator.weights, -shift)[:taps]
    # The FFT needs a power of two. Any other ring is padded.
    length = n if n.bit_count() == 1 else 1 << (n + taps).bit_length()
    if taps * n <= 12 * length * length.bit_length():
        work = 2 * padded(n) + taps + 256
        return Node(
            "stencil",
            operator.shape,
            work=work,
            count=taps,
            shift=shift,
            values=weights,
            gather=operator.ring,
        )
    bit_reversal = np.zeros(1, dtype=int)
    angles = np.zeros(1)
    while len(bit_reversal) < length:
        half = len(bit_reversal)
        bit_reversal = np.concatenate([2 * bit_reversal, 2 * bit_reversal + 1])
        angles = np.concatenate([angles, np.pi * np.arange(half) / half])
    symbol = np.fft.ifft(weights, length)[bit_reversal]
    return Node(
        "spectral",
        operator.shape,
        work=2 * length + 8,
        count=length,
        shift=shift,
        values=[symbol.real, symbol.imag],
        twiddles=[np.cos(angles), np.sin(angles)],
        gather=operator.ring,
    )


def sparse_node(matrix: Any) -> Node:
    """The node of a NumPy or SciPy matrix, without its zeros."""
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    return Node("sparse", matrix.shape, values=matrix.data, starts=matrix.indptr, index=matrix.indices)


def _sparse_matrix(node: Node) -> sp.csr_array:
    return sp.csr_array((node.values, node.index, node.starts), node.shape)


@dataclass(frozen=True)
class _Factorisation:
    """A permuted `L D U`. The triangles are held without their unit diagonals."""

    lower: Any
    upper: Any
    inverse_pivots: np.ndarray
    gather: np.ndarray  # the permutation of the load
    scatter: np.ndarray  # the permutation of the solution


def _lu(matrix: sp.csc_array) -> Any:
    """Pivots on the diagonal do not depend on the species' units, so they are taken if they are accurate."""
    settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    lu = splu(matrix, diag_pivot_thresh=0.0, **settings)
    load = matrix @ np.cos(np.arange(matrix.shape[0]) ** 2.0)
    solution = lu.solve(load)
    if np.all(abs(matrix @ solution - load) <= 1e-12 * (abs(matrix) @ abs(solution))):
        return lu
    return splu(matrix, diag_pivot_thresh=0.01, **settings)


def _row_of_entries(matrix: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _zero_diagonal(matrix: sp.csr_array) -> sp.csr_array:
    """In place."""
    matrix.data[matrix.indices == _row_of_entries(matrix)] = 0
    return matrix


def _factorise(matrix: Sparse) -> _Factorisation:
    try:
        lu = _lu(sp.csc_array(matrix.rows()))
    except RuntimeError as error:
        raise np.linalg.LinAlgError(f"a matrix of the model cannot be inverted: {error}") from None
    upper = lu.U.tocsr()
    inverse_pivots = 1 / upper.diagonal()
    upper.data *= inverse_pivots[_row_of_entries(upper)]
    return _Factorisation(
        lower=_zero_diagonal(lu.L.tocsr()),
        upper=_zero_diagonal(upper),
        inverse_pivots=inverse_pivots,
        gather=np.argsort(lu.perm_r),
        scatter=np.argsort(lu.perm_c),
    )


def _transposed_factorisation(solve: Node) -> _Factorisation:
    lower_triangle, upper_triangle = solve.parts
    return _Factorisation(
        lower=_sparse_matrix(upper_triangle).T,
        upper=_sparse_matrix(lower_triangle).T,
        inverse_pivots=solve.values,
        gather=solve.scatter,
        scatter=solve.gather,
    )


def _solve_node(operator: Solve) -> Node:
    if operator.transpose_of is None:
        factors = _factorise(operator.of)
    else:
        factors = _transposed_factorisation(lower(operator.transpose_of))
    return Node(
        "solve",
        operator.shape,
        parts=[sparse_node(factors.lower), sparse_node(factors.upper)],
        work=padded(operator.shape[0]),
        values=factors.inverse_pivots,
        gather=factors.gather,
        scatter=factors.scatter,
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
            return _solve_node(operator)
        case Circulant():
            return _convolution_node(operator)
        case Sum():
            parts = [lower(term) for term in operator.terms]
            return Node("sum", operator.shape, parts=parts, work=padded(operator.shape[0]))
        case Product():
            rows = padded(max(factor.shape[0] for factor in operator.factors[1:]))
            parts = [lower(factor) for factor in reversed(operator.factors)]
            return Node("product", operator.shape, parts=parts, work=2 * rows, shift=rows)
    raise TypeError(f"no compiled form of {type(operator).__name__}")


def lower(operator: Linear) -> Node:
    """The operator's node. It stays with the operator, so that products share their factorisations."""
    if operator.lowered is None:
        operator.lowered = _translate(operator)
    return operator.lowered


def is_compilable(operator: Linear) -> bool:
    """Whether every part has a compiled form. A solve with the user's parameters stays with PETSc."""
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
    """The operator `source`, applied by the C kernels."""

    def __init__(self, source: Linear) -> None:
        self.source = source
        self.shape = source.shape
        self.node = lower(source)

    def apply(self, block: np.ndarray) -> np.ndarray:
        if block.shape[0] != self.shape[1]:
            raise ValueError(f"an operator of shape {self.shape} cannot act on {block.shape[0]} rows")
        if isinstance(self.source, Scale):
            return self.source.apply(block)
        block = np.ascontiguousarray(block, dtype=float)
        columns = block.shape[1]
        width = tile_width(columns)
        result = np.empty((self.shape[0], columns))
        work = scratch(width * (sum(map(padded, self.shape)) + self.node.work))
        kernels(width).apply_block(self.node.address, address(block), address(result), columns, work)
        return result

    def view(self, block: np.ndarray) -> np.ndarray:
        return self.source.view(block) if isinstance(self.source, Scale) else self.apply(block)

    def transposed(self) -> Linear:
        return Compiled(self.source.T)


def nodes_of(*operators: object) -> list[Node] | None:
    """The operators' nodes, or None unless all of them are compiled."""
    nodes = [operator.node for operator in operators if isinstance(operator, Compiled)]
    return nodes if len(nodes) == len(operators) else None


def collapsed(operator: Compiled, ring: np.ndarray) -> Compiled:
    """One stencil in place of a composite operator, if that commutes with shifts and decays fast."""
    n = len(ring)
    if operator.shape != (n, n) or not isinstance(operator.source, (Sum, Product, Solve)):
        return operator
    # The response to an impulse gives the stencil, and that to an irregular vector tests it.
    impulse = np.zeros(n)
    impulse[ring[0]] = 1
    irregular = np.cos(np.arange(n) ** 2.0)
    response, expected = (operator @ np.column_stack([impulse, irregular])).T
    weights = np.roll(response[ring[::-1]], 1)
    significant = abs(weights) > 1e-13 * abs(weights).max()
    stencil = Circulant(ring, np.where(significant, weights, 0))
    _, taps = stencil.window()
    if taps > _TAPS_PER_SOLVE * max(operator.node.solves, 1):
        return operator
    agrees = np.linalg.norm(stencil @ irregular - expected) <= 1e-11 * np.linalg.norm(expected)
    return Compiled(stencil) if agrees else operator
