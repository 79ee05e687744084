"""Linear functionals as rows of a matrix, with the columns that this rank owns.

A point value and an average are both a weighted sum of values inside cells, which is called a rule here.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..linalg.linear import Sparse
from ..runtime.parallel import total
from .cut_cells import AveragingWindow, cut_rule, window_rule
from .fields import coefficients
from .geometry import basis_values
from .location import Located, locate, nearest_cells
from .space import Space

_POINTS_AT_ONCE = 2**15  # Larger sets are taken in groups, to bound the memory.


@dataclass(frozen=True)
class WeightedPoints:
    """This rank's part of the functional `x ↦ Σ weights[i] x(points[i])`."""

    cells: np.ndarray  # the cell of each point
    points: np.ndarray  # in the reference cell
    weights: np.ndarray


def point_rules(space: Space, points: np.ndarray, tolerance: float) -> list[WeightedPoints]:
    """A rule for the value at each point. It is empty but on the rank whose cell is nearest."""
    ranks, cells, reference = nearest_cells(space, points, tolerance)
    rules = []
    for sensor, rank in enumerate(ranks):
        if rank < 0:
            raise _outside(sensor, points[sensor])
        count = 1 if rank == space.comm.rank else 0
        own = slice(sensor, sensor + count)
        rules.append(WeightedPoints(cells[own], reference[own], np.ones(count)))
    return rules


def average_rules(
    space: Space, centres: np.ndarray, half_widths: np.ndarray, disc: bool
) -> Iterator[WeightedPoints]:
    """A rule for the average over each box, or over the disc or the ball inscribed in it.

    They come one at a time, since in 3D each has many points.
    """
    geometry = space.geometry
    too_wide = (geometry.periods > 0) & (2 * half_widths > geometry.periods * (1 + 1e-12))
    if too_wide.any():
        raise ValueError(f"a window is wider than the mesh's period, {geometry.periods.tolist()}")
    if disc and geometry.is_surface:
        windows = _caps(space, centres, half_widths)
    else:
        windows = [AveragingWindow(*pair, disc) for pair in zip(centres, half_widths, strict=True)]

    # A window that crosses a periodic seam meets the mesh in its images too.
    shifts_by_axis = [(-period, 0, period) if period else (0,) for period in geometry.periods]
    shifts = list(itertools.product(*shifts_by_axis))
    for sensor, window in enumerate(windows):
        pieces = [_integral_rule(space, replace(window, centre=window.centre + shift)) for shift in shifts]
        cells = np.concatenate([piece.cells for piece in pieces])
        points = np.concatenate([piece.points for piece in pieces])
        weights = np.concatenate([piece.weights for piece in pieces])
        covered = space.comm.allreduce(weights.sum())
        if covered < 1e-12:
            raise _outside(sensor, centres[sensor])
        yield WeightedPoints(cells, points, weights / covered)


def _caps(space: Space, centres: np.ndarray, radii: np.ndarray) -> list[AveragingWindow]:
    """Balls around the nearest places on a surface. On a sphere the radii are measured along it."""
    geometry = space.geometry
    feet = np.zeros_like(centres)
    for sensor, rule in enumerate(point_rules(space, centres, tolerance=1e-6)):
        if len(rule.cells):
            feet[sensor] = geometry.positions(rule.cells, rule.points[None])[0, 0]
    sphere = geometry.sphere
    if sphere is None:
        return [
            AveragingWindow(*pair, is_round=True) for pair in zip(total(space.comm, feet), radii, strict=True)
        ]
    pairs = zip(sphere.projected(centres), sphere.chords(radii), strict=True)
    return [AveragingWindow(*pair, is_round=True, radial=True) for pair in pairs]


def _integral_rule(space: Space, window: AveragingWindow) -> WeightedPoints:
    """A rule for the integral over a window, times a factor that takes the unit of length out of it."""
    geometry = space.geometry
    degree = space.nodal.degree
    straight = geometry.cells.shape[1] == len(geometry.corners)
    if straight and geometry.dimension <= 2 and not geometry.is_surface:
        rule = window_rule(geometry, window.centre, window.half_widths, window.is_round, degree)
        points = geometry.pulled_back(rule.cells, rule.points) if len(rule.cells) else rule.points
        return WeightedPoints(rule.cells, points, rule.weights)
    cells, points, weights = cut_rule(geometry, window, degree)
    length = min(geometry.cell_size, window.half_widths.min())
    return WeightedPoints(cells, points, weights / length**space.mesh.topological_dimension)


def rule_rows(space: Space, component: int | None, rules: Iterable[WeightedPoints]) -> Any:
    """A row for each rule, applied to one component."""
    if space.has_components:
        return _transposed_rows(space, component, rules).rows().T
    _check_contained_in_nodal(space)
    assert isinstance(space.to_nodal, Sparse)
    nodal = _transposed_rows(space.nodal, component, rules)
    return Sparse(space.to_nodal.matrix.transposeMatMult(nodal.matrix)).rows().T


def _check_contained_in_nodal(space: Space) -> None:
    """Refuses fields that are not polynomials, as under a Piola map on a cell that is not affine."""
    x = np.cos((space.first_row + np.arange(space.size)) ** 2.0)
    field = space.function(x)
    if fd.norm(field - space.nodal.function(space.to_nodal @ x)) > 1e-8 * fd.norm(field):
        raise ValueError(
            f"on this mesh, values of {space.V.ufl_element()} cannot be read exactly; "
            "use weighted_integrals or subdomain_averages"
        )


def _transposed_rows(space: Space, component: int | None, rules: Iterable[WeightedPoints]) -> Sparse:
    index = space.component(component)
    own = space.components[index]
    rows_of_cell = space.rows_of_cells(index)
    columns = []
    for rule in rules:
        entries = rule.weights[:, None] * basis_values(own.space, rule.points) if len(rule.cells) else []
        rows, position = np.unique(rows_of_cell[rule.cells].ravel(), return_inverse=True)
        columns.append((rows, np.bincount(position, np.ravel(entries))))

    # The transpose is assembled, so that PETSc sends each entry to the rank that owns its node.
    size = ((space.size, None), (None, len(columns)))
    transpose = PETSc.Mat().createAIJ(size, comm=space.comm).setUp()
    for sensor, (rows, values) in enumerate(columns):
        if len(rows):
            transpose.setValues(rows, [sensor], values, addv=True)
    transpose.assemble()
    return Sparse(transpose)


def nodal_interpolation(source: Space, target: Space) -> Sparse | None:
    """The matrix that reads a field at the nodes of a space on another mesh, if they all lie on its own."""
    comm = source.comm
    size = ((target.size, None), (source.size, None))
    matrix = PETSc.Mat().createAIJ(size, comm=comm).setUp()
    for index, (own, other) in enumerate(zip(source.components, target.components, strict=True)):
        nodes = target.nodes(index)
        rows_of_cells = source.rows_of_cells(index)
        for group in np.array_split(np.arange(len(nodes)), comm.allreduce(len(nodes)) // _POINTS_AT_ONCE + 1):
            points = np.concatenate(comm.allgather(nodes[group]))
            rows = np.concatenate(comm.allgather(target.first_row + other.rows[group])).astype(PETSc.IntType)
            ranks, cells, reference = nearest_cells(source, points, tolerance=1e-6)
            if (ranks < 0).any():
                return None
            here = ranks == comm.rank
            if here.any():
                values = basis_values(own.space, reference[here]).copy()
                matrix.setValuesRCV(rows[here, None], rows_of_cells[cells[here]], values)
    matrix.assemble()
    return Sparse(matrix)


def form_rows(space: Space, forms: Sequence[Any]) -> Any:
    """A row for each linear form."""
    rows = [sp.csr_array(coefficients(fd.assemble(form))[None]) for form in forms]
    finite = all(np.isfinite(row.data).all() for row in rows)
    if space.comm.allreduce(not finite):
        raise ValueError("a sensor's weight function is not finite")
    return sp.vstack(rows) if rows else sp.csr_array((0, space.size))


def _outside(sensor: int, where: np.ndarray) -> ValueError:
    return ValueError(f"sensor {sensor}, at {tuple(where.tolist())}, is outside the mesh")


def point_rows(
    space: Space, points: np.ndarray, components: np.ndarray, tolerance: float, on_sphere: bool = False
) -> sp.csr_array:
    """A row for a component at each point, with the columns that this rank owns."""
    located = locate(space, points, tolerance, on_sphere)
    if (located.ranks < 0).any():
        sensor = int(located.ranks.argmin())
        raise _outside(sensor, points[sensor])
    return located_rows(space, located, components)


def located_rows(space: Space, located: Located, components: np.ndarray) -> sp.csr_array:
    """Like `point_rows`, for points that have all been found."""
    if space.has_components:
        return _nodal_rows(space, located, components)
    _check_contained_in_nodal(space)
    assert isinstance(space.to_nodal, Sparse)
    nodal = Sparse.from_rows(_nodal_rows(space.nodal, located, components).T, None, space.comm)
    return sp.csr_array(Sparse(space.to_nodal.matrix.transposeMatMult(nodal.matrix)).rows().T)


def _nodal_rows(space: Space, located: Located, components: np.ndarray) -> sp.csr_array:
    comm = space.comm
    pieces = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))]
    for index in np.flatnonzero(np.bincount(components)).tolist():
        own = space.components[index]
        rows_of_cells = space.rows_of_cells(index)
        here = np.flatnonzero((components == index) & (located.ranks == comm.rank)).astype(np.int32)
        for first in range(0, len(here), _POINTS_AT_ONCE):
            some = here[first : first + _POINTS_AT_ONCE]
            weights = basis_values(own.space, located.reference[some])
            pieces.append(
                (some.repeat(weights.shape[1]), rows_of_cells[located.cells[some]].ravel(), weights.ravel())
            )
    entries = [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
    del pieces
    if comm.size > 1:  # each entry goes to the rank that owns its node
        owners = np.searchsorted(comm.allgather(space.first_row), entries[1], "right") - 1
        masks = [owners == rank for rank in range(comm.size)]
        entries = [np.concatenate(comm.alltoall([part[mask] for mask in masks])) for part in entries]
    sensors, nodes, values = entries
    return sp.csr_array((values, (sensors, nodes - space.first_row)), (len(components), space.size))
