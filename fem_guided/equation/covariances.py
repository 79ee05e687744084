"""Covariance operators, for the noise `Q` and for a Gaussian `X₀`."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.petsc import PETSc

from ..algebra.linear import Diagonal, Linear, Scale, Sparse, Sum, as_petsc, product
from ..algebra.pointwise import terminals
from ..algebra.rational import inverse_power
from ..algebra.space import Space, check_space
from ..runtime import checks


class ResolutionWarning(UserWarning):
    """The mesh does not resolve the noise, so results will change when it is refined."""


@dataclass(frozen=True)
class Root:
    """A field with the covariance is `operator @ source`.

    The source is a vector of standard normals times `colour`, or the normals themselves. No parameter changes
    its law, so it is what samplers store and move.
    """

    operator: Linear
    source_covariance: Linear
    colour: Linear | None = None

    def covariance(self) -> Linear:
        return product(self.operator, self.source_covariance, self.operator.T)


class Covariance(ABC):
    """A covariance operator on `V`. Calling it applies it to a Function."""

    def __init__(self, V: Any, *settings: Any, lumped: bool = False) -> None:
        check_space(V)
        self.V, self.lumped, self.depends_on = V, lumped, terminals(*settings)

    @abstractmethod
    def root(self, space: Space) -> Root:
        """At the present values of the Constants."""

    def unresolved(self, space: Space, smoothed: bool) -> str | None:
        """Why the mesh does not resolve this noise, which `A` may smooth."""
        return None

    def warn_if_unresolved(self, space: Space, smoothed: bool) -> None:
        if reason := self.unresolved(space, smoothed):
            message = f"the mesh does not resolve the noise, so results depend on the mesh: {reason}"
            warnings.warn(message, ResolutionWarning, stacklevel=3)

    @cached_property
    def _space(self) -> Space:
        return Space(self.V)

    def __call__(self, function: Any) -> fd.Function:
        space = self._space
        load = space.mass(self.lumped) @ space.read("the argument", function)
        return space.function(self.root(space).covariance() @ load)

    def matrix(self) -> PETSc.Mat:
        """The covariance of the coefficients, matrix-free."""
        return as_petsc(self.root(self._space).covariance(), self._space.comm)

    def square_root(self) -> PETSc.Mat:
        """A matrix-free `B` such that `B Bᵀ` is `matrix()`. It need not be square."""
        root = self.root(self._space)
        return as_petsc(product(root.operator, root.colour or 1.0), self._space.comm)


def _white(space: Space, operator: Linear, sigma: Any, lumped: bool) -> Root:
    """The root of `sigma * operator`, which acts on the load vector of white noise."""
    if not isinstance(sigma, Sequence):
        operator = product(_non_negative(sigma), operator)
    elif len(sigma) != len(space.components):
        raise ValueError(
            f"sigma has {len(sigma)} entries, but the space has {len(space.components)} components"
        )
    else:
        scales = np.empty(space.size)
        for component, value in zip(space.components, sigma, strict=True):
            scales[component.rows] = _non_negative(value)
        operator = product(Diagonal(scales), operator)
    if lumped:
        return Root(product(operator, Diagonal(np.sqrt(space.node_weights))), Scale(space.size))
    return Root(operator, space.mass(), space.mass_root)


def _entries(sigma: Any) -> list[Any]:
    return list(sigma) if isinstance(sigma, Sequence) else [sigma]


def _non_negative(sigma: Any) -> float:
    if (value := checks.number("sigma", sigma)) < 0:
        raise ValueError(f"sigma must not be negative, but is {value}")
    return value


class WhiteNoise(Covariance):
    """`Q = sigma² I`. On a vector or mixed space `sigma` may be a list, with an entry for each component."""

    def __init__(self, V: Any, sigma: Any = 1.0, *, lumped: bool = False) -> None:
        super().__init__(V, *_entries(sigma), lumped=lumped)
        self.sigma = sigma
        for entry in _entries(sigma):
            _non_negative(entry)

    def root(self, space: Space) -> Root:
        return _white(space, space.inverse_mass(self.lumped), self.sigma, self.lumped)

    def unresolved(self, space: Space, smoothed: bool) -> str | None:
        if smoothed and space.mesh.topological_dimension == 1:
            return None
        return "white noise gives a finite variance only in one dimension, and with diffusion"


class Matern(Covariance):
    """`Q = sigma² (kappa² − Δ)^(−alpha)`, with natural boundary conditions.

    The three may be numbers, Constants or expressions of Constants; `sigma` may be a list, with an entry for
    each component. Unless `alpha` is an even integer, a rational approximation gives every eigenvalue of the
    discrete `Q` to the relative error `tolerance`. `lumped` lumps the mass matrix.
    """

    def __init__(
        self, V: Any, sigma: Any, kappa: Any, alpha: Any = 2, *, lumped: bool = False, tolerance: float = 1e-6
    ) -> None:
        super().__init__(V, *_entries(sigma), kappa, alpha, lumped=lumped)
        self.sigma, self.kappa, self.alpha = sigma, kappa, alpha
        self.tolerance = checks.fraction("tolerance", tolerance, zero=False, one=False)
        for entry in _entries(sigma):
            _non_negative(entry)
        self._shape()
        if not all(part.ufl_element().sobolev_space <= ufl.H1 for part in V):
            raise ValueError("Matern needs a continuous space, such as CG")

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
        """The field whose standard deviation, far from the boundary, is `std`, and whose correlation has
        fallen to about 0.13 at the distance `range`: `kappa = √(8 smoothness) / range`,
        `alpha = smoothness + d/2`."""
        check_space(V)
        checks.positive("range", range)
        nu, half = checks.positive("smoothness", smoothness), V.mesh().unique().topological_dimension / 2
        if terminals(smoothness):
            raise TypeError("smoothness must be a plain number; to estimate it, give alpha to Matern itself")
        kappa = math.sqrt(8 * nu) / range
        scale = math.sqrt((4 * math.pi) ** half * math.gamma(nu + half) / math.gamma(nu)) * kappa**nu
        sigma = [entry * scale for entry in std] if isinstance(std, Sequence) else std * scale
        return cls(V, sigma, kappa, nu + half, lumped=lumped, tolerance=tolerance)

    def _shape(self) -> tuple[float, float]:
        if (alpha := checks.number("alpha", self.alpha)) < 0:
            raise ValueError(f"alpha must not be negative, but is {alpha}")
        return checks.positive("kappa", self.kappa), alpha

    def root(self, space: Space) -> Root:
        kappa, alpha = self._shape()
        mass, operator = space.mass(self.lumped), space.inverse_mass(self.lumped)

        def resolvent(shift: float) -> Linear:
            return space.inverse(space.laplacian.plus(shift, space.assembled(mass)))

        whole, fraction = divmod(alpha / 2, 1)
        if fraction > 0:
            width = space.laplacian_bound(self.lumped) / kappa**2
            top = 1 + 2.0 ** math.ceil(math.log2(max(width, 1e-4)))
            constant, weights, shifts = inverse_power(fraction, top, self.tolerance / 2.01)
            terms = [
                product(w * kappa**2, resolvent(kappa**2 * (1 + s)))
                for w, s in zip(weights, shifts, strict=True)
            ]
            operator = product(kappa ** (-2 * fraction), Sum([product(constant, operator), *terms]))
        if whole:
            operator = product(*[resolvent(kappa**2), mass] * int(whole), operator)
        return _white(space, operator, self.sigma, self.lumped)

    def unresolved(self, space: Space, smoothed: bool) -> str | None:
        (kappa, alpha), spacing = self._shape(), space.geometry.cell_size / max(space.degree, 1)
        if kappa * spacing > 2:
            return f"its length scale 1/kappa = {1 / kappa:.3g} is below half the node spacing {spacing:.3g}"
        if alpha + smoothed <= space.mesh.topological_dimension / 2:
            return f"alpha = {alpha:g} is too small for a finite variance"
        return None


class Modes(Covariance):
    """`Q = Σ φⱼ ⊗ φⱼ`: the noise is `Σ φⱼ dWⱼ`, for a list of Functions or expressions `φⱼ`."""

    def __init__(self, V: Any, modes: Sequence[Any]) -> None:
        self.modes = list(modes)
        if not self.modes:
            raise ValueError("modes must not be empty")
        super().__init__(V, *self.modes)

    def root(self, space: Space) -> Root:
        columns = np.column_stack([space.read(f"modes[{j}]", mode) for j, mode in enumerate(self.modes)])
        matrix = Sparse.from_rows(sp.csr_array(columns), None, space.comm)
        return Root(matrix, Scale(matrix.shape[1]))


class SquareRoot(Covariance):
    """The covariance `B Bᵀ` of the coefficients, for a PETSc matrix `B` with the rows of `V` and any columns.

    A matrix-free `B` needs `mult` and `multTranspose`. `sigma`, a number or Constant, multiplies it.
    """

    def __init__(self, V: Any, B: PETSc.Mat, sigma: Any = 1.0) -> None:
        super().__init__(V, sigma)
        self.B, self.sigma = getattr(B, "petscmat", B), sigma
        checks.instance("B", self.B, PETSc.Mat, "a PETSc matrix")
        if self.B.getSize()[0] != V.dim() or V.comm.allreduce(self.B.getLocalSize()[0] != self._space.size):
            raise ValueError(
                f"B has {self.B.getSize()[0]} rows; it needs the {V.dim()} of V, distributed alike"
            )

    def root(self, space: Space) -> Root:
        matrix = Sparse(self.B) if self.B.getType() in ("seqaij", "mpiaij") else _MatrixFree(self.B)
        return Root(product(_non_negative(self.sigma), matrix), Scale(matrix.shape[1]))


class _MatrixFree(Linear):
    def __init__(self, matrix: PETSc.Mat, transpose: bool = False) -> None:
        self.matrix, self.transpose = matrix, transpose
        self.vectors = matrix.createVecs()[:: -1 if transpose else 1]
        self.shape = (self.vectors[1].getLocalSize(), self.vectors[0].getLocalSize())

    def apply(self, block: np.ndarray) -> np.ndarray:
        (x, y), result = self.vectors, np.empty((self.shape[0], block.shape[1]))
        for column in range(block.shape[1]):
            x.array[:] = block[:, column]
            (self.matrix.multTranspose if self.transpose else self.matrix.mult)(x, y)
            result[:, column] = y.array_r
        return result

    def transposed(self) -> Linear:
        return _MatrixFree(self.matrix, not self.transpose)
