"""The transposed derivative of a compiled term by a Function that stands in it.

The term's pointwise function is differentiated by what it reads of the Function. That is weighed with the
duals, summed over the columns of a block, and taken from the points back to the Function's coefficients.
"""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..fem.quadrature import Quadrature
from ..fem.space import Space
from ..linalg.linear import Linear
from ..runtime.parallel import total
from .c_code import Entry, NotPointwise
from .pointwise import Pointwise
from .regions import RegionPoints
from .sum_term import SumTerm
from .terms import NodalValues, Points, PointTerm, Term


class FieldDerivative:
    """The derivative by the Function `field`, which lives in `space`. It serves every snapshot of a term."""

    def __init__(self, field: fd.Function, space: Space) -> None:
        self.field = field
        self.space = space
        self.samplings: dict[Pointwise, list[Linear]] = {}

    def prepare(self, term: Term) -> None:
        """Raises `NotPointwise` if the term has no such derivative."""
        if self.field not in term.depends_on:
            return
        if isinstance(term, SumTerm):
            for part in (*term.parts, *term.integrals):
                self.prepare(part)
        elif not isinstance(term, PointTerm):
            raise NotPointwise("a form that is not compiled")
        elif term.function not in self.samplings:
            entries = [entry for entry in term.function.fields if entry.field is self.field]
            self.samplings[term.function] = _sampling(term.located, self.space, entries) if entries else []

    def pull_back(self, term: Term, t: float, states: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """The gradient of `Σ duals · term(t, states)`, over all the columns."""
        gradient = np.zeros(self.space.size)
        if self.field not in term.depends_on:
            return gradient
        if isinstance(term, SumTerm):
            return self._of_sum(term, t, states, duals)
        assert isinstance(term, PointTerm)
        samplings = self.samplings[term.function]
        if samplings:
            shape = (term.function.outputs, term.points, states.shape[1])
            slopes = term.field_slopes(self.field, t, states).reshape(len(samplings), *shape)
            weighed = np.einsum("eopc,opc->ep", slopes, term.output.T.view(duals).reshape(shape))
            for sampling, at_points in zip(samplings, weighed, strict=True):
                gradient += sampling.T @ at_points
        return gradient

    def _of_sum(self, term: SumTerm, t: float, states: np.ndarray, duals: np.ndarray) -> np.ndarray:
        gradient = np.zeros(self.space.size)
        duals = term.output.T.view(duals)
        extended = term._with_integrals(t, states)
        for part in term.parts:
            gradient += self.pull_back(part, t, extended, duals)
        if any(self.field in integral.depends_on for integral in term.integrals):
            shares = sum(_by_state(part, t, extended, duals)[term.state_size :] for part in term.parts)
            by_integrals = total(self.space.comm, np.ascontiguousarray(shares))
            for integral, own in zip(term.integrals, by_integrals, strict=True):
                gradient += self.pull_back(integral, t, states, own[None])
        return gradient


def _by_state(term: Term, t: float, states: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """The transposed Jacobian at each column, times that column's dual."""
    columns = range(states.shape[1])
    return np.hstack([term.jacobian(term.slope(t, states[:, [j]]), duals[:, [j]], True) for j in columns])


def _sampling(points: Points, space: Space, entries: Sequence[Entry]) -> list[Linear]:
    """For each entry of a Function of this space, the matrix from its coefficients to the points."""
    sampler: Any = points.sample_fields or points.sample
    if isinstance(sampler, NodalValues):
        if not sampler.has_matrix(space.V):
            raise NotPointwise("interpolation from a mixed or a discontinuous space")
        return [space.matrices.assemble(fd.interpolate(entry.of(space.u), sampler.V)) for entry in entries]
    rule = sampler.__self__
    if isinstance(rule, Quadrature):
        own = space.quadrature(rule.dx.metadata()["quadrature_degree"])
        return [space.fast(own.sampling([entry.of(space.u)])) for entry in entries]
    region = RegionPoints(space, rule._region, [])
    return [space.fast(region.matrices([entry], [])[0]) for entry in entries]
