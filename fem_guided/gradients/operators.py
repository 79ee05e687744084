"""A model at one value of the parameters, as `runtime/c/gradient.h` takes it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..algebra.compiled import lower
from ..algebra.linear import Linear
from ..algebra.sum_term import SumTerm
from ..algebra.terms import PointTerm, Term
from ..equation.timed_term import TimedTerm
from ..runtime.compiler import address, padded
from ..stepping.compiled_terms import TERM, CTerm, Terms
from ..stepping.scheme import Scheme
from ..stepping.terms_in_time import TermsInTime, TermTables

_OPERATORS = ("explicit", "noise", "solve", "to_points", "from_points", "stiffness", "correction")
_SCHEME = np.dtype(
    [
        ("forward", np.int64, len(_OPERATORS)),
        ("transposed", np.int64, len(_OPERATORS)),
        ("source_covariance", np.int64),
        ("total", np.int64),
        ("dt", float),
        ("drift_weight", float),
    ]
)


def is_differentiable(term: Term) -> bool:
    if isinstance(term, TimedTerm):
        return is_differentiable(term.stretch)
    return isinstance(term, (PointTerm, SumTerm))


def _operators(scheme: Scheme) -> list[Linear | None]:
    """In the order of `_OPERATORS`."""
    multiplier = scheme.multiplier
    points = [None, None] if multiplier is None else [multiplier.to_points, multiplier.from_points]
    return [scheme.explicit, scheme.noise, scheme.solve, *points, *(scheme.correction or [None, None])]


class SchemeTables:
    """The address of the scheme and of the lift of each step, and the working memory that they need."""

    def __init__(self, schemes: Sequence[Scheme], times: Sequence[float]) -> None:
        distinct = list(dict.fromkeys(schemes))
        self._records = np.zeros(len(distinct), dtype=_SCHEME)
        self._alive: list[object] = [distinct]
        self.work = 0
        for index, scheme in enumerate(distinct):
            self._records[index] = self._record(scheme)
        places = {scheme: address(self._records) + j * _SCHEME.itemsize for j, scheme in enumerate(distinct)}
        self.schemes = np.array([places[scheme] for scheme in schemes])
        self.lifts = np.zeros(len(schemes), dtype=np.int64)
        if distinct[0].lift is not None:
            lifts = [scheme.lift and scheme.lift(time) for scheme, time in zip(schemes, times, strict=True)]
            self.lifts[:] = [address(lift) for lift in lifts]
            self._alive.append(lifts)

    def _record(self, scheme: Scheme) -> tuple[object, ...]:
        operators = _operators(scheme)
        forward = [None if operator is None else lower(operator) for operator in operators]
        transposed = [None if operator is None else lower(operator.T) for operator in operators]
        covariance = lower(scheme.root.source_covariance)
        nodes = [node for node in (*forward, *transposed, covariance) if node is not None]
        self._alive.append(nodes)
        longest = max(max(node.shape) for node in nodes)
        self.work = max(self.work, 8 * padded(longest) + max(node.work for node in nodes))
        return (
            [0 if node is None else node.address for node in forward],
            [0 if node is None else node.address for node in transposed],
            covariance.address,
            0 if scheme.space.total is None else scheme.space.total.address,
            scheme.dt,
            scheme.drift_weight,
        )


def term_tables(terms: TermsInTime, times: Sequence[float]) -> TermTables:
    """With their derivatives and transposes."""
    tables = terms.tables(times, _with_derivatives)
    assert tables is not None
    return tables


def _with_derivatives(terms: Sequence[Term]) -> Terms:
    rows = [_sum_row(term) if isinstance(term, SumTerm) else _point_row(term) for term in terms]
    table = np.array([row.term for row in rows], dtype=TERM)
    return Terms(table, max((row.work for row in rows), default=0), rows)


class _Row(NamedTuple):
    term: CTerm
    work: int
    alive: object


def _point_row(term: Term) -> _Row:
    assert isinstance(term, PointTerm)
    nodes = [lower(operator) for operator in (term.gather, term.output, term.gather.T, term.output.T)]
    inputs = len(term.function.inputs)
    row = CTerm(
        gather=nodes[0].address,
        scatter=nodes[1].address,
        gather_transposed=nodes[2].address,
        scatter_transposed=nodes[3].address,
        function=term.function.address,
        derivative=term.function.derivative.address if inputs else 0,
        fields=address(term.fields),
        constants=address(term.constants),
        points=term.points,
    )
    sizes = (*term.gather.shape, *term.output.shape, term.slope_size())
    return _Row(row, sum(map(padded, sizes)) + max(node.work for node in nodes), (term, nodes))


def _sum_row(term: SumTerm) -> _Row:
    nodes = [lower(term.output), lower(term.output.T)]
    parts = _with_derivatives(term.parts)
    integrals = _with_derivatives(term.integrals)
    row = CTerm(
        scatter=nodes[0].address,
        scatter_transposed=nodes[1].address,
        parts=address(parts.table),
        integrals=address(integrals.table),
        total=0 if term.total is None else term.total.address,
        part_count=len(term.parts),
        integral_count=len(term.integrals),
        state_size=term.state_size,
    )
    sizes = (*[term.state_size + len(term.integrals)] * 2, *term.output.shape)
    work = sum(map(padded, sizes)) + max(parts.work, integrals.work, *(node.work for node in nodes))
    return _Row(row, work, (term, nodes, parts, integrals))
