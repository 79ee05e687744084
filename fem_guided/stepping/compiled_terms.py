"""The terms of a drift, as `runtime/c/terms.h` takes them."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..algebra.compiled import Compiled, lower, nodes_of
from ..algebra.linear import Sparse
from ..algebra.terms import PointTerm, Term
from ..runtime.compiler import Address, address, padded, struct

_CACHED_POINTS = 50_000  # up to so many, a drift is faster in one piece


class _CTerm(NamedTuple):
    """`Term` of terms.h."""

    gather: Address
    scatter: Address
    spread: Address
    function: Address
    fields: Address
    constants: Address
    points: int


_TERM = struct(_CTerm)


def _spread(term: PointTerm) -> Address:
    """The address of the transposed output, if the term can be taken a few points at a time."""
    if term.points <= _CACHED_POINTS or term.function.fields:
        return 0
    for part in (term.gather, term.output):
        if not (isinstance(part, Compiled) and isinstance(part.source, Sparse)):
            return 0
    return lower(term.output.T).address


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a drift as an array of C structures, and the working memory that a particle needs."""

    table: np.ndarray
    work: int

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Terms | None":
        """None unless all of them are compiled. The terms must outlive the result."""
        rows = []
        work = 0
        for term in terms:
            if not isinstance(term, PointTerm):
                return None
            nodes = nodes_of(term.gather, term.output)
            if nodes is None:
                return None
            gather, scatter = nodes
            row = _CTerm(
                gather=gather.address,
                scatter=scatter.address,
                spread=_spread(term),
                function=ctypes.cast(term.function.function, ctypes.c_void_p).value or 0,
                fields=address(term.fields),
                constants=address(term.constants),
                points=term.points,
            )
            rows.append(row)
            sizes = (term.gather.shape[0], *term.output.shape)
            work = max(work, sum(map(padded, sizes)) + max(gather.work, scatter.work))
        return cls(np.array(rows, dtype=_TERM), work)
