"""The slow path for a form that cannot be compiled: Firedrake assembles it for each particle."""

from functools import cache

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives

from ..fem.space import Space, coefficients, filled
from ..linalg.linear import Scale, Sparse
from .integrals import integrals_in
from .pointwise import terminals
from .terms import Term


class _FormDerivative:
    """The derivative of a linear form by the state, assembled again and again into one matrix."""

    def __init__(self, space: Space, form: ufl.Form, state: fd.Function) -> None:
        # The mass matrix, times zero, keeps the form from being empty.
        bilinear = fd.derivative(form, state) + fd.Constant(0) * fd.inner(space.u, space.v) * fd.dx
        self._assembler = get_assembler(expand_derivatives(bilinear), mat_type="aij")
        self._matrix = self._assembler.assemble()
        self.pattern = Sparse(self._matrix.petscmat).rows()

    def entries(self) -> np.ndarray:
        """At the present state, in the order of `pattern`."""
        matrix = self._assembler.assemble(tensor=self._matrix)
        _, _, values = matrix.petscmat.getValuesCSR()
        return values


class FormTerm(Term):
    """Any linear form, assembled for one particle after the other. It reads its Constants at each call.

    `obstacle` names what keeps it from being compiled. Its Jacobian treats integrals of the state as fixed.
    """

    def __init__(
        self, space: Space, form: ufl.BaseForm, state: fd.Function, time: fd.Constant, obstacle: str = ""
    ) -> None:
        super().__init__(Scale(space.size), nodal=False, depends_on=terminals(form))
        self.obstacle = obstacle
        self._integrals = integrals_in(form)
        self.space = space
        self.state = state
        self.time = time
        self._assembler = get_assembler(form)
        self._load = fd.Cofunction(space.V.dual())
        # Made when first needed, and then shared with this term's copies.
        self._derivative = cache(lambda: _FormDerivative(space, form, state))

    def _fill(self, values: np.ndarray) -> None:
        filled(self.state, values)
        for integral in self._integrals:
            integral.update()

    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        self.time.assign(t)
        loads = np.empty_like(states)
        for column in range(states.shape[1]):
            self._fill(states[:, column])
            loads[:, column] = coefficients(self._assembler.assemble(tensor=self._load))
        return self.output @ loads

    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        self.time.assign(t)
        derivative = self._derivative()
        entries = np.zeros(derivative.pattern.nnz)
        for column in states.T:
            self._fill(column)
            entries += derivative.entries()
        return entries

    def assembled_jacobian(self, t: float, states: np.ndarray) -> Sparse:
        return self._matrix(self.slope(t, states.mean(axis=1, keepdims=True)))

    def _matrix(self, slope: np.ndarray) -> Sparse:
        pattern = self._derivative().pattern
        rows = sp.csr_array((slope.astype(float), pattern.indices, pattern.indptr), pattern.shape)
        return self.space.from_rows(rows)

    def slope_size(self) -> int:
        return self._derivative().pattern.nnz

    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        matrix = self._matrix(slope)
        if transposed:
            return matrix.T @ (self.output.T @ block)
        return self.output @ (matrix @ block)
