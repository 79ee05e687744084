"""The equation of the signal."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..algebra.linear import Sparse
from ..algebra.space import Space, coefficients
from ..runtime import checks
from .covariances import Covariance
from .drift import Local, is_function
from .nonlocal_drift import Nonlocal

Drift = Callable[[Any, Any], Any] | Nonlocal


class SPDE:
    """The equation `dX = (A X + F(t, X)) dt + Q^½ dW` on the function space `V`.

    A: the bilinear form `⟨A u, v⟩`, which need not be symmetric; None for zero.
    F: a function of symbols `(t, x)` that returns a UFL expression or a linear form, a `Nonlocal`, or a list
        of these, which are summed.
    Q: a covariance, such as `Matern`.
    bcs: Dirichlet conditions, constant in time.
    parameters: the scalar Constants that may be estimated, by name.
    lumped: lump the mass matrix of `dX`, and evaluate expressions in `F` at the nodes.
    theta: the implicit share of `A` in a step: 0.5 is Crank–Nicolson, 1 implicit Euler.
    quadrature_degree: for expressions in `F`; by default UFL's estimate, up to four times the degree of `V`.
    solver_parameters: PETSc options for every solve; by default a direct solver.
    compiled: False turns the compiled fast paths off, leaving the work to PETSc.

    Each run assembles the operators anew, so Constants and Functions may be changed between runs.
    """

    def __init__(
        self,
        V: Any,
        A: ufl.Form | None = None,
        F: Drift | Sequence[Drift] | None = None,
        Q: Covariance | None = None,
        bcs: Any = (),
        parameters: Mapping[str, Any] | None = None,
        *,
        lumped: bool = False,
        theta: float = 0.5,
        quadrature_degree: int | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        compiled: bool = True,
    ) -> None:
        self.V, self.A, self.F, self.lumped = V, A, F, lumped
        self.solver_parameters, self.compiled = solver_parameters, compiled
        self.theta = checks.fraction("theta", theta, zero=False)
        self.quadrature_degree = quadrature_degree and checks.count("quadrature_degree", quadrature_degree)
        space = self._space()
        if A is not None and not (
            isinstance(A, ufl.Form) and [a.function_space() for a in A.arguments()] == [V, V]
        ):
            raise ValueError("A must be a bilinear form in the trial and test functions of V")
        if not isinstance(Q, Covariance):
            raise TypeError(f"Q must be a covariance, such as fg.Matern(V, ...), not {type(Q).__name__}")
        self.Q = Q
        terms: Sequence[Any] = [] if F is None else F if isinstance(F, (list, tuple)) else [F]
        if not all(isinstance(term, Nonlocal) or is_function(term) for term in terms):
            raise TypeError("F must be a function of (t, x), an fg.Nonlocal, or a list of these")
        self._terms = [term if isinstance(term, Nonlocal) else Local("F", term, space) for term in terms]
        for name, own in [("Q", Q.V), *(("a Nonlocal", t.V) for t in terms if isinstance(t, Nonlocal))]:
            if own != V:
                raise ValueError(f"{name} was made for another function space than V")
        self.bcs = [bcs] if isinstance(bcs, fd.DirichletBC) else list(bcs or ())
        for bc in self.bcs:
            checks.instance("each of bcs", bc, fd.DirichletBC, "a DirichletBC")
            if _root(bc.function_space()) != V:
                raise ValueError("a boundary condition was made for another function space than V")
        self.parameters = dict(parameters or {})
        for name, constant in self.parameters.items():
            real = isinstance(constant, fd.Function) and constant.ufl_element().family() == "Real"
            if not (real or isinstance(constant, fd.Constant)) or constant.ufl_shape:
                raise TypeError(f"parameter {name!r} must be a scalar Constant, not {constant!r}")
        Q.warn_if_unresolved(
            space, smoothed=A is not None and bool(extract_type(expand_derivatives(A), ufl.classes.Grad))
        )

    def matrix(self) -> PETSc.Mat:
        """The assembled form of `A`, before boundary conditions."""
        return self._stiffness(self._space()).matrix

    def _space(self) -> Space:
        return Space(self.V, self.solver_parameters, self.compiled)

    def _stiffness(self, space: Space) -> Sparse:
        matrix = (
            space.selection(np.arange(space.size), np.zeros(space.size))
            if self.A is None
            else space.matrix(self.A)
        )
        if not np.isfinite(matrix.matrix.norm()):
            raise ValueError("A has entries that are not finite")
        return matrix

    def _boundary(self, space: Space) -> tuple[np.ndarray, np.ndarray] | None:
        """A vector that is 0 at Dirichlet rows and 1 elsewhere, and one with the Dirichlet values."""
        if not self.bcs:
            return None
        free, values = space.function(np.ones(space.size)), fd.Function(self.V)
        for bc in self.bcs:
            bc.zero(free)
            bc.apply(values)
        return coefficients(free), coefficients(values)


def _root(V: Any) -> Any:
    return V if V.parent is None else _root(V.parent)
