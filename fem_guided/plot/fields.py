"""Pictures of fields."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..fem.fields import nodal_function, scalar_parts
from ..fem.space import Space
from ..runtime import checks
from ..runtime.undocumented import cell_nodes, reference_cell, tabulate
from . import triangles
from .figures import figure_and_axes

_AXES = ("x", "y", "z")
_VIEW = (25.0, -60.0)


def _sampled(functions: Sequence[fd.Function], component: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The vertices (cell, vertex, axis) of the whole mesh, and the values (function, cell, vertex) there."""
    functions = [nodal_function(function) for function in functions]
    space = Space(functions[0].function_space())
    index = space.component(component)
    scalar = space.components[index].space
    corners = np.array(reference_cell(scalar).get_vertices())
    basis = tabulate(scalar, corners)[(0,) * corners.shape[1]]
    values = []
    for function in functions:
        if function.ufl_shape:
            function = fd.Function(scalar).interpolate(scalar_parts(function)[index])
        values.append(function.dat.data_ro_with_halos[cell_nodes(scalar)] @ basis.T)
    vertices = np.concatenate(space.comm.allgather(space.geometry.vertices))
    return vertices, np.concatenate(space.comm.allgather(np.array(values)), axis=1)


def _along_line(functions: Sequence[fd.Function], component: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The cells' ends from left to right, and the values (function, end) there."""
    vertices, values = _sampled(functions, component)
    if vertices.shape[2] != 1:
        raise ValueError("this plot is for fields in one dimension")
    x = vertices[..., 0]
    order = np.lexsort((np.repeat(x.mean(axis=1), 2), x.ravel()))
    return x.ravel()[order], values.reshape(len(values), -1)[:, order]


def _colours(values: np.ndarray, limit: float | None) -> dict[str, Any]:
    limit = limit or abs(values).max() or 1
    if values.min() < 0:
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    return {"cmap": "viridis", "vmin": 0, "vmax": limit}


def field(
    function: fd.Function,
    variance: fd.Function | None = None,
    *,
    component: int | None = None,
    title: str = "",
    limit: float | None = None,
    ax: Any = None,
    view: tuple[float, float] | None = None,
    plane: tuple[str, float] | None = None,
) -> Any:
    """Draw a field: in 1D as a line, and otherwise in colours. It is drawn linear within each cell.

    A surface, or the boundary of a solid, is drawn as it is seen from far away.

    Parameters
    ----------
    function : Function
        Such as `result.mean[i]`.
    variance : Function, optional
        In 1D, adds a band of two standard deviations.
    component : int, optional
        Which one to draw, of a vector or mixed field.
    title : str
        Plain text.
    limit : float, optional
        The end of the colour scale. By default the largest absolute value.
    ax : matplotlib.axes.Axes, optional
        To draw into, in place of a new figure. They are ordinary axes, for a surface or a solid too.
    view : (float, float), default (25, -60)
        For a surface or a solid, the latitude and the longitude in degrees from which it is seen.
    plane : (str, float), optional
        For a solid, a slice to draw in place of its boundary, such as `("z", 0.5)`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([0.5, 1.0], [[0.1, 0.2], [0.3, 0.4]], L, covariance=0.01)
    >>> result = fg.kalman_filter(model, data, 0.0, dt=0.1)
    >>> fg.plot.field(result.mean[-1], result.variance[-1]).savefig("field.png")

    A cube from outside, and a slice of it:

    >>> cube = fd.UnitCubeMesh(2, 2, 2)
    >>> height = fd.Function(fd.FunctionSpace(cube, "CG", 1)).interpolate(fd.SpatialCoordinate(cube)[2])
    >>> outside = fg.plot.field(height, view=(30, 45))
    >>> inside = fg.plot.field(height, plane=("x", 0.3))
    """
    return draw_field(function, variance, component, title, limit, ax, view, plane)


def extremes(
    function: fd.Function, variance: fd.Function | None, component: int | None
) -> tuple[float, float]:
    """The least and the greatest value that `field` draws."""
    values = _sampled([function] if variance is None else [function, variance], component)[1]
    band = 0 if variance is None else 2 * np.sqrt(abs(values[1]))
    return (values[0] - band).min(), (values[0] + band).max()


def draw_field(
    function: fd.Function,
    variance: fd.Function | None,
    component: int | None,
    title: str,
    limit: float | None,
    ax: Any,
    view: tuple[float, float] | None,
    plane: tuple[str, float] | None,
    span: np.ndarray | None = None,
) -> Any:
    """As `field`. If values are given in `span`, they set the scale in place of the function's own."""
    mesh = function.function_space().mesh().unique()
    _check_options(mesh, variance, view, plane)
    if mesh.geometric_dimension == 1:
        x, values = _along_line([function] if variance is None else [function, variance], component)
        figure, ax = figure_and_axes(ax, size=(6, 4))
        ax.plot(x, values[0])
        if variance is not None:
            band = 2 * np.sqrt(abs(values[1]))
            ax.fill_between(x, values[0] - band, values[0] + band, alpha=0.25)
        if span is not None:
            ax.update_datalim([(x[0], span.min()), (x[0], span.max())])
            ax.autoscale_view()
        ax.set_title(title, parse_math=False)
        return figure

    vertices, (values,) = _sampled([function], component)
    cells = np.dstack([vertices, values])
    reference = reference_cell(mesh.coordinates.function_space())
    if plane is not None:
        shown = triangles.of_slice(cells, reference, _AXES.index(plane[0]), plane[1])
    elif mesh.topological_dimension == 3:
        shown = triangles.of_boundary(cells, reference)
    else:
        shown = triangles.of_faces(cells)

    figure, ax = figure_and_axes(ax, size=(6, 4))
    if ax.name == "3d":
        raise ValueError("ax must be ordinary axes, not 3D ones; give the direction with view=")
    if plane is None and mesh.geometric_dimension == 3:
        _paint(ax, *triangles.seen_from(shown, *(_VIEW if view is None else view)), limit=limit, span=span)
        ax.set_axis_off()
    else:
        _paint(ax, shown, limit=limit, span=span)
    if plane is not None:
        across, up = (name for name in _AXES if name != plane[0])
        ax.set(xlabel=across, ylabel=up)
    ax.set_title(title, parse_math=False)
    return figure


def _check_options(mesh: Any, variance: Any, view: Any, plane: Any) -> None:
    if mesh.topological_dimension == 1 and mesh.geometric_dimension > 1:
        raise ValueError("a field on a curve cannot be drawn; see fg.write_vtk")
    if variance is not None and mesh.geometric_dimension > 1:
        raise ValueError("a variance is drawn as a band only in 1D; draw it as a field of its own")
    if view is not None:
        if mesh.geometric_dimension != 3 or plane is not None:
            raise ValueError("view is for a surface, or for a solid without a plane")
        angles = checks.array("view", view)
        if angles.shape != (2,) or not np.isfinite(angles).all():
            raise ValueError(f"view must be a latitude and a longitude in degrees, not {view!r}")
    if plane is not None:
        if mesh.topological_dimension != 3:
            raise ValueError("plane is for a field in a solid")
        if not isinstance(plane, (tuple, list)) or len(plane) != 2:
            raise ValueError(f'plane must be an axis and a coordinate, such as ("z", 0.5), not {plane!r}')
        checks.choice("the plane's axis", plane[0], _AXES)
        checks.number("the plane's coordinate", plane[1])


def _paint(
    ax: Any,
    shown: np.ndarray,
    light: np.ndarray | None = None,
    *,
    limit: float | None,
    span: np.ndarray | None,
) -> None:
    """Triangles in the plane, later ones over earlier ones, each dimmed to its share of the light."""
    x, y, values = shown.reshape(-1, 3).T
    numbers = np.arange(len(values)).reshape(-1, 3)
    scale = _colours(values if span is None else span, limit)
    image = ax.tripcolor(x, y, numbers, values, shading="gouraud", **scale)
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    if light is not None:
        colours = image.to_rgba(values)
        colours[:, :3] *= np.repeat(light, 3)[:, None]
        image.set_array(None)
        image.set_facecolor(colours)
    ax.set_aspect("equal")


def heatmaps(times: Any, panels: Mapping[str, Sequence[fd.Function]], *, component: int | None = None) -> Any:
    """Draw 1D fields over space and time, side by side on one colour scale.

    Parameters
    ----------
    times : array_like
        They run up the vertical axis.
    panels : dict of str to sequence of Function
        For each title, a Function for each time.
    component : int, optional
        Which one to draw, of a vector or mixed field.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([0.5, 1.0], [[0.1, 0.2], [0.3, 0.4]], L, covariance=0.01)
    >>> result = fg.kalman_filter(model, data, 0.0, dt=0.1)
    >>> fg.plot.heatmaps(result.times, {"mean": result.mean}).savefig("heatmaps.png")
    """
    figure, axes = figure_and_axes(
        None, 1, len(panels), size=(1 + 3.6 * len(panels), 4), sharey=True, squeeze=False
    )
    lines = [_along_line(functions, component) for functions in panels.values()]
    colours = _colours(np.concatenate([values.ravel() for _, values in lines]), None)
    shading = "gouraud" if len(times) > 1 else "nearest"
    for ax, title, (x, values) in zip(axes[0], panels, lines, strict=True):
        image = ax.pcolormesh(x, times, values, shading=shading, rasterized=True, **colours)
        ax.set_title(title, parse_math=False)
        ax.set_xlabel("ξ")
    axes[0, 0].set_ylabel("t")
    figure.colorbar(image, ax=axes[0])
    return figure
