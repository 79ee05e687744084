"""A field as it is drawn: a line in one dimension, and otherwise coloured triangles, perhaps with arrows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..data.measurements import Captions
from ..data.observations import Observations
from ..data.stations import captions_of
from ..fem.fields import nodal_function, scalar_parts
from ..fem.space import Space
from ..runtime import checks
from ..runtime.undocumented import cell_nodes, reference_cell, tabulate
from . import triangles
from .colours import Colours, Scale
from .figures import set_label

_AXES = ("x", "y", "z")
_VIEW = (25.0, -60.0)
_FEWEST_TRIANGLES = 30_000  # for sharp edges between levels on a surface in space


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


def along_line(functions: Sequence[fd.Function], component: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The cells' ends from left to right, and the values (function, end) there."""
    vertices, values = _sampled(functions, component)
    if vertices.shape[2] != 1:
        raise ValueError("this plot is for fields in one dimension")
    x = vertices[..., 0]
    order = np.lexsort((np.repeat(x.mean(axis=1), 2), x.ravel()))
    return x.ravel()[order], values.reshape(len(values), -1)[:, order]


def captions_for(data: Any, component: int | None) -> tuple[Captions, str]:
    """Return the data's captions and the component's own. Under a likelihood the values may be no states."""
    if data is None:
        return Captions(), ""
    checks.instance("data", data, Observations, "an fg.Observations")
    captions = captions_of(data._sensors[0])
    if data.likelihood is not None or (component is None and data._sensors[0].V.value_size > 1):
        return captions, ""
    return captions, captions.of_component(component or 0)


@dataclass(frozen=True)
class Line:
    """A field in one dimension, with the half width of its band."""

    x: np.ndarray
    centre: np.ndarray
    band: np.ndarray | None

    @property
    def values(self) -> np.ndarray:
        return self.centre if self.band is None else self.centre + np.outer([-1, 1], self.band)


@dataclass(frozen=True)
class Surface:
    """Triangles in the plane of the picture, of which later ones lie over earlier ones."""

    triangles: np.ndarray  # (triangle, vertex, entry), with two coordinates and the value
    light: np.ndarray | None  # the share of it on each triangle, if they are seen in space
    vectors: np.ndarray | None  # (triangle, vertex, axis), in the plane of the picture

    @property
    def values(self) -> np.ndarray:
        return self.triangles[..., 2]


@dataclass(frozen=True)
class Style:
    """How fields are drawn. `field` describes the settings."""

    colours: Colours
    component: int | None
    view: tuple[float, float] | None
    plane: tuple[str, float] | None
    arrows: int
    label: str | None
    data: Any
    colorbar: bool

    def picture(self, function: fd.Function, variance: fd.Function | None) -> Line | Surface:
        """Gather what is to be drawn. Every rank of the mesh must call this."""
        checks.instance("function", function, fd.Function, "a Function, such as result.mean[-1]")
        V = function.function_space()
        mesh = V.mesh().unique()
        self._check(mesh, variance)
        dimension = mesh.geometric_dimension
        if dimension == 1:
            x, values = along_line([function] if variance is None else [function, variance], self.component)
            return Line(x, values[0], None if variance is None else 2 * np.sqrt(abs(values[1])))
        is_vector = self.component is None and len(V) == 1 and function.ufl_shape == (dimension,)
        components = range(dimension) if is_vector else [self.component]
        parts = [self._triangles(function, component) for component in components]
        shown, light = parts[0]
        if not is_vector:
            return Surface(shown, light, None)
        vectors = np.dstack([own[..., 2] for own, _ in parts])
        shown[..., 2] = np.linalg.norm(vectors, axis=2)
        if light is not None:
            return Surface(shown, light, vectors @ triangles.camera(*self._direction)[:2].T)
        return Surface(shown, None, vectors[..., self._shown_axes])

    @property
    def _direction(self) -> tuple[float, float]:
        return _VIEW if self.view is None else self.view

    @property
    def _shown_axes(self) -> list[int]:
        return [k for k, name in enumerate(_AXES) if name != (self.plane or "z")[0]]

    def _triangles(self, function: fd.Function, component: int | None) -> tuple[np.ndarray, Any]:
        mesh = function.function_space().mesh().unique()
        vertices, (values,) = _sampled([function], component)
        cells = np.dstack([vertices, values])
        reference = reference_cell(mesh.coordinates.function_space())
        if self.plane is not None:
            return triangles.of_slice(cells, reference, _AXES.index(self.plane[0]), self.plane[1]), None
        is_solid = mesh.topological_dimension == 3
        shown = triangles.of_boundary(cells, reference) if is_solid else triangles.of_faces(cells)
        return (
            triangles.seen_from(shown, *self._direction) if mesh.geometric_dimension == 3 else (shown, None)
        )

    def _check(self, mesh: Any, variance: Any) -> None:
        view, plane, colours = self.view, self.plane, self.colours
        checks.count("arrows", self.arrows, 0)
        if mesh.topological_dimension == 1 and mesh.geometric_dimension > 1:
            raise ValueError("a field on a curve cannot be drawn; see fg.write_vtk")
        if variance is not None and mesh.geometric_dimension > 1:
            raise ValueError("a variance is drawn as a band only in 1D; draw it as a field of its own")
        has_colours = any(option is not None for option in (colours.norm, colours.levels, colours.cmap))
        if has_colours and mesh.geometric_dimension == 1:
            raise ValueError("a field in 1D is drawn as a line, which takes no norm, levels or cmap")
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

    def prepare(self, ax: Any, picture: Line | Surface, span: np.ndarray) -> Scale | None:
        """Give the axes their labels, and a scale for the values in `span`."""
        if ax.name == "3d":
            raise ValueError("ax must be ordinary axes, not 3D ones; give the direction with view=")
        captions, quantity = captions_for(self.data, self.component)
        label = quantity if self.label is None else self.label
        names = [*captions.axes, *_AXES[len(captions.axes) :]]
        if isinstance(picture, Line):
            set_label(ax.xaxis, names[0])
            set_label(ax.yaxis, label)
            ax.update_datalim([(picture.x[0], span.min()), (picture.x[0], span.max())])
            if self.colours.vmin is not None or self.colours.vmax is not None:
                ax.set_ylim(self.colours.vmin, self.colours.vmax)
            return None
        ax.set_aspect("equal")
        if picture.light is None:
            for axis, k in zip((ax.xaxis, ax.yaxis), self._shown_axes, strict=True):
                set_label(axis, names[k])
        else:
            ax.set_axis_off()
        scale = self.colours.scale(span)
        if self.colorbar:
            scale.add_bar(ax, label)
        return scale

    def draw(self, ax: Any, picture: Line | Surface, scale: Scale | None, span: np.ndarray) -> list[Any]:
        """Draw on prepared axes, and return the new artists."""
        if isinstance(picture, Line):
            artists = ax.plot(picture.x, picture.centre)
            if picture.band is not None:
                colour = artists[0].get_color()
                artists.append(ax.fill_between(picture.x, *picture.values, facecolor=colour, alpha=0.25))
            return artists
        assert scale is not None
        artists = [_paint(ax, picture, scale)]
        if picture.vectors is not None and self.arrows:
            points, vectors, spacing = triangles.on_grid(picture.triangles, picture.vectors, self.arrows)
            longest = max(np.nanmax(span), scale.norm.vmax) or 1
            size = {"angles": "xy", "scale_units": "xy", "scale": 0.8 * longest / spacing, "pivot": "middle"}
            outline = {"color": "w", "edgecolor": "k", "linewidth": 0.4, "units": "xy", "width": spacing / 9}
            artists.append(ax.quiver(*points.T, *vectors.T, **size, **outline))
        return artists


def _paint(ax: Any, surface: Surface, scale: Scale) -> Any:
    """Filled contours cannot hide one triangle behind another, so in space small triangles show levels."""
    shown, light = surface.triangles, surface.light
    while scale.levels is not None and light is not None and len(shown) < _FEWEST_TRIANGLES:
        shown, light = triangles.quartered(shown), np.repeat(light, 4)
    x, y, values = shown.reshape(-1, 3).T
    numbers = np.arange(len(values)).reshape(-1, 3)
    if scale.levels is not None and light is None:
        return ax.tricontourf(x, y, numbers, values, scale.levels, extend=scale.extend, **scale.options)
    image = ax.tripcolor(x, y, numbers, values, shading="gouraud", rasterized=True, **scale.options)
    if light is None:
        image.sticky_edges.x[:], image.sticky_edges.y[:] = (x.min(), x.max()), (y.min(), y.max())
        ax.autoscale_view()
    else:
        colours = image.to_rgba(values)
        colours[:, :3] *= np.repeat(light, 3)[:, None]
        image.set_array(None)
        image.set_facecolor(colours)
    return image
