"""Drifts that couple distant points through a kernel."""

from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..algebra.kernel_matrix import KernelMatrix
from ..algebra.linear import Linear, product
from ..algebra.pointwise import NotPointwise, Pointwise, terminals
from ..algebra.space import Space, check_space
from ..algebra.terms import PointTerm, Term, at_nodes, placement
from ..runtime import checks


class Nonlocal:
    """The drift `F(x)(ξ) = ∫ kernel(ξ − ξ′) activation(x(ξ′)) dξ′`, by quadrature at the nodes.

    Both functions are called once and return UFL expressions, which may hold Constants.

    kernel: takes the signed offset, a scalar in 1D and otherwise a vector. On a periodic mesh the offset is
        that of the nearest image. With `stationary=False` it takes the two points, `kernel(ξ, ξ′)`.
    activation: takes the state and returns a scalar; by default the state itself.
    component: the component that is driven, on a vector or mixed space.
    tolerance: the error allowed in the kernel, relative to its largest value.
    """

    def __init__(
        self,
        V: Any,
        kernel: Callable[..., Any],
        activation: Callable[[Any], Any] | None = None,
        *,
        component: int | None = None,
        stationary: bool = True,
        tolerance: float = 1e-6,
    ) -> None:
        check_space(V)
        space = Space(V)
        self.V, self._component = V, space.component(component)
        self._tolerance = checks.fraction("tolerance", tolerance, one=False)
        dimension = space.mesh.geometric_dimension
        self._points = [fd.Constant(np.zeros(dimension)) for _ in range(1 if stationary else 2)]
        state = fd.Function(V)
        own = state[self._component] if state.ufl_shape else state
        weight = ufl.as_ufl(kernel(*(point[0] if dimension == 1 else point for point in self._points)))
        response = own if activation is None else ufl.as_ufl(activation(state))
        if weight.ufl_shape or response.ufl_shape:
            raise ValueError("a kernel and its activation must return scalars")
        try:
            self._kernel, self._activation = Pointwise(weight, self._points), Pointwise(response, [state])
            at_nodes(space, self._activation, self._component)
        except NotPointwise as error:
            raise ValueError(f"a kernel or its activation cannot hold {error}") from None
        if self._kernel.fields:
            raise ValueError("a kernel may depend on its arguments and on Constants only")
        self._kernel_depends_on = terminals(weight)
        self.depends_on = terminals(weight, response)

    def _evaluate(self, *points: np.ndarray) -> np.ndarray:
        count = len(points[0])
        rows = [points[self._points.index(point)][:, axis] for point, _, (axis,) in self._kernel.inputs]
        inputs = np.concatenate([np.zeros(0), *rows])[:, None]
        return self._kernel(inputs, count, None, self._kernel.constants())[:, 0]

    def assemble(self, space: Space, lumped: bool, quadrature_degree: int | None) -> Term:
        matrix = KernelMatrix(space, self._component, self._evaluate, len(self._points) == 1, self._tolerance)
        place = cache(lambda: placement(space, [self._component]))
        term = _KernelTerm(self._activation, *at_nodes(space, self._activation, self._component))
        term.build, term.kernel_depends_on = lambda: product(place(), matrix.build()), self._kernel_depends_on
        term.output, term.nodal, term.depends_on = term.build(), True, self.depends_on
        return term


class _KernelTerm(PointTerm):
    build: Callable[[], Linear]
    kernel_depends_on: set[Any]

    def refreshed(self, changed: set[Any]) -> Term:
        term = super().refreshed(changed)
        if changed & self.kernel_depends_on:
            term.output = self.build()
        return term
