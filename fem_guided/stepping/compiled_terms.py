"""The terms of a drift, as `runtime/c/terms.h` takes them."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..algebra.compiled import Compiled, Node, lower, nodes_of
from ..algebra.linear import Sparse
from ..algebra.sum_term import SumTerm
from ..algebra.terms import PointTerm, Term
from ..runtime.compiler import Address, address, padded, struct

_CACHED_POINTS = 2_000  # up to so many, with one input and one output each, a term is faster in one piece
_PIECE = 512  # the most points in a piece, as in terms.h
_RUNS: WeakKeyDictionary[Node, np.ndarray] = WeakKeyDictionary()  # kept as long as their matrices


class _CTerm(NamedTuple):
    """`Term` of terms.h."""

    gather: Address = 0
    scatter: Address = 0
    spread: Address = 0
    gather_runs: Address = 0
    spread_runs: Address = 0
    function: Address = 0
    fields: Address = 0
    constants: Address = 0
    points: int = 0
    field_count: int = 0
    parts: Address = 0
    integrals: Address = 0
    part_count: int = 0
    integral_count: int = 0
    state_size: int = 0


_TERM = struct(_CTerm)


class _Row(NamedTuple):
    term: _CTerm
    work: int
    tables: tuple["Terms", ...] = ()  # those that it points to


def _runs(matrix: Node) -> np.ndarray:
    """For each row of a sparse matrix, how many rows from it on have the same columns."""
    if matrix not in _RUNS:
        lengths = np.diff(matrix.starts)
        rows = np.arange(len(lengths))
        row_of_entry = np.repeat(rows, lengths)
        below = np.take(matrix.index, np.arange(len(row_of_entry)) + lengths[row_of_entry], mode="clip")
        is_last = np.diff(lengths, append=-1) != 0
        is_last[row_of_entry[matrix.index != below]] = True
        lasts = np.flatnonzero(is_last)
        _RUNS[matrix] = (lasts[np.searchsorted(lasts, rows)] - rows + 1).astype(np.int32)
    return _RUNS[matrix]


def _goes_in_pieces(term: PointTerm) -> bool:
    """Whether the term is to be taken a few points at a time."""
    is_sparse = [
        isinstance(part, Compiled) and isinstance(part.source, Sparse) for part in (term.gather, term.output)
    ]
    return all(is_sparse) and term.gather.shape[0] + term.output.shape[1] > 2 * _CACHED_POINTS


def _point_row(term: PointTerm) -> _Row | None:
    nodes = nodes_of(term.gather, term.output)
    if nodes is None:
        return None
    gather, scatter = nodes
    row = _CTerm(
        gather=gather.address,
        scatter=scatter.address,
        function=ctypes.cast(term.function.function, ctypes.c_void_p).value or 0,
        fields=address(term.fields),
        constants=address(term.constants),
        points=term.points,
        field_count=len(term.fields),
    )
    if _goes_in_pieces(term):
        spread = lower(term.output.T)
        row = row._replace(
            spread=spread.address, gather_runs=address(_runs(gather)), spread_runs=address(_runs(spread))
        )
        return _Row(row, _PIECE * (len(term.function.inputs) + term.function.outputs + row.field_count))
    sizes = (term.gather.shape[0], *term.output.shape)
    return _Row(row, sum(map(padded, sizes)) + max(gather.work, scatter.work))


def _sum_row(term: SumTerm) -> _Row | None:
    nodes = nodes_of(term.output)
    parts = Terms.of(term.parts)
    integrals = Terms.of(term.integrals)
    if nodes is None or parts is None or integrals is None:
        return None
    (scatter,) = nodes
    row = _CTerm(
        scatter=scatter.address,
        parts=address(parts.table),
        integrals=address(integrals.table),
        part_count=len(term.parts),
        integral_count=len(term.integrals),
        state_size=term.state_size,
    )
    sizes = (term.state_size + len(term.integrals), *term.output.shape)
    work = sum(map(padded, sizes)) + max(parts.work, integrals.work, scatter.work)
    return _Row(row, work, (parts, integrals))


def _row(term: Term) -> _Row | None:
    if isinstance(term, SumTerm):
        return _sum_row(term)
    return _point_row(term) if isinstance(term, PointTerm) else None


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a drift as an array of C structures, and the working memory that a particle needs."""

    table: np.ndarray
    work: int
    inner: Sequence["Terms"] = ()  # of the sums among them, kept alive

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Terms | None":
        """None unless all of them are compiled. The terms must outlive the result."""
        rows = [row for row in map(_row, terms) if row is not None]
        if len(rows) < len(terms):
            return None
        table = np.array([row.term for row in rows], dtype=_TERM)
        work = max((row.work for row in rows), default=0)
        return cls(table, work, [inner for row in rows for inner in row.tables])
