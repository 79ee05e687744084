"""The observation operator `L`: a row for each sensor, in the order in which they were given."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..fem.fields import coefficients, nodal_space, scalar_parts
from ..fem.functionals import WeightedPoints, average_rules, form_rows, point_rows, rule_rows
from ..fem.geometry import MeshSnapshot
from ..fem.space import Space
from ..forms.pointwise import terminals
from ..linalg.linear import Sparse
from ..runtime import checks
from ..runtime.parallel import total
from .drift import argument_spaces

Names = Sequence[str] | None
RowsOn = Callable[[Any], Any]  # from a function space to the sensors' rows, on the mesh as it is now

_OTHER_SPACE = "sensors apply to a Function in the space that they were made for"


class Sensors:
    """The observation operator `L`: linear functionals on `V`, from `point_values` and its like.

    `L(function)` gives their values, `L[indices]` some of them, and `L.join(other)` more. If the mesh
    moves, they stay at the coordinates that they were given.

    Attributes
    ----------
    V : function space
        The space that they act on.
    names : tuple of str, or None
        A name for each sensor.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75], names=["left", "right"])
    >>> len(L), L[1].names
    (2, ('right',))
    """

    _windows: np.ndarray | None = None  # the time that each averages over, or None if all read an instant

    def __init__(self, V: Any, rows: Any, names: Names = None, rows_on: RowsOn | None = None) -> None:
        self.V = V
        self._rows = sp.csr_array(rows)
        self._rows_on = rows_on or self._given_rows
        self._mesh_snapshot = MeshSnapshot(V.mesh().unique())
        self._matrix: PETSc.Mat | None = None
        self._nodal_rows: sp.csr_array | None = None
        self.names = None if names is None else tuple(map(checks.text, names))
        if not len(self):
            raise ValueError("there must be at least one sensor")
        _check_names(self.names, len(self))

    def _given_rows(self, V: Any) -> sp.csr_array:
        if V != self.V:
            raise ValueError(_OTHER_SPACE)
        return self._rows

    @property
    def rows(self) -> sp.csr_array:
        """A row for each sensor, with the columns that this rank owns.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> fg.point_values(V, [0.25, 0.75]).rows.shape
        (2, 9)
        """
        if self._mesh_snapshot.has_moved():
            self._rows = sp.csr_array(self._rows_on(self.V))
            self._mesh_snapshot = MeshSnapshot(self.V.mesh().unique())
            self._matrix = None
            self._nodal_rows = None
        return self._rows

    def _rows_for(self, V: Any) -> sp.csr_array:
        """The rows on `self.V`, or on the nodal space in which its variances are."""
        rows = self.rows
        if V == self.V:
            return rows
        if nodal_space(self.V) != V:
            raise ValueError(_OTHER_SPACE)
        if self._nodal_rows is None:
            self._nodal_rows = sp.csr_array(self._rows_on(V))
        return self._nodal_rows

    def _names_of(self, chosen: np.ndarray) -> Names:
        return None if self.names is None else [self.names[j] for j in chosen]

    def __len__(self) -> int:
        return self._rows.shape[0]

    def __call__(self, function: fd.Function) -> np.ndarray:
        """Read the sensors, without noise.

        Parameters
        ----------
        function : Function
            A state `x` in `V`, or a result's variance.

        Returns
        -------
        ndarray of shape (sensors,)
            `L x`, on every rank.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.25, 0.75])
        >>> L(fd.Function(V).assign(3.0))
        array([3., 3.])
        """
        if not isinstance(function, fd.Function):
            raise ValueError(_OTHER_SPACE)
        V = function.function_space()
        return total(V.comm, self._rows_for(V) @ coefficients(function))

    def __getitem__(self, which: Any) -> "Sensors":
        """The sensors that an index, a slice, a list of indices or a mask picks."""
        chosen = np.atleast_1d(np.arange(len(self))[which])
        if not len(chosen):
            raise ValueError("there must be at least one sensor")
        subset = Subset(self.whole, self.chosen[chosen]) if isinstance(self, Subset) else Subset(self, chosen)
        _check_names(subset.names, len(subset))
        subset._windows = None if self._windows is None else self._windows[chosen]
        return subset

    def join(self, other: "Sensors") -> "Sensors":
        """These sensors, followed by others.

        Parameters
        ----------
        other : Sensors
            Sensors on the same space.

        Returns
        -------
        Sensors
            They have names only if both parts have.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.25, 0.75])
        >>> len(L.join(fg.point_values(V, [0.5])))
        3
        """
        if other.V != self.V:
            raise ValueError("only sensors on the same space can be joined")
        names = self.names + other.names if self.names and other.names else None
        first = self._rows_for
        second = other._rows_for
        joined = Sensors(
            self.V, sp.vstack([self.rows, other.rows]), names, lambda V: sp.vstack([first(V), second(V)])
        )
        if self._windows is not None or other._windows is not None:
            parts = [np.zeros(len(own)) if own._windows is None else own._windows for own in (self, other)]
            joined._windows = np.concatenate(parts)
        return joined

    def averaged_over(self, duration: Any) -> "Sensors":
        """The same sensors, averaged over the time before each reading, as traps and rain gauges are.

        Called with a Function, they still read that one state.

        Parameters
        ----------
        duration : float or array_like
            The length of the window, in the model's unit of time, or one for each sensor. A window may
            reach back over earlier readings, but not to before `t0`.

        Returns
        -------
        Sensors

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> weekly = fg.point_values(V, [0.25, 0.75]).averaged_over(7.0)
        >>> len(weekly)
        2
        """
        if self._windows is not None and self._windows.any():
            raise ValueError("these sensors average over time already")
        durations = [duration] * len(self) if np.ndim(duration) == 0 else list(duration)
        if len(durations) != len(self):
            raise ValueError(f"duration must be a number, or one for each of the {len(self)} sensors")
        averaged = self[:]
        averaged._windows = np.array([checks.positive("duration", own) for own in durations])
        return averaged

    @property
    def matrix(self) -> PETSc.Mat:
        """The PETSc matrix that takes a Function's coefficients to the sensors' values.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> fg.point_values(V, [0.25, 0.75]).matrix.getSize()
        (2, 9)
        """
        rows = self.rows
        if self._matrix is None:
            self._matrix = Sparse.from_rows(rows.T, None, self.V.comm).transposed().matrix
        return self._matrix


class Subset(Sensors):
    """Some of the sensors of a `whole`. It costs next to nothing until it is used."""

    _matrix = None
    _cut_from = None  # the rows of the whole, when these were taken from them

    def __init__(self, whole: Sensors, chosen: np.ndarray) -> None:
        self.V = whole.V
        self.whole = whole
        self.chosen = chosen

    @cached_property
    def names(self) -> tuple[str, ...] | None:  # type: ignore[override]
        names = self.whole._names_of(self.chosen)
        return None if names is None else tuple(names)

    @property
    def rows(self) -> sp.csr_array:
        rows = self.whole.rows
        if rows is not self._cut_from:
            self._rows = rows[self.chosen]
            self._cut_from = rows
            self._matrix = None
        return self._rows

    def _rows_for(self, V: Any) -> sp.csr_array:
        return self.rows if V == self.V else self.whole._rows_for(V)[self.chosen]

    def __len__(self) -> int:
        return len(self.chosen)


def _check_names(names: Names, count: int) -> None:
    if names is not None and not len(set(names)) == len(names) == count:
        raise ValueError(f"{count} sensors need as many different names, not {list(names)}")


def point_values(
    V: Any, points: Any, *, component: int | None = None, names: Names = None, tolerance: float = 1e-6
) -> Sensors:
    """Sensors that read the state at points: `(L x)ⱼ = x(ξⱼ)`.

    Parameters
    ----------
    V : function space
        The space of the state.
    points : array_like of shape (sensors, dimension)
        The `ξⱼ`, the same on every rank. In 1D a list of numbers will do.
    component : int, optional
        The component that is read, on a vector or mixed space.
    names : list of str, optional
        They match the sensors to a table's columns.
    tolerance : float, default 1e-6
        A point may lie outside the mesh by this fraction of a cell. On a curved surface it may also lie as
        far off the cells as the true surface does.

    Returns
    -------
    Sensors

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0])
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> L(x)
    array([0.25, 0.75])
    """
    space = Space(V)
    points = _checked_points("points", points, space.mesh.geometric_dimension)
    components = np.full(len(points), space.component(component))

    def rows_on(W: Any) -> Any:
        return point_rows(Space(W), points, components, tolerance)

    return Sensors(V, rows_on(V), names, rows_on)


def local_averages(
    V: Any, centres: Any, width: Any, *, component: int | None = None, names: Names = None
) -> Sensors:
    """Sensors that average over intervals or boxes `Bⱼ`: `(L x)ⱼ = ∫_Bⱼ x dξ / |Bⱼ|`.

    Parameters
    ----------
    V : function space
        The space of the state.
    centres : array_like of shape (sensors, dimension)
        The centres of the boxes, the same on every rank. In 1D a list of numbers will do.
    width : number or array_like
        An array has an entry for each axis (in 1D: for each sensor), or has the shape of `centres`.
    component : int, optional
        The component that is read, on a vector or mixed space.
    names : list of str, optional
        They match the sensors to a table's columns.

    Returns
    -------
    Sensors

    Notes
    -----
    A box wraps around a periodic mesh, and ends at a boundary. On a surface the average is over the part of
    it in the box. The averages are exact, also where a box cuts cells, in 1D and 2D with straight edges and
    in all affine cells. In other cells the error is about 2e-4 of the field's range in the box.

    Examples
    --------
    The second interval ends at the boundary, so it is [0.9, 1]:

    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0])
    >>> L = fg.local_averages(V, [0.25, 1.0], width=0.2)
    >>> L(x)
    array([0.25, 0.95])
    """
    space = Space(V)
    centres = _checked_points("centres", centres, space.mesh.geometric_dimension)
    widths = _checked_sizes("width", width, centres.shape)
    half_widths = widths / 2
    return _by_rules(
        V, lambda space: average_rules(space, centres, half_widths, disc=False), component, names
    )


def disc_averages(
    V: Any, centres: Any, radius: Any, *, component: int | None = None, names: Names = None
) -> Sensors:
    """Sensors that average over discs, balls or caps `Dⱼ`: `(L x)ⱼ = ∫_Dⱼ x dξ / |Dⱼ|`.

    Parameters
    ----------
    V : function space
        The space of the state.
    centres : array_like of shape (sensors, dimension)
        The centres of the discs, the same on every rank.
    radius : number or array_like of shape (sensors,)
        The radius of all discs, or of each.
    component : int, optional
        The component that is read, on a vector or mixed space.
    names : list of str, optional
        They match the sensors to a table's columns.

    Returns
    -------
    Sensors

    Notes
    -----
    In 1D a disc is an interval, and in 3D a ball. It wraps around a periodic mesh, and ends at a boundary.

    On a sphere or a circle it is a cap, whose radius is measured along the sphere: it holds the points of the
    mesh that lie under it, seen from the sphere's centre. On any other surface it holds those within a
    straight distance of `radius`. The centres must lie on the surface, as for `point_values`.

    In 1D and 2D with straight edges the averages are exact, also where a disc cuts cells. Elsewhere the error
    is about 2e-4 of the field's range in the disc.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    >>> x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0])
    >>> L = fg.disc_averages(V, [(0.3, 0.5), (0.6, 0.5)], radius=0.2)
    >>> L(x).round(6)
    array([0.3, 0.6])
    """
    space = Space(V)
    centres = _checked_points("centres", centres, space.mesh.geometric_dimension)
    radii = _checked_sizes("radius", radius, (len(centres), 1))
    half_widths = np.broadcast_to(radii, centres.shape).copy()
    return _by_rules(V, lambda space: average_rules(space, centres, half_widths, disc=True), component, names)


def subdomain_averages(
    V: Any, markers: Sequence[Any], *, component: int | None = None, names: Names = None
) -> Sensors:
    """Sensors that average over marked subdomains `Ωⱼ`: `(L x)ⱼ = ∫_Ωⱼ x dξ / |Ωⱼ|`.

    Parameters
    ----------
    V : function space
        A space on a mesh with marked cells.
    markers : list of int, or of tuples of int
        For each sensor the marker, or the markers, of its cells.
    component : int, optional
        The component that is read, on a vector or mixed space.
    names : list of str, optional
        They match the sensors to a table's columns.

    Returns
    -------
    Sensors

    Examples
    --------
    Mark the left half of the interval with the number 7:

    >>> mesh = fd.UnitIntervalMesh(8)
    >>> is_left = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    >>> left = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(is_left)
    >>> V = fd.FunctionSpace(fd.RelabeledMesh(mesh, [left], [7]), "CG", 1)
    >>> x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0])
    >>> L = fg.subdomain_averages(V, [7])
    >>> L(x)
    array([0.25])
    """
    rows_on = partial(_subdomain_rows, markers=list(markers), component=component)
    return Sensors(V, rows_on(V), names, rows_on)


def _subdomain_rows(V: Any, markers: Sequence[Any], component: int | None) -> Any:
    space = Space(V)
    test = scalar_parts(space.v)[space.component(component)]
    forms = []
    for marker in markers:
        measure = fd.dx(marker, domain=space.mesh)
        volume = fd.assemble(fd.Constant(1) * measure)
        if not volume:
            raise ValueError(f"no cell of the mesh has the marker {marker}")
        forms.append(test / fd.Constant(volume) * measure)
    return form_rows(space, forms)


def weighted_integrals(V: Any, weights: Sequence[Any], *, names: Names = None) -> Sensors:
    """Sensors that integrate the state against weight functions: `(L x)ⱼ = ∫ x · wⱼ dξ`.

    Parameters
    ----------
    V : function space
        The space of the state.
    weights : list of UFL expressions, Functions or linear forms
        The `wⱼ`, with the shape of the state. A linear form, such as `v * ds(1)`, is taken as it is.
    names : list of str, optional
        They match the sensors to a table's columns.

    Returns
    -------
    Sensors

    Examples
    --------
    The integral of the state, and its value at the right end:

    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0])
    >>> L = fg.weighted_integrals(V, [1.0, fd.TestFunction(V) * fd.ds(2)])
    >>> L(x)
    array([0.5, 1. ])
    """
    space = Space(V)
    forms = [_linear_form(f"weights[{j}]", weight, space) for j, weight in enumerate(weights)]

    # The weights keep the values that their Constants and Functions have now.
    copies = {
        field: _copy(field) for field in terminals(*(form for form in forms if isinstance(form, fd.Form)))
    }

    def rows_on(W: Any) -> Any:
        if not all(isinstance(form, fd.Form) for form in forms):
            raise ValueError(
                "an assembled weight holds only for its own space and mesh; make the sensors again"
            )
        other = Space(W)
        return form_rows(other, [fd.replace(form, {**copies, space.v: other.v}) for form in forms])

    return Sensors(V, form_rows(space, forms), names, rows_on)


def _copy(field: Any) -> Any:
    if isinstance(field, fd.Constant):
        return fd.Constant(field.values().reshape(field.ufl_shape).copy())
    if field is field.function_space().mesh().unique().coordinates:
        return field
    return field.copy(deepcopy=True)


def _by_rules(
    V: Any, rules: Callable[[Space], Iterable[WeightedPoints]], component: int | None, names: Names
) -> Sensors:
    def rows_on(W: Any) -> Any:
        space = Space(W)
        return rule_rows(space, component, rules(space))

    return Sensors(V, rows_on(V), names, rows_on)


def _linear_form(name: str, weight: Any, space: Space) -> Any:
    if not isinstance(weight, fd.BaseForm):
        return fd.inner(space.expression(name, weight), space.v) * fd.dx(domain=space.mesh)
    if argument_spaces(weight) != [space.V]:
        raise ValueError(f"{name} must be linear in the test function of V")
    return weight


def _checked_points(name: str, value: Any, dimension: int) -> np.ndarray:
    points = checks.array(name, value)
    if dimension == 1 and points.ndim <= 1:
        points = points.reshape(-1, 1)
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
        raise ValueError(f"{name} must have shape (sensors, {dimension}) on this mesh, not {points.shape}")
    if not np.isfinite(points).all():
        raise ValueError(f"{name} must be finite")
    return points.copy()


def _checked_sizes(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Widths or radii, broadcast to the shape (sensor, axis)."""
    sizes = checks.array(name, value)
    if shape[1] == 1 and sizes.ndim == 1:
        sizes = sizes[:, None]
    if not np.all((sizes > 0) & np.isfinite(sizes)):
        raise ValueError(f"{name} must be positive and finite")
    try:
        return np.broadcast_to(sizes, shape)
    except ValueError:
        message = f"{name} has shape {np.shape(value)}, which does not fit {shape[0]} sensors"
        raise ValueError(message) from None
