"""The terms of `F` and `G`, as `runtime/c/terms.h` takes them.

A term that reads a `TimeSeries` differs from step to step, so the time loop gets a table for each time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..equation.timed_term import TimedTerm
from ..forms.sum_term import SumTerm
from ..forms.terms import PointTerm, Term
from ..linalg.compiled import Compiled, lower, nodes_of
from ..linalg.linear import Linear
from ..runtime.compiler import Address, address, padded, struct


class _CTerm(NamedTuple):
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


_TERM = struct(_CTerm)


class _Row(NamedTuple):
    term: _CTerm
    work: int
    alive: tuple[object, ...]  # whatever it points to


def _point_row(term: PointTerm, transposed: bool) -> _Row:
    if term.pieces is not None and not transposed:
        record = term.pieces.record(term.function.address, term.fields, term.constants)
        return _Row(_CTerm(pieces=address(record)), term.pieces.work(len(term.fields)), (record,))
    operators = {"gather": term.gather, "scatter": term.output}
    sizes = [term.gather.shape[0], *term.output.shape]
    row = _CTerm(
        function=term.function.address,
        fields=address(term.fields),
        constants=address(term.constants),
        points=term.points,
    )
    if transposed:
        operators |= {"gather_transposed": term.gather.T, "scatter_transposed": term.output.T}
        sizes += [term.gather.shape[1], term.slope_size()]
        row = row._replace(derivative=term.function.derivative.address if term.function.inputs else 0)
    return _with_operators(_Row(row, 0, (term,)), operators, sizes)


def _sum_row(term: SumTerm, transposed: bool) -> _Row:
    parts = PackedTerms(term.parts, transposed)
    integrals = PackedTerms(term.integrals, transposed)
    operators = {"scatter": term.output}
    sizes = [term.state_size + len(term.integrals), *term.output.shape]
    if transposed:
        operators["scatter_transposed"] = term.output.T
        sizes.append(sizes[0])
    row = _CTerm(
        parts=address(parts.table),
        integrals=address(integrals.table),
        total=0 if term.total is None else term.total.address,
        part_count=len(term.parts),
        integral_count=len(term.integrals),
        state_size=term.state_size,
    )
    return _with_operators(_Row(row, max(parts.work, integrals.work), (parts, integrals)), operators, sizes)


def _with_operators(row: _Row, operators: dict[str, Linear], sizes: list[int]) -> _Row:
    """The row with these operators, and with working memory for them and for arrays of these sizes."""
    nodes = {name: lower(operator) for name, operator in operators.items()}
    term = row.term._replace(**{name: node.address for name, node in nodes.items()})
    work = sum(map(padded, sizes)) + max(row.work, *(node.work for node in nodes.values()))
    return _Row(term, work, (*row.alive, nodes))


def is_compiled(term: Term) -> bool:
    """Whether the time loop can evaluate it in C."""
    if isinstance(term, TimedTerm):
        return is_compiled(term.stretch)
    if isinstance(term, SumTerm):
        return isinstance(term.output, Compiled) and all(map(is_compiled, [*term.parts, *term.integrals]))
    return isinstance(term, PointTerm) and nodes_of(term.gather, term.output) is not None


def is_differentiable(term: Term) -> bool:
    """Whether a backward sweep can take it. That calls back for the operators that are not compiled."""
    if isinstance(term, TimedTerm):
        return is_differentiable(term.stretch)
    return isinstance(term, (PointTerm, SumTerm))


class PackedTerms:
    """Terms as an array of C structures, and the working memory that a particle needs for them.

    With `transposed` they have what a backward sweep needs too. The terms must outlive this.
    """

    def __init__(self, terms: Sequence[Term], transposed: bool) -> None:
        self._rows = [self._row(term, transposed) for term in terms]
        self.table = np.array([row.term for row in self._rows], dtype=_TERM)
        self.work = max((row.work for row in self._rows), default=0)

    @staticmethod
    def _row(term: Term, transposed: bool) -> _Row:
        if isinstance(term, SumTerm):
            return _sum_row(term, transposed)
        assert isinstance(term, PointTerm)
        return _point_row(term, transposed)


@dataclass(frozen=True, eq=False)
class TermTables:
    """The address of a table of `count` terms for each time, and the working memory that a particle needs."""

    addresses: np.ndarray
    count: int
    work: int
    alive: object  # whatever the addresses point into


class TermsInTime:
    """The terms of `F`, or that of `G`, at any time."""

    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms
        self.varies = any(isinstance(term, TimedTerm) for term in terms)
        self._steady: dict[bool, PackedTerms] = {}

    @cached_property
    def are_compiled(self) -> bool:
        return all(map(is_compiled, self.terms))

    def tables(self, times: Sequence[float], transposed: bool = False) -> TermTables:
        """The packed terms of the steps that start at these times."""
        if not self.varies:
            if transposed not in self._steady:
                self._steady[transposed] = PackedTerms(self.terms, transposed)
            steady = self._steady[transposed]
            return TermTables(np.full(len(times), address(steady.table)), len(self.terms), steady.work, self)
        by_time = list(zip(*(self.at_times(term, times) for term in self.terms), strict=True))
        packed = {terms: PackedTerms(terms, transposed) for terms in dict.fromkeys(by_time)}
        addresses = np.array([address(packed[terms].table) for terms in by_time])
        return TermTables(addresses, len(self.terms), packed[by_time[0]].work, packed)

    def check(self, times: Sequence[float]) -> None:
        """Refuses times that lie outside a series."""
        for term in self.terms:
            self.at_times(term, times)

    def at_times(self, term: Term, times: Sequence[float]) -> list[Term]:
        return term.at_times(times) if isinstance(term, TimedTerm) else [term] * len(times)
