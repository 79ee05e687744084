"""From a UFL expression or a linear form to its term.

An expression becomes a `PointTerm`, and so does each integral of a form: a sparse product gives the state and
its derivatives at the quadrature points, a compiled function gives the factor of each derivative of the test
function there, and another sparse product sums them into loads.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..fem.fields import coefficients, scalar_parts
from ..fem.space import Space
from ..linalg.linear import Linear, Scale, Sparse
from .c_code import NotPointwise
from .integrals import Integral, integrals_in
from .pointwise import Pointwise, scalar_symbols
from .regions import Region, RegionPoints, integrands_by_region
from .sum_term import SumTerm, on_this_rank, with_integrals
from .terms import FormTerm, Points, PointTerm, Term, at_nodes, placement

_MARK = 1e-270  # no assembled entry is positive and nearly so small, and sums and means keep it so


def ufl_term(
    space: Space, value: Any, state: fd.Function, time: fd.Constant, lumped: bool, degree: int | None
) -> Term:
    """The fastest term for a linear form or an expression. `lumped` and `degree` concern expressions only."""
    builder = _Builder(space, state, time, integrals_in(value))
    if isinstance(value, ufl.BaseForm):
        form = as_sum(value)
        try:
            parts = builder.form_parts(form)
            integrals = builder.integral_terms()
        except NotPointwise as obstacle:
            return FormTerm(space, form, state, time, str(obstacle))
        return CompiledForm(space, parts, integrals, lambda: FormTerm(space, form, state, time))
    if degree is None:
        estimate = estimate_total_polynomial_degree(expand_derivatives(value))
        degree = min(int(np.max(estimate)) + space.degree, 4 * max(space.degree, 1))
    degree = max(degree, 1)
    try:
        term = builder.expression_term(value, lumped, degree)
        integrals = builder.integral_terms()
    except NotPointwise as obstacle:
        return FormTerm(space, fd.inner(value, space.v) * fd.dx(degree=degree), state, time, str(obstacle))
    return SumTerm(space, space.size, [term], integrals) if integrals else term


def as_sum(form: ufl.BaseForm) -> ufl.BaseForm:
    """Firedrake has no assembler for a Cofunction by itself."""
    return ufl.FormSum((form, 1)) if isinstance(form, fd.Cofunction) else form


@dataclass(frozen=True)
class _Builder:
    """Makes terms that act on the state, extended by a row for each of these `integrals`."""

    space: Space
    state: fd.Function
    time: fd.Constant
    integrals: Sequence[Integral]

    def _function(self, expression: Any) -> Pointwise:
        return Pointwise(expression, [self.state, *self.integrals], self.time)

    def _term(self, function: Pointwise, points: Points, output: Linear, nodal: bool = False) -> PointTerm:
        points = with_integrals(self.space, points, function, self.integrals)
        return PointTerm(function, points, output, nodal)

    def expression_term(self, expression: Any, lumped: bool, degree: int) -> PointTerm:
        """The term of an expression: at the nodes if that is allowed, and otherwise at quadrature points."""
        space = self.space
        function = self._function(expression)
        if lumped and space.is_nodal and len({component.space for component in space.components}) == 1:
            with suppress(NotPointwise):
                output = self._as_part(placement(space, list(range(function.outputs))))
                return self._term(function, at_nodes(space, function, 0), output, nodal=True)
        rule = space.quadrature(degree)
        gather = rule.sampling([entry.of(space.u) for entry in function.state_inputs])
        points = Points(len(rule.weights), space.fast(gather), rule.values)
        against_test_functions = rule.sampling(scalar_parts(space.u), weight_power=1).T
        return self._term(function, points, self._as_part(against_test_functions))

    def _as_part(self, output: Linear) -> Linear:
        """A term by itself is compiled later, together with what follows it."""
        return self.space.fast(output) if self.integrals else output

    def form_parts(self, form: ufl.BaseForm, weight: Any = 1) -> list[Term]:
        """The terms whose sum is a multiple of the form."""
        if isinstance(form, ufl.FormSum):
            summands = zip(form.components(), form.weights(), strict=True)
            return [part for summand, own in summands for part in self.form_parts(summand, weight * own)]
        if isinstance(form, fd.Cofunction):
            return [self._load_term(form, weight)]
        if isinstance(form, ufl.ZeroBaseForm):
            return []
        if not isinstance(form, ufl.Form):
            raise NotPointwise(type(form).__name__)
        by_region = integrands_by_region(self.space, form)
        integrands = {region: weight * integrand for region, integrand in by_region.items()}
        return [
            self._region_term(region, self._function(integrand))
            for region, integrand in integrands.items()
            if not isinstance(integrand, ufl.classes.Zero)
        ]

    def _region_term(self, region: Region, function: Pointwise) -> PointTerm:
        space = self.space
        points = RegionPoints(space, region, function.fields)
        gather, spread = points.matrices(function.state_inputs, function.tests)
        output = spread.T if function.tests else on_this_rank(points.weights[None])
        return self._term(
            function, Points(points.count, space.fast(gather), None, points.fields), space.fast(output)
        )

    def _load_term(self, load: fd.Cofunction, weight: Any) -> PointTerm:
        space = self.space
        symbol = ufl.Coefficient(scalar_symbols(space.mesh))
        function = self._function(weight * symbol)
        if function.state_inputs or len(function.fields) != 1:
            raise NotPointwise("a Cofunction times a Function")
        nothing = space.fast(space.matrices.selection(np.zeros(0, dtype=int)))
        points = Points(space.size, nothing, lambda _: coefficients(load))
        points = with_integrals(space, points, function, self.integrals)
        return _LoadTerm(function, points, space.fast(Scale(space.size)), load, symbol)

    def integral_terms(self) -> list[Term]:
        """For each integral, the term with one row that gives this rank's share of it."""
        terms: list[Term] = []
        for integral in self.integrals:
            inner = _Builder(self.space, self.state, self.time, integrals_in(integral.form))
            terms.append(SumTerm(self.space, 1, inner.form_parts(integral.form), inner.integral_terms()))
        return terms


class _LoadTerm(PointTerm):
    """A multiple of a Cofunction. Its points are the rows, and `symbol` stands for its entries."""

    def __init__(
        self, function: Pointwise, points: Points, output: Linear, load: fd.Cofunction, symbol: Any
    ) -> None:
        super().__init__(function, points, output, nodal=False)
        self.depends_on = (function.depends_on - {symbol}) | {load}
        self._load = load
        self._symbol = symbol

    def refreshed(self, changed: set[Any]) -> Self:
        return super().refreshed({self._symbol} if self._load in changed else set())


class _AssembledSlopes:
    """Shared by the snapshots of one form."""

    def __init__(self, make_term: Callable[[], FormTerm]) -> None:
        self._make_term = make_term
        self.in_use = False

    @cached_property
    def term(self) -> FormTerm:
        return self._make_term()


class CompiledForm(SumTerm):
    """The term of a linear form.

    Older checkpoints hold its slopes as the entries of an assembled Jacobian. A run that resumes from one
    goes on with such slopes, since it blends and stores them with the new. A last entry tells the two apart.
    """

    def __init__(
        self, space: Space, parts: list[Term], integrals: list[Term], assembled: Callable[[], FormTerm]
    ) -> None:
        super().__init__(space, space.size, parts, integrals)
        self._assembled = _AssembledSlopes(assembled)

    def assembled_jacobian(self, t: float, states: np.ndarray) -> Sparse:
        return self._assembled.term.assembled_jacobian(t, states)

    def keep_layout_of(self, slope: np.ndarray) -> None:
        if not _is_marked(slope):
            self._assembled.in_use = True

    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        if self._assembled.in_use:
            return self._assembled.term.slope(t, states)
        return np.append(super().slope(t, states), _MARK * states.shape[1])

    def slope_size(self) -> int:
        return self._assembled.term.slope_size() if self._assembled.in_use else super().slope_size() + 1

    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        if _is_marked(slope):
            return super().jacobian(slope, block, transposed)
        self.keep_layout_of(slope)
        if transposed:
            return self._assembled.term.jacobian(slope, self.output.T.view(block), transposed=True)
        return self.output.view(self._assembled.term.jacobian(slope, block))


def _is_marked(slope: np.ndarray) -> bool:
    return len(slope) > 0 and 0 < slope[-1] < 1e20 * _MARK
