"""The observation operator `L`: a row for each sensor, in the order in which they were given."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..algebra.functionals import average_rules, form_rows, point_rules, rule_rows
from ..algebra.linear import Sparse
from ..algebra.space import Space, coefficients, scalar_parts
from ..runtime import checks
from ..runtime.parallel import total
from .drift import argument_spaces

Names = Sequence[str] | None


class Sensors:
    """The observation operator `L`: linear functionals on `V`, from `point_values` and its like.

    `L(function)` gives their values, `L[indices]` some of them, and `L.join(other)` more.

    Attributes
    ----------
    V : function space
        The space that they act on.
    rows : scipy.sparse.csr_array
        A row for each sensor, with the columns that this rank owns.
    names : tuple of str, or None
        A name for each sensor.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75], names=["left", "right"])
    >>> len(L), L[1].names
    (2, ('right',))
    """

    def __init__(self, V: Any, rows: Any, names: Names = None) -> None:
        self.V = V
        self.rows = sp.csr_array(rows)
        self.names = None if names is None else tuple(map(checks.text, names))
        if not len(self):
            raise ValueError("there must be at least one sensor")
        if self.names is not None and not len(set(self.names)) == len(self.names) == len(self):
            raise ValueError(f"{len(self)} sensors need as many different names, not {list(self.names)}")

    def __len__(self) -> int:
        return self.rows.shape[0]

    def __call__(self, function: fd.Function) -> np.ndarray:
        """Read the sensors, without noise.

        Parameters
        ----------
        function : Function
            A state `x` in `V`.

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
        if not isinstance(function, fd.Function) or function.function_space() != self.V:
            raise ValueError("sensors apply to a Function in the space that they were made for")
        return total(self.V.comm, self.rows @ coefficients(function))

    def __getitem__(self, which: Any) -> "Sensors":
        """The sensors that an index, a slice, a list of indices or a mask picks."""
        chosen = np.atleast_1d(np.arange(len(self))[which])
        names = None if self.names is None else [self.names[j] for j in chosen]
        return Sensors(self.V, self.rows[chosen], names)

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
        return Sensors(self.V, sp.vstack([self.rows, other.rows]), names)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The PETSc matrix that takes a Function's coefficients to the sensors' values.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> fg.point_values(V, [0.25, 0.75]).matrix.getSize()
        (2, 9)
        """
        return Sparse.from_rows(self.rows.T, None, self.V.comm).transposed().matrix


def point_values(
    V: Any, points: Any, *, component: int | None = None, names: Names = None, tolerance: float = 1e-6
) -> Sensors:
    """Sensors that read the state at points: `(L x)ⱼ = x(ξⱼ)`.

    Parameters
    ----------
    V : function space
        A space of point values, such as CG or DG.
    points : array_like of shape (sensors, dimension)
        The `ξⱼ`, the same on every rank. In 1D a list of numbers will do.
    component : int, optional
        The component that is read, on a vector or mixed space.
    names : list of str, optional
        They match the sensors to a table's columns.
    tolerance : float, default 1e-6
        A point may lie outside the mesh by this fraction of a cell.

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
    rules = point_rules(space, points, tolerance)
    return Sensors(V, rule_rows(space, component, rules), names)


def local_averages(
    V: Any, centres: Any, width: Any, *, component: int | None = None, names: Names = None
) -> Sensors:
    """Sensors that average over intervals or boxes `Bⱼ`: `(L x)ⱼ = ∫_Bⱼ x dξ / |Bⱼ|`.

    Parameters
    ----------
    V : function space
        A space of point values, such as CG or DG.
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
    The mesh is flat, in 1D or 2D, with straight edges. The averages are exact, also where a box cuts cells. A
    box wraps around a periodic mesh, and ends at a boundary.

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
    centres = _checked_points("centres", centres, space.geometry.dimension)
    widths = _checked_sizes("width", width, centres.shape)
    rules = average_rules(space, centres, widths / 2, disc=False)
    return Sensors(V, rule_rows(space, component, rules), names)


def disc_averages(
    V: Any, centres: Any, radius: Any, *, component: int | None = None, names: Names = None
) -> Sensors:
    """Sensors that average over discs `Dⱼ`: `(L x)ⱼ = ∫_Dⱼ x dξ / |Dⱼ|`.

    Parameters
    ----------
    V : function space
        A space of point values, such as CG or DG.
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
    The mesh is flat, with straight edges. In 1D a disc is an interval. The averages are exact, also where a
    disc cuts cells. A disc wraps around a periodic mesh, and ends at a boundary.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    >>> x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0])
    >>> L = fg.disc_averages(V, [(0.3, 0.5), (0.6, 0.5)], radius=0.2)
    >>> L(x).round(6)
    array([0.3, 0.6])
    """
    space = Space(V)
    centres = _checked_points("centres", centres, space.geometry.dimension)
    radii = _checked_sizes("radius", radius, (len(centres), 1))
    rules = average_rules(space, centres, np.broadcast_to(radii, centres.shape), disc=True)
    return Sensors(V, rule_rows(space, component, rules), names)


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
    space = Space(V)
    test = scalar_parts(space.v)[space.component(component)]
    forms = []
    for marker in markers:
        measure = fd.dx(marker, domain=space.mesh)
        volume = fd.assemble(fd.Constant(1) * measure)
        if not volume:
            raise ValueError(f"no cell of the mesh has the marker {marker}")
        forms.append(test / fd.Constant(volume) * measure)
    return Sensors(V, form_rows(space, forms), names)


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
    return Sensors(V, form_rows(space, forms), names)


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
    return points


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
