"""A sum of compiled terms, which may depend on integrals of the state."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..fem.space import Space
from ..linalg.linear import Linear, Scale, Sparse, Sum, product
from ..runtime.parallel import total
from .integrals import Integral
from .pointwise import Pointwise
from .terms import Points, Term


class SumTerm(Term):
    """`output @ Σ part(t, y)`, where `y` is the state with a further row for each of the `integrals`.

    An integral is a term with one row, which holds this rank's share of it. In `y` every rank has the total.
    The slopes of the parts and of the integrals are averaged apart, so each integral adds rank one to the
    Jacobian.
    """

    def __init__(self, space: Space, rows: int, parts: Sequence[Term], integrals: Sequence[Term]) -> None:
        depends_on = set().union(*(term.depends_on for term in (*parts, *integrals)))
        super().__init__(space.fast(Scale(rows)), any(part.nodal for part in parts), depends_on)
        self.parts = list(parts)
        self.integrals = list(integrals)
        self.state_size = space.size
        self.total = space.total
        self._comm = space.comm

    def refreshed(self, changed: set[Any]) -> Self:
        term = copy.copy(self)
        term.parts = [part.refreshed(changed) for part in self.parts]
        term.integrals = [integral.refreshed(changed) for integral in self.integrals]
        return term

    def _extended(self, block: np.ndarray, shares: list[np.ndarray]) -> np.ndarray:
        return np.vstack([block, total(self._comm, np.vstack(shares))]) if shares else block

    def _with_integrals(self, t: float, states: np.ndarray) -> np.ndarray:
        return self._extended(states, [integral(t, states) for integral in self.integrals])

    def _zeros(self, columns: int) -> np.ndarray:
        return np.zeros((self.output.shape[1], columns))

    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        extended = self._with_integrals(t, states)
        return self.output.view(sum((part(t, extended) for part in self.parts), self._zeros(states.shape[1])))

    def sums(self, times: Sequence[float], path: np.ndarray) -> np.ndarray:
        if self.integrals:
            path = np.array([self._with_integrals(t, states) for t, states in zip(times, path, strict=True)])
        return self.output.view(
            sum((part.sums(times, path).T for part in self.parts), self._zeros(len(times)))
        ).T

    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        extended = self._with_integrals(t, states)
        slopes = [part.slope(t, extended) for part in self.parts]
        slopes += [integral.slope(t, states) for integral in self.integrals]
        return np.concatenate([np.zeros(0), *slopes])

    def slope_size(self) -> int:
        return sum(term.slope_size() for term in (*self.parts, *self.integrals))

    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        linearised = []
        start = 0
        for term in (*self.parts, *self.integrals):
            stop = start + term.slope_size()
            linearised.append((term, slope[start:stop]))
            start = stop
        parts = linearised[: len(self.parts)]
        integrals = linearised[len(self.parts) :]
        if not parts:
            return np.zeros((self.state_size if transposed else self.output.shape[0], block.shape[1]))
        if not transposed:
            extended = self._extended(block, [term.jacobian(own, block) for term, own in integrals])
            return self.output.view(_added([term.jacobian(own, extended) for term, own in parts]))
        block = self.output.T.view(block)
        extended = _added([term.jacobian(own, block, True) for term, own in parts])
        if not integrals:
            return extended
        by_integral = total(self._comm, extended[self.state_size :])
        shares = [term.jacobian(own, by_integral[[k]], True) for k, (term, own) in enumerate(integrals)]
        return _added([extended[: self.state_size], *shares])


def _added(blocks: list[np.ndarray]) -> np.ndarray:
    return sum(blocks[1:], blocks[0])


def on_this_rank(matrix: Any) -> Sparse:
    """A SciPy matrix, as an operator that needs no other rank."""
    return Sparse.from_rows(matrix, matrix.shape[1], MPI.COMM_SELF)


def with_integrals(
    space: Space, points: Points, function: Pointwise, integrals: Sequence[Integral]
) -> Points:
    """Points that gather from the state alone, made to gather from a `SumTerm`'s `y`."""
    if not integrals:
        return points
    sampled = points.gather.shape[0]
    read = [integrals.index(entry.field) for entry in function.inputs[len(function.state_inputs) :]]
    rows = np.arange(sampled, sampled + len(read) * points.count)
    columns = space.size + np.repeat(np.array(read, dtype=int), points.count)
    shape = (sampled + len(rows), space.size + len(integrals))
    copies = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape)
    pad = sp.eye_array(shape[0], sampled)
    take = sp.eye_array(space.size, shape[1])
    source = getattr(points.gather, "source", None)
    gather: Linear
    if isinstance(source, Sparse) and space.comm.size == 1:
        gather = on_this_rank(pad @ source.rows() @ take + copies)
    else:
        gather = Sum([product(on_this_rank(pad), points.gather, on_this_rank(take)), on_this_rank(copies)])
    return replace(points, gather=space.fast(gather))
