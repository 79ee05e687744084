"""The equation of the signal, as a user states it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..fem.space import Space
from ..linalg.linear import Sparse
from ..linalg.solver import completed
from ..runtime import checks, undocumented
from ..runtime.slow import warn_slow
from .amplitude import TracedAmplitude
from .bounds import bounds_on
from .conditions import Conditions
from .covariances import Covariance
from .drift import Local, argument_spaces, is_function
from .held_values import is_constant
from .linear_part import Scheme, check_null_space
from .nonlocal_drift import Nonlocal
from .user_solver import Advance

Drift = Callable[[Any, Any], Any] | Nonlocal
NONLINEAR_A = (
    "A term that is not linear in the state belongs in F. If it is stiff, as diffusion is, give "
    "scheme=fg.schemes.Implicit() too"
)
_NONLINEAR_M = "For a mass that is not linear, give M=lambda x: form, with scheme=fg.schemes.Implicit()"


class SPDE:
    """A semilinear stochastic partial differential equation on the function space `V`.

    The equation is `M dX = (A X + F(t, X)) dt + G(t, X) Q^½ dW`, in Itô's sense, where `W` is a cylindrical
    Wiener process. By default `M` and `G` are the identity.

    Parameters
    ----------
    V : function space
        Scalar, vector-valued or mixed.
    A : bilinear form, optional
        The form `⟨A u, v⟩`, with its sign. It need not be symmetric. By default `A = 0`.
    F : callable, Nonlocal or list of these, optional
        A callable takes the symbols `(t, x)`, and returns a UFL expression or a linear form. The entries of a
        list are summed. By default `F = 0`. A callable that computes outside UFL, as with `fd.assemble` or
        `float(t)`, is called at every step, which is far slower: see `integral` for the first.
    Q : covariance operator
        The covariance of the noise, such as `Matern`.
    bcs : DirichletBC, list of them, or callable, optional
        Dirichlet conditions, or a function of the symbol `t` that returns them. Only their values may change.
    parameters : dict of str to Constant or Function, optional
        What may be estimated, by name: scalar Constants, and Functions of any space on the mesh of `V`.
    M : bilinear form or callable, optional
        The form under the time derivative. A row without it is a constraint, `0 = A X + F(t, X)`, and has no
        noise. Every state meets the constraints: `X₀` is made to. Under `schemes.Implicit` it may be a
        function that takes the symbol `x`, and returns a linear form or an expression.
    G : callable, optional
        Takes the symbols `(t, x)`, and returns what multiplies the noise at each point: a scalar, an entry
        for each component, or a square matrix that mixes the components.
    nullspace : VectorSpaceBasis or MixedVectorSpaceBasis, optional
        What neither `M` nor `A` determines, such as the level of a pressure. States are orthogonal to it
        in L².
    lumped : bool, default False
        Lump the mass matrix of `dX`, and evaluate expressions in `F` at the nodes.
    theta : float, default 0.5
        The implicit share of `A` in the default step: 0.5 is Crank–Nicolson, 1 implicit Euler.
    quadrature_degree : int, optional
        For expressions in `F` and `G`. By default UFL's estimate, up to four times the degree of `V`.
    solver_parameters : dict, optional
        PETSc options for every solve, completed with Firedrake's defaults. By default a direct solver.
    compiled : bool, default True
        False turns the compiled fast paths off, leaving the work to PETSc.
    scheme : schemes.RungeKutta or schemes.Implicit, optional
        How to step the equation. By default `F` is taken by the explicit Euler method.
    step : callable, optional
        Your own solver, in place of a scheme: `step(t, dt, x)` moves the Function `x` in place from `t` to
        `t + dt`, and the noise is added after it. An `A` or `F` beside it serves only the guide. Give `bcs`
        too if the solver has Dirichlet conditions, so that the noise keeps off them.
    bounds : pair or list of pairs, optional
        The least and the greatest value of the state, such as `(0, None)`, or such a pair for each component.
        Every step, and `X₀`, ends by clipping the values at the nodes to them. That adds or removes mass.

    Warns
    -----
    ResolutionWarning
        If the mesh does not resolve the noise.
    PerformanceWarning
        Here or in the first run, if a part of the model cannot be compiled.

    Notes
    -----
    `M`, `A` and `Q` do not depend on time. Data that do go into `F`, `G` and `bcs`, as a `TimeSeries`.
    Each run assembles the operators anew, so Constants and Functions may be changed between runs.

    Examples
    --------
    The stochastic Allen–Cahn equation, with a reaction rate that may be estimated:

    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> u, v = fd.TrialFunction(V), fd.TestFunction(V)
    >>> rate = fd.Constant(1.0)
    >>> model = fg.SPDE(
    ...     V,
    ...     A=-fd.inner(fd.grad(u), fd.grad(v)) * fd.dx,
    ...     F=lambda t, x: rate * (x - x**3),
    ...     Q=fg.Matern(V, 1.0, 2.0),
    ...     parameters={"rate": rate},
    ... )
    >>> list(model.parameters)
    ['rate']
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
        M: ufl.Form | Callable[[Any], Any] | None = None,
        G: Callable[[Any, Any], Any] | None = None,
        nullspace: Any = None,
        lumped: bool = False,
        theta: float = 0.5,
        quadrature_degree: int | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        compiled: bool = True,
        scheme: Scheme | None = None,
        step: Advance | None = None,
        bounds: Any = None,
    ) -> None:
        self.V = V
        self.lumped = lumped
        self.theta = checks.fraction("theta", theta, zero=False)
        if quadrature_degree:
            quadrature_degree = checks.count("quadrature_degree", quadrature_degree)
        self.quadrature_degree = quadrature_degree
        completed(solver_parameters, needs_package=False)  # for its errors
        self.solver_parameters = solver_parameters
        self.compiled = compiled
        space = space_of(self)

        _check_stepping(scheme, step, M)
        self.scheme = scheme
        self.step = step
        bounds_on(space, bounds)  # for its errors
        self.bounds = bounds
        self.A = _checked_form("A", A, V, NONLINEAR_A)
        self.M = M if is_function(M) else _checked_form("M", M, V, _NONLINEAR_M)
        self.Q = _checked_covariance(Q, V)
        self.F = F
        self.parameters = _checked_parameters(parameters, space)
        self._scalars = {name: value for name, value in self.parameters.items() if is_constant(value)}
        self._fields = {name: value for name, value in self.parameters.items() if not is_constant(value)}
        self._drifts = _checked_drifts(F, space, self.parameters)
        self._nonlinear_mass = None
        if M is not None and is_function(M):
            self._nonlinear_mass = Local("M", lambda t, x: M(x), space, self._scalars.values())
            _check_fields_stay_symbols(self._nonlinear_mass, self.parameters)
        conditions = Conditions(bcs, space, self.parameters.values())
        self.bcs = conditions.function or conditions.listed
        if conditions.slow_because:
            warn_slow("bcs", "called at every step", conditions.slow_because)
        self.G = G
        if G is not None:
            TracedAmplitude(G, space, self.parameters.values())  # for its errors
        self.nullspace = nullspace
        if nullspace is not None:
            check_null_space(nullspace, V)
            if M is None:
                raise ValueError("without M= every component has a time derivative, so there is no nullspace")
        self.Q.warn_if_unresolved(
            space, smoothed=_has_derivatives(A) or step is not None or _is_implicit(scheme)
        )

    def matrix(self) -> PETSc.Mat:
        """Assemble the form `A`, before boundary conditions.

        Returns
        -------
        PETSc.Mat
            The entries `⟨A φⱼ, φᵢ⟩`, for the basis functions `φᵢ` of `V`.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
        >>> model.matrix().getSize()
        (9, 9)
        """
        return stiffness_of(self, space_of(self)).matrix


def space_of(model: SPDE) -> Space:
    """A new `Space` with the model's solver settings."""
    return Space(model.V, model.solver_parameters, model.compiled)


def stiffness_of(model: SPDE, space: Space) -> Sparse:
    """The matrix of the form `A`, at the present values of its Constants."""
    if model.A is None:
        return space.matrices.selection(np.arange(space.size), np.zeros(space.size))
    stiffness = space.matrices.assemble(model.A)
    if not np.isfinite(stiffness.matrix.norm()):
        raise ValueError("A has entries that are not finite")
    return stiffness


def _has_derivatives(A: ufl.Form | None) -> bool:
    return A is not None and bool(extract_type(expand_derivatives(A), ufl.classes.Grad))


def _is_implicit(scheme: Scheme | None) -> bool:
    return scheme is not None and scheme.is_implicit


def _check_stepping(scheme: Any, step: Any, M: Any) -> None:
    if scheme is not None:
        checks.instance("scheme", scheme, Scheme, "a scheme, such as fg.schemes.RungeKutta(order=3)")
    if step is not None and not is_function(step):
        raise TypeError("step must be a function of (t, dt, x) that moves the Function x in place")
    if step is not None and (scheme is not None or M is not None):
        raise ValueError(
            f"step= cannot be combined with {'M=' if scheme is None else 'scheme='}: the function takes the "
            "whole step, and the noise is added to the state that it leaves"
        )
    if is_function(M) and not _is_implicit(scheme):
        raise ValueError("an M that is a function of the state needs scheme=fg.schemes.Implicit()")


def _checked_form(name: str, form: Any, V: Any, if_nonlinear: str) -> ufl.Form | None:
    if form is None:
        return None
    rule = f"{name} must be a bilinear form in the trial and test functions of V"
    if not isinstance(form, ufl.Form) or argument_spaces(form) != [V, V]:
        raise ValueError(f"{rule}. {if_nonlinear}")
    if not undocumented.is_linear_in_its_arguments(form):
        raise ValueError(f"{rule}, but it is not linear in them. {if_nonlinear}")
    return form


def _checked_covariance(Q: Any, V: Any) -> Covariance:
    checks.instance("Q", Q, Covariance, "a covariance, such as fg.Matern(V, ...)")
    _check_same_space("Q", Q.V, V)
    return Q


def _checked_drifts(F: Any, space: Space, parameters: Mapping[str, Any]) -> list[Local | Nonlocal]:
    if F is None:
        return []
    entries = F if isinstance(F, (list, tuple)) else [F]
    drifts: list[Local | Nonlocal] = []
    for entry in entries:
        if isinstance(entry, Nonlocal):
            _check_same_space("a Nonlocal", entry.V, space.V)
            entry.check_parameters(parameters)
            drifts.append(entry)
        elif is_function(entry):
            drift = Local("F", entry, space, list(filter(is_constant, parameters.values())))
            _check_fields_stay_symbols(drift, parameters)
            drifts.append(drift)
        else:
            raise TypeError("F must be a function of (t, x), an fg.Nonlocal, or a list of these")
    return drifts


def _check_fields_stay_symbols(drift: Local, parameters: Mapping[str, Any]) -> None:
    """A function that is called at every step may do as it likes."""
    for name, parameter in parameters.items():
        if drift._trace.value is not None and drift._trace.reads.include(parameter):
            raise ValueError(
                f"F computes with the parameter {name!r} outside UFL, and the result would never change: use "
                "the Function itself, and fg.integral in place of fd.assemble"
            )


def _checked_parameters(parameters: Mapping[str, Any] | None, space: Space) -> dict[str, Any]:
    checked = dict(parameters or {})
    for name, value in checked.items():
        if isinstance(value, fd.Function) and not is_constant(value):
            if value.function_space().mesh().unique() is not space.mesh:
                raise ValueError(f"parameter {name!r} is a Function on another mesh than that of V")
        elif not is_constant(value) or value.ufl_shape:
            raise TypeError(f"parameter {name!r} must be a scalar Constant or a Function, not {value!r}")
    return checked


def _check_same_space(name: str, own: Any, V: Any) -> None:
    if own != V:
        raise ValueError(f"{name} was made for another function space than V")
