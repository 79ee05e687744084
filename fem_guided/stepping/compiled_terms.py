"""The terms of a drift, as `runtime/c/terms.h` takes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..algebra.compiled import nodes_of
from ..algebra.sum_term import SumTerm
from ..algebra.terms import PointTerm, Term
from ..runtime.compiler import Address, address, padded, struct


class CTerm(NamedTuple):
    """`Term` of terms.h."""

    pieces: Address = 0
    gather: Address = 0
    scatter: Address = 0
    function: Address = 0
    fields: Address = 0
    constants: Address = 0
    points: int = 0
    parts: Address = 0
    integrals: Address = 0
    total: Address = 0
    part_count: int = 0
    integral_count: int = 0
    state_size: int = 0
    gather_transposed: Address = 0
    scatter_transposed: Address = 0
    derivative: Address = 0


TERM = struct(CTerm)


class _Row(NamedTuple):
    term: CTerm
    work: int
    tables: tuple[object, ...] = ()  # those that it points to


def _point_row(term: PointTerm) -> _Row | None:
    nodes = nodes_of(term.gather, term.output)
    if nodes is None:
        return None
    if term.pieces is not None:
        record = term.pieces.record(term.function.address, term.fields, term.constants)
        return _Row(CTerm(pieces=address(record)), term.pieces.work(len(term.fields)), (record,))
    gather, scatter = nodes
    row = CTerm(
        gather=gather.address,
        scatter=scatter.address,
        function=term.function.address,
        fields=address(term.fields),
        constants=address(term.constants),
        points=term.points,
    )
    sizes = (term.gather.shape[0], *term.output.shape)
    return _Row(row, sum(map(padded, sizes)) + max(gather.work, scatter.work))


def _sum_row(term: SumTerm) -> _Row | None:
    nodes = nodes_of(term.output)
    parts = Terms.of(term.parts)
    integrals = Terms.of(term.integrals)
    if nodes is None or parts is None or integrals is None:
        return None
    (scatter,) = nodes
    row = CTerm(
        scatter=scatter.address,
        parts=address(parts.table),
        integrals=address(integrals.table),
        total=0 if term.total is None else term.total.address,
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
    inner: Sequence[object] = ()  # what the table points to, kept alive

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Terms | None":
        """None unless all of them are compiled. The terms must outlive the result."""
        rows = [row for row in map(_row, terms) if row is not None]
        if len(rows) < len(terms):
            return None
        table = np.array([row.term for row in rows], dtype=TERM)
        work = max((row.work for row in rows), default=0)
        return cls(table, work, [inner for row in rows for inner in row.tables])
