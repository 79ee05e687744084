"""The memory of a model's mesh, operators and factorisations on one rank, in bytes.

The figures for a cell, an entry and a point are fits to measured runs.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..linalg.compiled import Compiled
from ..linalg.inverses import plan
from ..linalg.linear import Linear, Product, Solve, Sum
from .stepper import Stepper

_CELL = {1: 300, 2: 700, 3: 1200}  # by the dimension
_MATRIX_ENTRY = 130  # of A, for all the matrices of its pattern and their compiled copies
_POINT = 20  # for each number at a quadrature point
_FACTOR_ENTRY = 9.5
_WHILE_FACTORISING = 45  # for an entry of one factor
_TILES = 9  # of 8 states, in the kernels' working memory
_SPLIT = 1.15  # for the halos, the partitioning and PETSc's parallel matrices
_SMALL = 5000  # dofs, below which the factorisations do not count


class Footprint(NamedTuple):
    made: float  # what the stepper holds already
    factors: float
    while_factorising: float  # more, for a moment
    slopes: int  # the numbers that make up a Jacobian of F


def footprint(stepper: Stepper, dt: float) -> Footprint:
    space = stepper.space
    operators = stepper.operators
    part = operators.part
    cells = len(space.geometry.cells) * _CELL[space.mesh.topological_dimension]
    slopes = sum(term.slope_size() for term in stepper.terms) if stepper.has_compiled_drift else space.size
    made: float = cells + _MATRIX_ENTRY * part.stiffness.entries + _POINT * slopes + 64 * _TILES * space.size
    if space.comm.size > 1:
        made *= _SPLIT
    if space.V.dim() < _SMALL:
        return Footprint(made, 0, 0, slopes)
    solves = list(dict.fromkeys(_solves(operators.root.operator)))
    if operators.rate is None:
        implicit = space.matrices.as_sparse(operators.mass).plus(-part.theta * dt, part.stiffness)
        solves.append(space.matrices.inverse(implicit))
    entries = [plan(solve).entries / space.comm.size for solve in solves]
    return Footprint(made, _FACTOR_ENTRY * sum(entries), _WHILE_FACTORISING * max(entries, default=0), slopes)


def _solves(operator: Linear) -> Iterator[Solve]:
    match operator:
        case Solve():
            yield operator
        case Compiled():
            yield from _solves(operator.source)
        case Product():
            for factor in operator.factors:
                yield from _solves(factor)
        case Sum():
            for term in operator.terms:
                yield from _solves(term)
