"""The inverse of a well-conditioned, positive definite matrix, as a fixed polynomial in it.

It is Chebyshev's iteration with Jacobi's scaling and a fixed number of steps. So it is linear and symmetric,
needs no inner products, and stores nothing beside the matrix.
"""

import math

import numpy as np
from firedrake.petsc import PETSc

from ..runtime.compiler import padded
from ..runtime.parallel import everywhere
from .halo import LocalRows
from .linear import Sparse
from .node import Node, external_node, sparse_node

_ERROR = 1e-13
_LANCZOS_STEPS = 30
_MARGIN = 1.05  # on the ends of the spectrum, which Lanczos approaches from within


def spectrum(matrix: Sparse) -> tuple[float, float] | None:
    """Bounds on the eigenvalues of a symmetric matrix over its diagonal. None unless they are positive."""
    if not everywhere(matrix.comm, np.all(matrix.matrix.getDiagonal().array > 0)):
        return None
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix.matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-30, max_it=_LANCZOS_STEPS)
    ksp.setComputeSingularValues(True)
    solution, load = matrix.matrix.createVecs()
    load.array[:] = np.cos(np.arange(*load.getOwnershipRange()) ** 2.0) * np.sqrt(
        matrix.matrix.getDiagonal().array
    )
    ksp.solve(load, solution)
    reason = ksp.getConvergedReason()
    largest, smallest = ksp.computeExtremeSingularValues()
    ksp.destroy()
    is_definite = reason > 0 or reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    return (smallest / _MARGIN, largest * _MARGIN) if is_definite and smallest > 0 else None


def degree_for(bounds: tuple[float, float]) -> int:
    root = math.sqrt(bounds[1] / bounds[0])
    return math.ceil(math.log(2 / _ERROR) / math.log((root + 1) / (root - 1)))


def polynomial_node(local: LocalRows, bounds: tuple[float, float]) -> Node:
    smallest, largest = bounds
    radius = (largest - smallest) / (largest + smallest)
    weights = [2.0]
    for _ in range(degree_for(bounds) - 1):
        weights.append(1 / (1 - radius**2 * weights[-1] / 4))
    size, extended = local.rows.shape
    parts = [sparse_node(local.rows)]
    if local.halo is not None:
        parts.append(external_node(local.halo.shape, local.halo.apply_into))
    return Node(
        "polynomial",
        (size, size),
        parts=parts,
        work=2 * padded(extended),
        shift=len(weights) - 1,
        values=2 / (smallest + largest) / local.rows.diagonal(),
        weights=weights[1:],
    )
