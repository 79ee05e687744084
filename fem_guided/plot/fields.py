"""Pictures of fields."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from scipy.interpolate import make_interp_spline

from ..runtime import checks
from .colours import Colours
from .figures import figure_and_axes, given_axes, set_label
from .pictures import Style, along_line, captions_for
from .time_axis import clock_of, label_times, positions

_FEWEST_ROWS = 60  # of a heat map. Matplotlib blends the colours of coarser ones into streaks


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
    vmin: float | None = None,
    vmax: float | None = None,
    norm: Any = None,
    levels: Any = None,
    cmap: Any = None,
    colorbar: bool = True,
    arrows: int = 15,
    label: str | None = None,
    data: Any = None,
) -> Any:
    """Draw a field: in 1D as a line, and otherwise in colours. It is drawn linear within each cell.

    A surface, or the boundary of a solid, is drawn as it is seen from far away. A vector field is drawn as
    its magnitude, with arrows.

    The colours span the values. If those reach well to both sides of zero, and no limits are given, the scale
    runs from blue to red and is centred on zero.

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
        A scale from `-limit` to `limit`, or from 0 if no value is negative.
    ax : matplotlib.axes.Axes, optional
        To draw into, in place of a new figure. They are ordinary axes, for a surface or a solid too.
    view : (float, float), default (25, -60)
        For a surface or a solid, the latitude and the longitude in degrees from which it is seen.
    plane : (str, float), optional
        For a solid, a slice to draw in place of its boundary, such as `("z", 0.5)`.
    vmin, vmax : float, optional
        The ends of the colour scale, or in 1D of the vertical axis.
    norm : str or matplotlib.colors.Normalize, optional
        As in Matplotlib, such as "log". Panels that are given the same `Normalize` share their scale.
    levels : int or array_like, optional
        For filled contours: about how many bands there are, or their boundaries.
    cmap : str or matplotlib.colors.Colormap, optional
        The colour map.
    colorbar : bool
        Whether to add a colour bar.
    arrows : int
        How many arrows a vector field has along the longer side of the picture. With 0 it has none.
    label : str, optional
        Plain text for the colour bar, or in 1D for the vertical axis.
    data : Observations, optional
        From `read_observations`. The names and the units in its table then label the axes and the colour bar.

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
    colours = Colours(vmin, vmax, norm, levels, cmap, limit)
    style = Style(colours, component, view, plane, arrows, label, data, colorbar)
    picture = style.picture(function, variance)
    figure, ax = figure_and_axes(ax, size=(6, 4))
    style.draw(ax, picture, style.prepare(ax, picture, picture.values), picture.values)
    ax.set_title(title, parse_math=False)
    return figure


def heatmaps(
    times: Any,
    panels: Mapping[str, Sequence[fd.Function]],
    *,
    component: int | None = None,
    ax: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    norm: Any = None,
    levels: Any = None,
    cmap: Any = None,
    colorbar: bool = True,
    label: str | None = None,
    data: Any = None,
) -> Any:
    """Draw 1D fields over space and time, side by side on one colour scale.

    Parameters
    ----------
    times : array_like
        They run up the vertical axis.
    panels : dict of str to sequence of Function
        For each title, a Function for each time.
    component : int, optional
        Which one to draw, of a vector or mixed field.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each panel, to draw into in place of a new figure.
    vmin, vmax, norm, levels, cmap, colorbar, label, data
        As for `field`. If the data have dates, the times are shown as dates.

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
    captions, quantity = captions_for(data, component)
    if not panels or any(len(functions) != len(times) for functions in panels.values()):
        raise ValueError(f"panels must have, for each title, a Function for each of the {len(times)} times")
    if levels is not None:
        checks.count("the number of times, for contours with levels,", len(times), 2)
    lines = [along_line(functions, component) for functions in panels.values()]
    scale = Colours(vmin, vmax, norm, levels, cmap).scale(np.concatenate([own.ravel() for _, own in lines]))
    clock = None
    if np.asarray(times).dtype.kind in "iuf":
        clock = clock_of(panels.values(), data)
        times, lines = _refined(np.asarray(times)), [(x, _refined(values)) for x, values in lines]
    y = positions(times, clock)
    figure, axes = given_axes(ax, 1, len(panels), size=(1 + 3.6 * len(panels), 4), sharey=True)
    for own, title, (x, values) in zip(axes, panels, lines, strict=True):
        if scale.levels is None:
            shading = "gouraud" if len(times) > 1 else "nearest"
            own.pcolormesh(x, y, values, shading=shading, rasterized=True, **scale.options)
        else:
            own.contourf(x, y, values, scale.levels, extend=scale.extend, **scale.options)
        own.set_title(title, parse_math=False)
        set_label(own.xaxis, captions.axes[0] if captions.axes else "ξ")
        label_times(own.yaxis, clock, captions.time)
        if ax is None:
            own.label_outer()
    if colorbar:
        scale.add_bar(axes, quantity if label is None else label)
    return figure


def _refined(rows: np.ndarray) -> np.ndarray:
    """Put rows between these by linear interpolation, if they are few."""
    gaps = len(rows) - 1
    if not 0 < gaps < _FEWEST_ROWS:
        return rows
    places = np.linspace(0, gaps, gaps * (_FEWEST_ROWS // gaps) + 1)
    return make_interp_spline(np.arange(len(rows)), rows, k=1, check_finite=False)(places)
