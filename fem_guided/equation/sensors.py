"""The observation operator `L`: a row for each sensor, in the order in which they were given."""

import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..algebra.geometry import cell_nodes, tabulate
from ..algebra.linear import Sparse
from ..algebra.regions import window_rule
from ..algebra.space import Space, coefficients, scalar_parts
from ..runtime import checks
from ..runtime.parallel import total

Names = Sequence[str] | None
Rule = tuple[np.ndarray, np.ndarray, np.ndarray]  # on this rank: cells, reference points and weights


class Sensors:
    """Linear functionals on `V`, from `point_values` and its like.

    `L(function)` gives their values on every rank, `L[indices]` some of them, and `L.join(other)` more.
    """

    def __init__(self, V: Any, rows: Any, names: Names = None) -> None:
        self.V = V
        self.rows = sp.csr_array(rows)  # the columns that this rank owns
        self.names = None if names is None else tuple(map(str, names))
        if not len(self):
            raise ValueError("there must be at least one sensor")
        if self.names is not None and not len(set(self.names)) == len(self.names) == len(self):
            raise ValueError(f"{len(self)} sensors need as many different names, not {list(self.names)}")

    def __len__(self) -> int:
        return self.rows.shape[0]

    def __call__(self, function: fd.Function) -> np.ndarray:
        if not isinstance(function, fd.Function) or function.function_space() != self.V:
            raise ValueError("sensors apply to a Function in the space that they were made for")
        return total(self.V.comm, self.rows @ coefficients(function))

    def __getitem__(self, which: Any) -> "Sensors":
        chosen = np.atleast_1d(np.arange(len(self))[which])
        return Sensors(self.V, self.rows[chosen], self.names and [self.names[j] for j in chosen])

    def join(self, other: "Sensors") -> "Sensors":
        if other.V != self.V:
            raise ValueError("only sensors on the same space can be joined")
        names = self.names + other.names if self.names and other.names else None
        return Sensors(self.V, sp.vstack([self.rows, other.rows]), names)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return Sparse.from_rows(self.rows.T, None, self.V.comm).transposed().matrix


def _points(name: str, value: Any, dimension: int) -> np.ndarray:
    points = checks.array(name, value)
    if dimension == 1 and points.ndim <= 1:
        points = points.reshape(-1, 1)
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
        raise ValueError(f"{name} must have shape (sensors, {dimension}) on this mesh, not {points.shape}")
    if not np.isfinite(points).all():
        raise ValueError(f"{name} must be finite")
    return points


def _from_rules(space: Space, component: int | None, rules: list[Rule], names: Names) -> Sensors:
    own = space.components[space.component(component)]
    numbers = fd.Function(own.space)
    numbers.dat.data_wo[:] = space.first_row + own.rows
    global_rows = numbers.dat.data_ro_with_halos.astype(PETSc.IntType)[cell_nodes(own.space, halo=True)]
    matrix = PETSc.Mat().createAIJ(((space.size, None), (None, len(rules))), comm=space.comm).setUp()
    for sensor, (cells, points, weights) in enumerate(rules):
        if len(cells):
            entries = weights[:, None] * tabulate(own.space, points)[(0,) * points.shape[1]]
            rows, position = np.unique(global_rows[cells].ravel(), return_inverse=True)
            matrix.setValues(rows, [sensor], np.bincount(position, entries.ravel()), addv=True)
    matrix.assemble()
    return Sensors(space.V, Sparse(matrix).rows().T, names)


def _outside(sensor: int, where: np.ndarray) -> ValueError:
    return ValueError(f"sensor {sensor}, at {tuple(where.tolist())}, is outside the mesh")


def point_values(
    V: Any, points: Any, *, component: int | None = None, names: Names = None, tolerance: float = 1e-6
) -> Sensors:
    """The values at points, which may lie outside the mesh by the fraction `tolerance` of a cell.

    `component` picks one of a vector or mixed space, and `names` match the sensors to a file's columns.
    """
    space = Space(V)
    points = _points("points", points, space.mesh.geometric_dimension)
    cells, reference, distance = space.mesh.locate_cells_ref_coords_and_dists(points)
    distance = np.where((cells >= 0) & (distance <= tolerance), distance, np.inf)
    distances = np.array(space.comm.allgather(distance))
    for sensor in np.flatnonzero(np.isinf(distances).all(axis=0))[:1]:
        raise _outside(sensor, points[sensor])
    mine = distances.argmin(axis=0) == space.comm.rank
    reference = reference[:, : space.mesh.topological_dimension]
    rules = [(cells[j : j + m], reference[j : j + m], np.ones(m)) for j, m in enumerate(mine.astype(int))]
    return _from_rules(space, component, rules, names)


def _averages(space: Space, centres: np.ndarray, half_widths: np.ndarray, disc: bool) -> list[Rule]:
    geometry, mesh = space.geometry, space.mesh
    straight = np.max(mesh.coordinates.ufl_element().degree()) == 1
    if not (straight and mesh.topological_dimension == geometry.dimension <= 2):
        raise ValueError(
            "exact averages need a flat 1D or 2D mesh with straight edges; use weighted_integrals"
        )
    if ((geometry.periods > 0) & (2 * half_widths > geometry.periods * (1 + 1e-12))).any():
        raise ValueError(f"a window is wider than the mesh's period, {geometry.periods.tolist()}")
    images = [*itertools.product(*((-period, 0, period) if period else (0,) for period in geometry.periods))]
    rules = []
    for sensor, (centre, half) in enumerate(zip(centres, half_widths, strict=True)):
        pieces = [window_rule(geometry, centre + image, half, disc, space.degree) for image in images]
        cells, points, weights = map(np.concatenate, zip(*pieces, strict=True))
        if (covered := space.comm.allreduce(weights.sum())) < 1e-12:
            raise _outside(sensor, centre)
        rules.append(
            (cells, geometry.pulled_back(cells, points) if len(cells) else points, weights / covered)
        )
    return rules


def _sizes(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    sizes = checks.array(name, value)
    sizes = sizes[:, None] if shape[1] == 1 and sizes.ndim == 1 else sizes
    if not np.all((sizes > 0) & np.isfinite(sizes)):
        raise ValueError(f"{name} must be positive and finite")
    try:
        return np.broadcast_to(sizes, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {np.shape(value)}, which does not fit {shape[0]} sensors"
        ) from None


def local_averages(
    V: Any, centres: Any, width: Any, *, component: int | None = None, names: Names = None
) -> Sensors:
    """Exact averages over intervals or boxes. They wrap around a periodic mesh, and end at a boundary.

    `width` is a number, or has an entry for each axis (in 1D: for each sensor), or has the shape of
    `centres`.
    """
    space = Space(V)
    centres = _points("centres", centres, space.geometry.dimension)
    return _from_rules(
        space, component, _averages(space, centres, _sizes("width", width, centres.shape) / 2, False), names
    )


def disc_averages(
    V: Any, centres: Any, radius: Any, *, component: int | None = None, names: Names = None
) -> Sensors:
    """As `local_averages`, over discs. `radius` is a number, or has an entry for each sensor."""
    space = Space(V)
    centres = _points("centres", centres, space.geometry.dimension)
    radii = np.broadcast_to(_sizes("radius", radius, (len(centres), 1)), centres.shape)
    return _from_rules(space, component, _averages(space, centres, radii, True), names)


def _from_forms(space: Space, forms: Iterable[Any], names: Names) -> Sensors:
    rows = [sp.csr_array(coefficients(fd.assemble(form))[None]) for form in forms]
    if space.comm.allreduce(not all(np.isfinite(row.data).all() for row in rows)):
        raise ValueError("a sensor's weight function is not finite")
    return Sensors(space.V, sp.vstack(rows) if rows else (0, space.size), names)


def weighted_integrals(V: Any, weights: Sequence[Any], *, names: Names = None) -> Sensors:
    """`∫ x · w dξ` for each expression or Function `w`. A linear form, such as `v * ds(1)`, is taken as it
    is."""
    space = Space(V)

    def form(j: int, weight: Any) -> Any:
        if not isinstance(weight, fd.BaseForm):
            return fd.inner(space.expression(f"weights[{j}]", weight), space.v) * fd.dx(domain=space.mesh)
        if [argument.function_space() for argument in weight.arguments()] != [V]:
            raise ValueError(f"weights[{j}] must be linear in the test function of V")
        return weight

    return _from_forms(space, itertools.starmap(form, enumerate(weights)), names)


def subdomain_averages(
    V: Any, markers: Sequence[Any], *, component: int | None = None, names: Names = None
) -> Sensors:
    """The averages over the cells with each marker, or tuple of markers."""
    space = Space(V)
    test, forms = scalar_parts(space.v)[space.component(component)], []
    for marker in markers:
        measure = fd.dx(marker, domain=space.mesh)
        if not (volume := fd.assemble(fd.Constant(1) * measure)):
            raise ValueError(f"no cell of the mesh has the marker {marker}")
        forms.append(test / fd.Constant(volume) * measure)
    return _from_forms(space, forms, names)
