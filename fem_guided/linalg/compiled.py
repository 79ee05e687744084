"""The fast path for linear operators.

`lower` turns an operator into a tree of `Node`s, and `Compiled` applies that tree. Other code asks for it
through `Space.fast`. The kernels do a rank's own work. For the exchanges between ranks, and for any operator
that they do not know, they call back.
"""

import copy

import numpy as np

from ..runtime import memory
from ..runtime.calls import call, scratch
from ..runtime.compiler import address, kernels, padded, tile_width
from .halo import split_rows
from .inverses import compiled_inverse
from .linear import Diagonal, Linear, LocalSparse, Product, Scale, Solve, Sparse, Sum
from .node import Node, external_node, sparse_node
from .point_matrix import PointMatrix

_TAPS_PER_SOLVE = 24  # a stencil this wide costs about as much as a periodic tridiagonal solve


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
        weights=[np.cos(angles), np.sin(angles)],
        gather=operator.ring,
    )


def _chain(parts: list[Node]) -> Node:
    """The product of these nodes, of which the first acts first."""
    parts = [inner for part in parts for inner in (part.parts if part.kind == "product" else [part])]
    if parts[-1].kind == "scale" and parts[-2].kind == "sparse":  # it spares a pass through the tile
        matrix, scale = parts[-2:]
        values = scale.values * matrix.values
        parts[-2:] = [Node("sparse", matrix.shape, values=values, starts=matrix.starts, index=matrix.index)]
    if len(parts) == 1:
        return parts[0]
    rows = padded(max(part.shape[0] for part in parts[:-1]))
    buffers = min(len(parts) - 1, 2)
    shape = (parts[-1].shape[0], parts[0].shape[1])
    return Node("product", shape, parts=parts, work=buffers * rows, shift=rows)


def _sparse_node(matrix: Sparse) -> Node:
    if isinstance(matrix, PointMatrix):
        node = matrix.blocks.node(matrix.is_transposed)
        halo = matrix.blocks.halo
        if halo is not None and matrix.is_transposed:
            return _chain([node, lower(halo.T)])
    else:
        rows, halo = split_rows(matrix.rows(), matrix.shape[1], matrix.comm)
        node = sparse_node(rows)
    return node if halo is None else _chain([lower(halo), node])


def _solve_node(solve: Solve) -> Node:
    original = solve.transpose_of or solve
    if original.inverse is None:
        original.inverse = compiled_inverse(original, lower, applied)
        memory.release(original.of.comm, original.shape[0])
    return original.inverse.node if original is solve else original.inverse.transposed()


def _translate(operator: Linear) -> Node:
    match operator:
        case Compiled():
            return operator.node
        case Scale():
            return Node("scale", operator.shape, values=[operator.factor])
        case Diagonal():
            return Node("diagonal", operator.shape, values=operator.values)
        case LocalSparse():
            return sparse_node(operator.matrix)
        case Sparse():
            return _sparse_node(operator)
        case Solve():
            return _solve_node(operator)
        case Circulant():
            return _convolution_node(operator)
        case Sum():
            parts = [lower(term) for term in operator.terms]
            return Node("sum", operator.shape, parts=parts, work=padded(operator.shape[0]))
        case Product():
            return _chain([lower(factor) for factor in reversed(operator.factors)])
    return external_node(operator.shape, copy.copy(operator).apply_into)  # the copy avoids a cycle


def lower(operator: Linear) -> Node:
    """The operator's node. It stays with the operator, so that products share their factorisations."""
    if operator.lowered is None:
        operator.lowered = _translate(operator)
    return operator.lowered


def applied(node: Node, block: np.ndarray) -> np.ndarray:
    block = np.ascontiguousarray(block, dtype=float)
    columns = block.shape[1]
    width = tile_width(columns)
    result = np.empty((node.shape[0], columns))
    work = scratch(width * (sum(map(padded, node.shape)) + node.work))
    call(kernels(width).apply_block, node.address, address(block), address(result), columns, work)
    return result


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
        return applied(self.node, block)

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
