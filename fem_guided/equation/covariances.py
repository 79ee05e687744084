"""Covariance operators, for the noise `Q` and for a Gaussian `X₀`.

A covariance is known by a square root. To add one, derive from `Covariance` and write its `root`.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..fem.covariance_factors import continuous_companion, fractional_resolvent, mass_root, resolvent
from ..fem.dofs import check_space
from ..fem.fields import coefficients, is_continuous
from ..fem.space import Space
from ..forms.pointwise import terminals
from ..linalg.linear import (
    Diagonal,
    Linear,
    Scale,
    Sparse,
    as_petsc,
    block_diagonal,
    from_petsc,
    product,
    side_by_side,
)
from ..runtime import checks
from ..runtime.undocumented import owned_nodes


class ResolutionWarning(UserWarning):
    """The mesh does not resolve the noise, so results will change when it is refined.

    It is given when the length scale `1 / kappa` of a `Matern` is below half the spacing of the nodes, and
    when the noise is too rough for the solution to have a finite variance.

    Examples
    --------
    >>> import warnings
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", fg.ResolutionWarning)
    ...     model = fg.SPDE(V, Q=fg.Matern(V, 1.0, kappa=100.0))
    >>> caught[-1].category.__name__
    'ResolutionWarning'
    """


@dataclass(frozen=True)
class Root:
    """A field with the covariance is `operator @ source`.

    The source is a vector of standard normals times `colour`, or the normals themselves. No parameter changes
    its law, so it is what samplers store and move.
    """

    operator: Linear
    source_covariance: Linear
    source_precision: Linear  # the inverse of that covariance
    colour: Linear | None = None
    at_dofs: bool = False  # whether the source has an entry for each dof, which acts around that dof

    @classmethod
    def of_normals(cls, operator: Linear, at_dofs: bool = False) -> "Root":
        """The root whose source is the standard normals themselves."""
        identity = Scale(operator.shape[1])
        return cls(operator, identity, identity, at_dofs=at_dofs)

    def source_times(self, space: Space, block: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Multiply by the source's covariance, or by its inverse. For normals that is the block itself."""
        if self.colour is None:
            return block
        return space.fast(self.source_precision if inverse else self.source_covariance) @ block

    def covariance(self) -> Linear:
        """The covariance of the field's coefficients."""
        return product(self.operator, self.source_covariance, self.operator.T)


class Covariance(ABC):
    """A covariance operator on `V`. `depends_on` holds the Constants and Functions in its settings."""

    def __init__(self, V: Any, *settings: Any, lumped: bool = False) -> None:
        check_space(V)
        self.V = V
        self.lumped = lumped
        self._last_space: Space | None = None
        self.depends_on = terminals(*settings)

    @abstractmethod
    def root(self, space: Space) -> Root:
        """A square root, at the present values of the Constants."""

    def unresolved(self, space: Space, smoothed: bool) -> str | None:
        """Why the mesh does not resolve this noise, which `A` may smooth. None if it does."""
        return None

    def warn_if_unresolved(self, space: Space, smoothed: bool) -> None:
        """Gives a `ResolutionWarning` that points at the line where the user made the `SPDE`."""
        reason = self.unresolved(space, smoothed)
        if reason:
            message = f"the mesh does not resolve the noise, so results depend on the mesh: {reason}"
            warnings.warn(message, ResolutionWarning, stacklevel=3)

    @property
    def _space(self) -> Space:
        """A `Space` with the matrices of the mesh where it lies at present."""
        if self._last_space is None or self._last_space.mesh_snapshot.has_moved():
            self._last_space = Space(self.V)
        return self._last_space

    def __call__(self, function: Any) -> fd.Function:
        """Apply the operator.

        Parameters
        ----------
        function : number, UFL expression or Function
            The argument `f`. It is interpolated into `V`.

        Returns
        -------
        Function
            `Q f`.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> Q = fg.Matern(V, 1.0, 2.0)
        >>> np.allclose(Q(16.0).dat.data_ro, 1.0)
        True
        """
        space = self._space
        load = space.mass(self.lumped) @ space.read("the argument", function)
        return space.function(self.root(space).covariance() @ load)

    def __add__(self, other: "Covariance") -> "Covariance":
        """The covariance of the sum of two independent fields. Python's `sum` takes a list of them.

        Parameters
        ----------
        other : covariance
            Of any kind, on the same function space.

        Returns
        -------
        covariance

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> Q = fg.Matern(V, 4.0, 2.0) + fg.WhiteNoise(V, 2.0)
        >>> np.allclose(Q(1.0).dat.data_ro, 1.0 + 4.0)
        True
        """
        checks.instance("what is added to a covariance", other, Covariance, "a covariance")
        if other.V != self.V:
            raise ValueError("covariances can be added only if they were made for the same function space")
        return CovarianceSum([*self.terms, *other.terms])

    def __radd__(self, other: Any) -> "Covariance":
        return self if isinstance(other, int) and other == 0 else self + other  # `sum` starts from 0

    @property
    def terms(self) -> list["Covariance"]:
        """The covariances of which this one is the sum."""
        return [self]

    def matrix(self) -> PETSc.Mat:
        """The covariance of a field's coefficients.

        Returns
        -------
        PETSc.Mat
            A matrix-free `C`. With the mass matrix `M`, the operator acts on coefficients as `C M`.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> fg.Matern(V, 1.0, 2.0).matrix().getSize()
        (9, 9)
        """
        return as_petsc(self.root(self._space).covariance(), self._space.comm)

    def square_root(self) -> PETSc.Mat:
        """A square root of the covariance of a field's coefficients.

        Returns
        -------
        PETSc.Mat
            A matrix-free `B` such that `B Bᵀ` is `matrix()`. It need not be square.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> fg.Modes(V, [1.0]).square_root().getSize()
        (9, 1)
        """
        root = self.root(self._space)
        colour = 1.0 if root.colour is None else root.colour
        return as_petsc(product(root.operator, colour), self._space.comm)


class CovarianceSum(Covariance):
    """`Q1 + Q2 + …`. Each term has its own source, and a rank holds its rows of these one after the other."""

    def __init__(self, terms: list[Covariance]) -> None:
        super().__init__(terms[0].V)
        self._terms = terms
        self.depends_on = set().union(*(term.depends_on for term in terms))

    @property
    def terms(self) -> list[Covariance]:
        return self._terms

    def root(self, space: Space) -> Root:
        roots = [term.root(space) for term in self.terms]
        operator = side_by_side([root.operator for root in roots])
        if all(root.colour is None for root in roots):
            return Root.of_normals(operator)
        return Root(
            operator,
            block_diagonal([root.source_covariance for root in roots]),
            block_diagonal([root.source_precision for root in roots]),
            space.fast(block_diagonal([root.colour or Scale(root.operator.shape[1]) for root in roots])),
        )

    def unresolved(self, space: Space, smoothed: bool) -> str | None:
        return next(filter(None, (term.unresolved(space, smoothed) for term in self.terms)), None)

    def __call__(self, function: Any) -> fd.Function:
        """Each term acts with its own mass matrix, which may be lumped."""
        return self._space.function(np.sum([coefficients(term(function)) for term in self.terms], axis=0))


class WhiteNoise(Covariance):
    """Noise that is uncorrelated in space: `Q = sigma² I`.

    Parameters
    ----------
    V : function space
        The space of the state.
    sigma : number, Constant or list of these, default 1
        The amplitude. On a vector or mixed space a list has an entry for each component, or for each part.
    lumped : bool, default False
        Lump the mass matrix.

    Notes
    -----
    The solution has a finite variance only in one dimension, and with diffusion in `A`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> Q = fg.WhiteNoise(V, 2.0)
    >>> np.allclose(Q(1.0).dat.data_ro, 4.0)
    True
    """

    def __init__(self, V: Any, sigma: Any = 1.0, *, lumped: bool = False) -> None:
        super().__init__(V, *_entries(sigma), lumped=lumped)
        self.sigma = sigma
        for entry in _entries(sigma):
            _non_negative("sigma", entry)

    def root(self, space: Space) -> Root:
        operator = product(_amplitude(space, self.sigma), space.inverse_mass(self.lumped))
        return _filtered_white_noise(space, operator, self.lumped)

    def unresolved(self, space: Space, smoothed: bool) -> str | None:
        if smoothed and space.mesh.topological_dimension == 1:
            return None
        return "white noise gives a finite variance only in one dimension, and with diffusion"


class Matern(Covariance):
    """The Matérn covariance, `Q = sigma² (kappa² − Δ)^(−alpha)`.

    Parameters
    ----------
    V : function space
        The space of the state.
    sigma : number, Constant or list of these
        The amplitude. On a vector or mixed space a list has an entry for each component, or for each part.
    kappa : number or Constant
        The inverse of the length scale. It is positive.
    alpha : number or Constant, default 2
        The power, which sets the smoothness. It is not negative.
    lumped : bool, default False
        Lump the mass matrix.
    tolerance : float, default 1e-6
        Unless `alpha` is an even integer, a rational approximation gives every eigenvalue of the discrete `Q`
        to this relative error.

    Notes
    -----
    `Δ` has natural boundary conditions. An expression of Constants may stand wherever a Constant may.

    DG, RT and their like have no `Δ`. There the white noise of `V` is smoothed in a continuous Lagrange
    space, and projected back into `V`. The field has the Matérn law in the limit of a fine mesh.

    Examples
    --------
    A constant function is an eigenfunction, with the eigenvalue `sigma² kappa^(−2 alpha)`:

    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> Q = fg.Matern(V, sigma=1.0, kappa=2.0)
    >>> np.allclose(Q(1.0).dat.data_ro, 1 / 16)
    True
    """

    def __init__(
        self, V: Any, sigma: Any, kappa: Any, alpha: Any = 2, *, lumped: bool = False, tolerance: float = 1e-6
    ) -> None:
        super().__init__(V, *_entries(sigma), kappa, alpha, lumped=lumped)
        self.sigma = sigma
        self.kappa = kappa
        self.alpha = alpha
        self.tolerance = checks.fraction("tolerance", tolerance, zero=False, one=False)
        for entry in _entries(sigma):
            _non_negative("sigma", entry)
        _non_negative("alpha", alpha)
        checks.positive("kappa", kappa)
        self._is_projected = not all(map(is_continuous, _parts_with_noise(V, sigma)))

    @classmethod
    def from_range(
        cls,
        V: Any,
        std: Any,
        range: Any,
        smoothness: Any = 1.0,
        *,
        lumped: bool = False,
        tolerance: float = 1e-6,
    ) -> "Matern":
        """The Matérn covariance of a field with a given standard deviation and range.

        In `d` dimensions, `kappa = √(8 smoothness) / range` and `alpha = smoothness + d/2`.

        Parameters
        ----------
        V : function space
            The space of the state.
        std : number, Constant or list of these
            The standard deviation far from the boundary. A list is as for `sigma`.
        range : number or Constant
            The distance at which the correlation has fallen to about 0.13.
        smoothness : number, default 1
            The Matérn smoothness `ν`. To estimate it, give `alpha` to `Matern` itself.
        lumped, tolerance
            As for `Matern`.

        Returns
        -------
        Matern

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> Q = fg.Matern.from_range(V, std=1.0, range=0.5, smoothness=2.0)
        >>> Q.kappa, Q.alpha
        (8.0, 2.5)
        """
        check_space(V)
        checks.positive("range", range)
        nu = checks.positive("smoothness", smoothness)
        if terminals(smoothness):
            raise TypeError("smoothness must be a plain number; to estimate it, give alpha to Matern itself")
        dimension = V.mesh().unique().topological_dimension
        alpha = nu + dimension / 2
        kappa = math.sqrt(8 * nu) / range
        scale = math.sqrt((4 * math.pi) ** (dimension / 2) * math.gamma(alpha) / math.gamma(nu)) * kappa**nu
        sigma = [entry * scale for entry in _entries(std)] if _is_list(std) else std * scale
        return cls(V, sigma, kappa, alpha, lumped=lumped, tolerance=tolerance)

    def root(self, space: Space) -> Root:
        if not self._is_projected:
            return _filtered_white_noise(space, self._smoothing(space), self.lumped)
        companion, to_loads = continuous_companion(space)
        projection = product(space.inverse_mass(self.lumped), to_loads)
        operator = product(projection, self._smoothing(companion), projection.T)
        return _filtered_white_noise(space, operator, self.lumped)

    def _smoothing(self, space: Space) -> Linear:
        """`sigma (kappa² − Δ)^(−alpha/2)`, from loads to coefficients. It makes a solve for each whole power,
        after the fractional one."""
        alpha = _non_negative("alpha", self.alpha)
        kappa = checks.positive("kappa", self.kappa)
        whole, fraction = divmod(alpha / 2, 1)
        operator = space.inverse_mass(self.lumped)
        if fraction > 0:
            operator = fractional_resolvent(space, kappa, fraction, self.lumped, self.tolerance)
        if whole:
            one_power = [resolvent(space, kappa**2, self.lumped), space.mass(self.lumped)]
            operator = product(*one_power * int(whole), operator)
        return product(_amplitude(space, self.sigma), operator)

    def unresolved(self, space: Space, smoothed: bool) -> str | None:
        alpha = _non_negative("alpha", self.alpha)
        kappa = checks.positive("kappa", self.kappa)
        spacing = space.geometry.cell_size / max(space.degree, 1)
        if kappa * spacing > 2:
            return f"its length scale 1/kappa = {1 / kappa:.3g} is below half the node spacing {spacing:.3g}"
        smoothing = 1 if smoothed else 0
        if alpha + smoothing <= space.mesh.topological_dimension / 2:
            return f"alpha = {alpha:g} is too small for a finite variance"
        return None


class Modes(Covariance):
    """A covariance of finite rank, `Q = Σ φⱼ ⊗ φⱼ`: the noise is `Σ φⱼ dWⱼ`.

    Parameters
    ----------
    V : function space
        The space of the state.
    modes : list of Functions or UFL expressions
        The `φⱼ`, which are interpolated into `V`. They carry their amplitudes, and need not be orthogonal.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> (xi,) = fd.SpatialCoordinate(V.mesh())
    >>> Q = fg.Modes(V, [1.0, xi])
    >>> Q.square_root().getSize()
    (9, 2)
    """

    def __init__(self, V: Any, modes: Sequence[Any]) -> None:
        self.modes = list(modes)
        if not self.modes:
            raise ValueError("modes must not be empty")
        super().__init__(V, *self.modes)

    def root(self, space: Space) -> Root:
        columns = [space.read(f"modes[{j}]", mode) for j, mode in enumerate(self.modes)]
        matrix = Sparse.from_rows(sp.csr_array(np.column_stack(columns)), None, space.comm)
        return Root.of_normals(matrix)


class SquareRoot(Covariance):
    """A covariance from your own square root: that of the coefficients is `sigma² B Bᵀ`.

    Parameters
    ----------
    V : function space
        The space of the state.
    B : PETSc.Mat or assembled Firedrake matrix
        It has the rows of `V`, distributed alike, and any number of columns. A matrix-free `B` needs `mult`
        and `multTranspose`.
    sigma : number or Constant, default 1
        The amplitude.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> B = fg.Modes(V, [1.0]).square_root()
    >>> Q = fg.SquareRoot(V, B, sigma=3.0)
    >>> np.allclose(Q(1.0).dat.data_ro, 9.0)
    True
    """

    def __init__(self, V: Any, B: PETSc.Mat, sigma: Any = 1.0) -> None:
        super().__init__(V, sigma)
        self.B = getattr(B, "petscmat", B)
        self.sigma = sigma
        checks.instance("B", self.B, PETSc.Mat, "a PETSc matrix")
        rows = self.B.getSize()[0]
        local_rows = self.B.getLocalSize()[0]
        if rows != V.dim() or V.comm.allreduce(local_rows != self._space.size):
            raise ValueError(f"B has {rows} rows; it needs the {V.dim()} of V, distributed alike")

    def root(self, space: Space) -> Root:
        matrix = from_petsc(self.B)
        sigma = _non_negative("sigma", self.sigma)
        return Root.of_normals(product(sigma, matrix))


def _filtered_white_noise(space: Space, operator: Linear, lumped: bool) -> Root:
    """The root of the field `operator @ load`, where `load` is the load vector of white noise."""
    if lumped:
        lumped_root = Diagonal(np.sqrt(space.node_weights))
        return Root.of_normals(product(operator, lumped_root), at_dofs=True)
    return Root(operator, space.mass(), space.inverse_mass(), mass_root(space), at_dofs=True)


def _amplitude(space: Space, sigma: Any) -> Linear | float:
    """The present value of `sigma`: a number, or for a list a diagonal matrix."""
    if not _is_list(sigma):
        return _non_negative("sigma", sigma)
    entries = _by_component(space.V, sigma)
    count = sum(part.value_size for part in space.V)
    if len(entries) != count:
        parts = f" in {len(space.V)} parts" if 1 < len(space.V) < count else ""
        raise ValueError(f"sigma has {len(entries)} entries, but the space has {count} components{parts}")
    values = np.array([_non_negative("sigma", entry) for entry in entries])
    scales = []
    for part in space.V:
        own, values = np.split(values, [part.value_size])
        if part.block_size != part.value_size and np.ptp(own) > 0:
            raise ValueError(
                f"the components of {part.ufl_element()} share coefficients, so they need the same sigma"
            )
        scales.append(np.tile(own[: part.block_size], owned_nodes(part)))
    return Diagonal(np.concatenate(scales))


def _parts_with_noise(V: Any, sigma: Any) -> list[Any]:
    """The parts of a mixed space for which `sigma` is not a plain 0."""
    part_of_component = [part for part in V for _ in range(part.value_size)]
    if not _is_list(sigma):
        return part_of_component
    pairs = zip(part_of_component, _by_component(V, sigma), strict=False)
    return [part for part, entry in pairs if terminals(entry) or float(entry)]


def _by_component(V: Any, sigma: Any) -> list[Any]:
    """The entries of a list. If it has one for each part of a mixed space, they are repeated."""
    entries = _entries(sigma)
    if len(V) == 1 or len(entries) != len(V):
        return entries
    return [entry for part, entry in zip(V, entries, strict=True) for _ in range(part.value_size)]


def _is_list(sigma: Any) -> bool:
    """Whether it has an entry for each component: a list, a tuple, an array or a UFL vector."""
    shape = getattr(sigma, "ufl_shape", getattr(sigma, "shape", ()))
    return isinstance(sigma, Sequence) or len(shape) == 1


def _entries(sigma: Any) -> list[Any]:
    return list(sigma) if _is_list(sigma) else [sigma]


def _non_negative(name: str, value: Any) -> float:
    number = checks.number(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, but is {number}")
    return number
