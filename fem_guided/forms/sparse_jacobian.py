"""The Jacobian of a term as a sparse matrix, for a solver to factorise."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from ..fem.space import Space
from ..linalg.compiled import Circulant, Compiled
from ..linalg.linear import Diagonal, Linear, Product, Scale, Sparse
from .sum_term import SumTerm
from .terms import KernelTerm, PointTerm, Term


def sparse_jacobian(space: Space, term: Term, t: float, states: np.ndarray) -> Sparse | None:
    """The mean over the columns of a block. What makes a Jacobian dense is left out: kernels, and the
    derivatives of integrals of the state. It is None if nothing is left."""
    if isinstance(term, KernelTerm):
        return None
    if isinstance(term, PointTerm):
        return _of_points(space, term, term.slope(t, states) / states.shape[1])
    if isinstance(term, SumTerm) and not term.integrals:
        parts = [sparse_jacobian(space, part, t, states) for part in term.parts]
        found = [part for part in parts if part is not None]
        inner = reduce(lambda first, second: first.plus(1.0, second), found) if found else None
    else:
        inner = term.assembled_jacobian(t, states)
    return None if inner is None else _product(space, [term.output, inner])


def _of_points(space: Space, term: PointTerm, slope: np.ndarray) -> Sparse | None:
    inputs, outputs, points = len(term.function.inputs), term.function.outputs, term.points
    if not inputs:
        return None
    if term.assembly is not None:
        return space.matrices.from_rows(term.assembly.matrix(slope))
    sizes = np.array(space.comm.allgather(inputs * points))
    read, written, point = np.indices((inputs, outputs, points)).reshape(3, -1)
    columns = sizes[: space.comm.rank].sum() + read * points + point
    slopes = sp.csr_array((slope, (written * points + point, columns)), (outputs * points, sizes.sum()))
    return _product(space, [term.output, Sparse.from_rows(slopes, inputs * points, space.comm), term.gather])


def _product(space: Space, factors: list[Linear]) -> Sparse | None:
    """None if a factor has no sparse matrix."""
    matrices = []
    for factor in factors:
        factor = factor.source if isinstance(factor, Compiled) else factor
        if isinstance(factor, Scale) and factor.factor == 1:
            continue
        matrix = _matrix(space, factor)
        if matrix is None:
            return None
        matrices.append(matrix)
    return reduce(lambda left, right: Sparse(left.matrix.matMult(right.matrix)), matrices)


def _matrix(space: Space, operator: Linear) -> Sparse | None:
    match operator:
        case Sparse():
            return operator
        case Diagonal() if operator.shape[0] == space.size:
            return space.matrices.as_sparse(operator)
        case Scale() if operator.shape[0] == space.size:
            return space.matrices.as_sparse(Diagonal(np.full(space.size, operator.factor)))
        case Circulant():
            ring, taps = operator.ring, np.flatnonzero(operator.weights)
            columns = ring[(np.arange(len(ring))[:, None] + taps) % len(ring)].ravel()
            entries = np.tile(operator.weights[taps], len(ring))
            return space.matrices.from_rows(
                sp.csr_array((entries, (np.repeat(ring, len(taps)), columns)), operator.shape)
            )
        case Product():
            return _product(space, operator.factors)
    return None
