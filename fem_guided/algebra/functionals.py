"""Linear functionals as rows of a matrix, with the columns that this rank owns.

A point value and an average are both a weighted sum of values inside cells, which is a `Rule`.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from .geometry import basis_values, cell_nodes
from .linear import Sparse
from .regions import window_rule
from .space import Space, coefficients
from .surfaces import locate_on_surface


@dataclass(frozen=True)
class Rule:
    """This rank's part of the functional `x ↦ Σ weights[i] x(points[i])`."""

    cells: np.ndarray  # the cell of each point
    points: np.ndarray  # in the reference cell
    weights: np.ndarray


def point_rules(space: Space, points: np.ndarray, tolerance: float) -> list[Rule]:
    """A rule for the value at each point. It is empty but on the rank whose cell is nearest."""
    if space.mesh.topological_dimension < space.mesh.geometric_dimension:
        cells, reference, distance = locate_on_surface(space.geometry, points, tolerance)
    else:
        cells, reference, distance = space.mesh.locate_cells_ref_coords_and_dists(points)
        distance = np.where((cells >= 0) & (distance <= tolerance), distance, np.inf)
    distances = np.array(space.comm.allgather(distance))  # (rank, point)
    rules = []
    for sensor, by_rank in enumerate(distances.T):
        if np.isinf(by_rank).all():
            raise _outside(sensor, points[sensor])
        count = 1 if by_rank.argmin() == space.comm.rank else 0
        own = slice(sensor, sensor + count)
        rules.append(Rule(cells[own], reference[own], np.ones(count)))
    return rules


def average_rules(space: Space, centres: np.ndarray, half_widths: np.ndarray, disc: bool) -> list[Rule]:
    """A rule for the average over each box, or over the disc inscribed in it."""
    geometry = space.geometry
    straight = np.max(space.mesh.coordinates.ufl_element().degree()) == 1
    flat = space.mesh.topological_dimension == geometry.dimension
    if not (straight and flat and geometry.dimension <= 2):
        raise ValueError(
            "exact averages need a flat 1D or 2D mesh with straight edges; use weighted_integrals"
        )
    too_wide = (geometry.periods > 0) & (2 * half_widths > geometry.periods * (1 + 1e-12))
    if too_wide.any():
        raise ValueError(f"a window is wider than the mesh's period, {geometry.periods.tolist()}")

    # A window that crosses a periodic seam meets the mesh in its images too.
    shifts_by_axis = [(-period, 0, period) if period else (0,) for period in geometry.periods]
    shifts = list(itertools.product(*shifts_by_axis))
    degree = space.nodal.degree
    rules = []
    for sensor, (centre, half_width) in enumerate(zip(centres, half_widths, strict=True)):
        pieces = [window_rule(geometry, centre + shift, half_width, disc, degree) for shift in shifts]
        cells = np.concatenate([piece.cells for piece in pieces])
        points = np.concatenate([piece.points for piece in pieces])
        weights = np.concatenate([piece.weights for piece in pieces])
        covered = space.comm.allreduce(weights.sum())
        if covered < 1e-12:
            raise _outside(sensor, centre)
        if len(cells):
            points = geometry.pulled_back(cells, points)
        rules.append(Rule(cells, points, weights / covered))
    return rules


def rule_rows(space: Space, component: int | None, rules: Sequence[Rule]) -> Any:
    """A row for each rule, applied to one component."""
    if space.has_components:
        return _transposed_rows(space, component, rules).rows().T
    _check_contained_in_nodal(space)
    assert isinstance(space.to_nodal, Sparse)
    nodal = _transposed_rows(space.nodal, component, rules)
    return Sparse(space.to_nodal.matrix.transposeMatMult(nodal.matrix)).rows().T


def _check_contained_in_nodal(space: Space) -> None:
    """A Piola map on a cell that is not affine, or a split cell, gives fields that are not polynomials."""
    x = np.cos((space.first_row + np.arange(space.size)) ** 2.0)
    field = space.function(x)
    if fd.norm(field - space.nodal.function(space.to_nodal @ x)) > 1e-8 * fd.norm(field):
        raise ValueError(
            f"on this mesh, values of {space.V.ufl_element()} cannot be read exactly; "
            "use weighted_integrals or subdomain_averages"
        )


def _transposed_rows(space: Space, component: int | None, rules: Sequence[Rule]) -> Sparse:
    own = space.components[space.component(component)]
    numbers = fd.Function(own.space)
    numbers.dat.data_wo[:] = space.first_row + own.rows
    row_of_node = numbers.dat.data_ro_with_halos.astype(PETSc.IntType)
    rows_of_cell = row_of_node[cell_nodes(own.space, halo=True)]

    # The transpose is assembled, so that PETSc sends each entry to the rank that owns its node.
    size = ((space.size, None), (None, len(rules)))
    transpose = PETSc.Mat().createAIJ(size, comm=space.comm).setUp()
    for sensor, rule in enumerate(rules):
        if len(rule.cells):
            entries = rule.weights[:, None] * basis_values(own.space, rule.points)
            rows, position = np.unique(rows_of_cell[rule.cells].ravel(), return_inverse=True)
            transpose.setValues(rows, [sensor], np.bincount(position, entries.ravel()), addv=True)
    transpose.assemble()
    return Sparse(transpose)


def form_rows(space: Space, forms: Sequence[Any]) -> Any:
    """A row for each linear form."""
    rows = [sp.csr_array(coefficients(fd.assemble(form))[None]) for form in forms]
    finite = all(np.isfinite(row.data).all() for row in rows)
    if space.comm.allreduce(not finite):
        raise ValueError("a sensor's weight function is not finite")
    return sp.vstack(rows) if rows else sp.csr_array((0, space.size))


def _outside(sensor: int, where: np.ndarray) -> ValueError:
    return ValueError(f"sensor {sensor}, at {tuple(where.tolist())}, is outside the mesh")
