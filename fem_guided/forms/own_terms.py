"""Compiled terms in which each column of a block has its own values of some Constants and Functions."""

import copy
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from ..fem.space import Space
from ..linalg.compiled import applied
from ..linalg.node import sparse_node
from ..linalg.own import TILE, Pattern
from .c_code import NotPointwise
from .field_derivative import FieldDerivative
from .pointwise import Pointwise
from .regions import RegionPoints, integrands_by_region
from .sum_term import SumTerm
from .terms import AssembledJacobian, KernelTerm, Points, PointTerm, Term

# By Constant, a value for each column. By Function, its coefficients as (row, column).
Columns = Mapping[Any, np.ndarray]


class OwnTerms:
    """It makes such terms from ordinary ones. `spaces` has each Function's space, and None for a Constant."""

    def __init__(self, spaces: Mapping[Any, Space | None]) -> None:
        self._parameters = set(spaces)
        self._samplers = {own: FieldDerivative(own, space) for own, space in spaces.items() if space}
        self._functions: dict[Pointwise, Pointwise] = {}

    def prepare(self, term: Term) -> None:
        """Compile what the term needs. Raises `NotPointwise` if that cannot be done."""
        if not self._parameters & term.depends_on:
            return
        if isinstance(term, SumTerm):
            for part in (*term.parts, *term.integrals):
                self.prepare(part)
            return
        if not isinstance(term, PointTerm) or not self._parameters & term.function.depends_on:
            raise NotPointwise("a parameter in a kernel, or in a term that is not compiled")
        if isinstance(term, KernelTerm) and self._parameters & term._in_kernel:
            raise NotPointwise("a parameter in a kernel")
        for sampler in self._samplers.values():
            sampler.prepare(term)
        if term.function not in self._functions:
            self._functions[term.function] = term.function.by_column(self._parameters)

    def of(self, term: Term, values: Columns) -> Term:
        """A prepared term at these values. It takes blocks with as many columns as they have."""
        if not self._parameters & term.depends_on:
            return term
        own = copy.copy(term)
        if isinstance(own, SumTerm):
            own.parts = [self.of(part, values) for part in own.parts]
            own.integrals = [self.of(integral, values) for integral in own.integrals]
            return own
        assert isinstance(own, PointTerm)
        shared = own.function
        own.function = self._functions[shared]
        constants, fields = [own.constants], [own.fields]
        constants += [values[entry.field] for entry in own.function.own_constants]
        samplings = {
            field: iter(sampler.samplings.get(shared, ())) for field, sampler in self._samplers.items()
        }
        for entry in own.function.own_fields:
            if entry.field in samplings:
                fields.append((next(samplings[entry.field]) @ values[entry.field]).T)
            else:  # a Function in the Real space
                fields.append(np.outer(values[entry.field], np.full(own.points, not entry.order)))
        own.constants = np.concatenate(constants)
        if len(fields) > 1:
            own.fields = np.empty((sum(map(len, fields)), own.points))
            np.concatenate(fields, out=own.fields)
        return own


class OwnMatrix:
    """The matrix of a bilinear form on one rank, as a sum of matrices that have these `patterns`."""

    def __init__(self, form: ufl.Form, space: Space, terms: OwnTerms) -> None:
        self._terms = terms
        self._parts: list[tuple[PointTerm, AssembledJacobian]] = []
        self.patterns: list[sp.csr_array] = []
        state = fd.Function(space.V)
        action = ufl.replace(form, {form.arguments()[1]: state})
        for region, integrand in integrands_by_region(space, action).items():
            function = Pointwise(integrand, [state])
            points = RegionPoints(space, region, function.fields)
            if not function.inputs or not points.count:
                continue
            gather, spread = points.matrices(function.inputs, function.tests)
            term = PointTerm(function, Points(points.count, gather, None, points.fields), spread.T, False)
            terms.prepare(term)
            jacobian = AssembledJacobian(gather.rows(), spread.rows(), points.count)
            self._parts.append((term, jacobian))
            self.patterns.append(jacobian.matrix(np.zeros(term.slope_size())))

    def place_in(self, pattern: Pattern) -> None:
        """Settle the order of the `entries`, as that of a pattern which holds the `patterns`."""
        self._from_slopes = []
        for (_, jacobian), own in zip(self._parts, self.patterns, strict=True):
            weights = jacobian.from_slopes.tocoo()
            rows = pattern.places(own)[weights.row]
            matrix = sp.csr_array((weights.data, (rows, weights.col)), (pattern.size, weights.shape[1]))
            self._from_slopes.append(sparse_node(matrix))

    def entries(self, values: Columns) -> np.ndarray:
        """Those of a tile's matrices, as (entry, particle)."""
        parts = []
        for (term, _), from_slopes in zip(self._parts, self._from_slopes, strict=True):
            own = self._terms.of(term, values)
            assert isinstance(own, PointTerm)
            unread = np.empty((0, TILE))  # the form is linear in the state
            slopes = own.function.derivative(unread, own.points, own.fields, own.constants)
            parts.append(applied(from_slopes, slopes))
        return sum(parts[1:], parts[0])
