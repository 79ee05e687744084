"""Terms as the time loop takes them: where one reads a `TimeSeries`, they differ from step to step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra.terms import Term
from ..equation.timed_term import TimedTerm
from ..runtime.compiler import address
from .compiled_terms import Terms

Compiler = Callable[[Sequence[Term]], Terms | None]


@dataclass(frozen=True, eq=False)
class TermTables:
    """The address of a table of `count` terms for each time, and the working memory that a particle needs."""

    addresses: np.ndarray
    count: int
    work: int
    alive: object  # whatever the addresses point into


class TermsInTime:
    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms
        self.varies = any(isinstance(term, TimedTerm) for term in terms)
        self._steady: dict[Compiler, Terms | None] = {}

    def tables(self, times: Sequence[float], compiler: Compiler = Terms.of) -> TermTables | None:
        """None unless all the terms are compiled."""
        if not self.varies:
            if compiler not in self._steady:
                self._steady[compiler] = compiler(self.terms)
            steady = self._steady[compiler]
            if steady is None:
                return None
            addresses = np.full(len(times), address(steady.table))
            return TermTables(addresses, len(steady.table), steady.work, self)
        by_time = list(zip(*(_at_times(term, times) for term in self.terms), strict=True))
        compiled = {}
        for terms in dict.fromkeys(by_time):
            table = compiler(terms)
            if table is None:
                return None
            compiled[terms] = table
        addresses = np.array([address(compiled[terms].table) for terms in by_time])
        first = compiled[by_time[0]]
        return TermTables(addresses, len(first.table), first.work, compiled)

    def check(self, times: Sequence[float]) -> None:
        """Refuses times that lie outside a series."""
        for term in self.terms:
            _at_times(term, times)


def _at_times(term: Term, times: Sequence[float]) -> list[Term]:
    return term.at_times(times) if isinstance(term, TimedTerm) else [term] * len(times)
