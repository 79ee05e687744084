"""The factors of a covariance's square root: a root of the mass matrix, and powers of `kappa² − Δ`."""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from scipy.interpolate import AAA

from ..linalg.linear import Linear, Solve, Sparse, Sum, product
from ..runtime.parallel import everywhere
from .fields import continuous_space, scalar_parts
from .space import Space

_LEAST_FOR_A_THIN_ROOT = 5000  # dofs; below this a seed keeps giving the same noise
_T = TypeVar("_T")


def _kept_with_space(make: Callable[..., _T]) -> Callable[..., _T]:
    """Like `functools.cache`, but a result lives only as long as the space that is the first argument."""

    @wraps(make)
    def kept(space: Space, *arguments: Any) -> _T:
        if (make, arguments) not in space.derived:
            space.derived[make, arguments] = make(space, *arguments)
        return space.derived[make, arguments]

    return kept


@_kept_with_space
def mass_root(space: Space) -> Linear:
    """A matrix `R` with `R Rᵀ` the consistent mass matrix, and at most a column for each quadrature point."""
    if space.V.dim() >= _LEAST_FOR_A_THIN_ROOT and space.degree == 1 and space.is_nodal:
        thin = _thin_mass_root(space)
        if thin is not None:
            return thin
    extra_degree = 0 if space.mesh.ufl_cell().is_simplex else 1
    degree = max(space.degree, *(part.ufl_element().embedded_superdegree for part in space.V))
    rule = space.quadrature(2 * degree + extra_degree)
    return space.fast(rule.sampling(scalar_parts(space.u), weight_power=0.5).T)


def _thin_mass_root(space: Space) -> Linear | None:
    """A root with a column for each cell and each node, or None if the space has no such root.

    It takes half as many normals in 2D, and a third as many in 3D. It exists because for linear elements on a
    simplex, the cell's mass matrix is a multiple of `I + 1 1ᵀ`.
    """
    if not space.mesh.is_piecewise_linear_simplex_domain():
        return None
    d = space.mesh.topological_dimension
    cells = space.quadrature(1).sampling(scalar_parts(space.u), weight_power=0.5).rows()
    nodes = space.matrices.selection(np.arange(space.size), np.sqrt(abs(space.node_weights) / (d + 2))).rows()
    root = space.fast(
        space.matrices.point_matrix(sp.vstack([np.sqrt((d + 1) / (d + 2)) * cells, nodes], format="csr")).T
    )
    probe = 2 + np.cos((space.first_row + np.arange(space.size)) ** 2.0)
    is_root = np.allclose(root @ (root.T @ probe), space.mass() @ probe, rtol=1e-11, atol=0)
    return root if everywhere(space.comm, is_root) else None


@_kept_with_space
def continuous_companion(space: Space) -> tuple[Space, Sparse]:
    """A space like this one on which `Δ` is defined, and the matrix from its fields to this one's loads."""
    companion = Space(continuous_space(space.V), space.solver_parameters, space.compiled)
    return companion, space.matrices.assemble(fd.inner(companion.u, space.v) * fd.dx)


@_kept_with_space
def laplacian(space: Space) -> Sparse:
    """The stiffness matrix of `−Δ`, with natural boundary conditions."""
    return space.matrices.assemble(fd.inner(fd.grad(space.u), fd.grad(space.v)) * fd.dx)


def resolvent(space: Space, shift: float, lumped: bool) -> Solve:
    """`(shift − Δ)⁻¹`, from loads to coefficients. The space keeps the last one, with its factorisation."""
    settings, solve = space.derived.get(resolvent, (None, None))
    if settings != (shift, lumped):
        matrix = laplacian(space).plus(shift, space.matrices.as_sparse(space.mass(lumped)))
        solve = space.matrices.inverse(matrix)
        space.derived[resolvent] = (shift, lumped), solve
    return solve


def fractional_resolvent(space: Space, kappa: float, power: float, lumped: bool, tolerance: float) -> Linear:
    """`(kappa² − Δ)^(−power)`, from loads to coefficients, as a sum of resolvents."""
    # The spectrum of 1 − Δ / kappa² lies in [1, top]. Rounding up lets nearby kappas share their poles.
    width = _laplacian_bound(space, lumped) / kappa**2
    top = 1 + 2.0 ** math.ceil(math.log2(max(width, 1e-4)))
    # A covariance is the square of the root, which doubles the relative error.
    constant, weights, shifts = inverse_power(power, top, tolerance / 2.01)
    terms = [product(constant, space.inverse_mass(lumped))]
    for weight, shift in zip(weights, shifts, strict=True):
        terms.append(product(weight * kappa**2, resolvent(space, kappa**2 * (1 + shift), lumped)))
    return product(kappa ** (-2 * power), Sum(terms))


@_kept_with_space
def _laplacian_bound(space: Space, lumped: bool) -> float:
    """Twice the power method's estimate of the largest eigenvalue of the discrete `−Δ`."""
    operator = space.fast(product(space.inverse_mass(lumped), laplacian(space)))
    x = np.cos((space.first_row + np.arange(space.size)) ** 2.0)[:, None]
    for _ in range(30):
        x = operator @ (x / np.sqrt(space.inner(x, x)))
    return 2 * np.sqrt(space.inner(x, x).item())


@lru_cache(maxsize=256)
def inverse_power(power: float, top: float, tolerance: float) -> tuple[float, np.ndarray, np.ndarray]:
    """`c`, `weights` and positive `shifts` with `x^(−power) ≈ c + Σ weights / (x + shifts)` on [1, top].

    The relative error is at most `tolerance`, checked at 2,000 points; `0 < power < 1`. The AAA algorithm
    places the poles, and least squares in the relative error finds the weights.
    """
    x = np.geomspace(1, top, 2000)
    for poles in range(1, 60):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # it is stopped before it converges
            # In 1/x the function is largest where the points are dense, which AAA resolves best.
            found = AAA(1 / x[::4], x[::4] ** -power, rtol=0, max_terms=poles + 1, clean_up=False).poles()
        negative_real = (found.real < 0) & (abs(found.imag) <= 1e-8 * abs(found))
        shifts = -1 / found.real[negative_real]
        basis = np.column_stack([np.ones_like(x), 1 / (x[:, None] + shifts)]) * x[:, None] ** power
        scale = basis.max(axis=0)
        weights = np.linalg.lstsq(basis / scale, np.ones_like(x))[0] / scale
        if abs(basis @ weights - 1).max() <= tolerance:
            return weights[0], weights[1:], shifts
    raise ValueError(f"no rational approximation reaches tolerance={tolerance:g} on this mesh; raise it")
