"""A field in time, as a GIF."""

import io
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..runs.dates import time_texts
from ..runs.ranks import communicators
from ..runs.results import Estimates
from ..runtime import checks
from ..runtime.optional import require
from ..runtime.parallel import together
from .colours import Colours
from .pictures import Style
from .time_axis import clock_of


def animate(
    fields: Any,
    path: str | os.PathLike[str],
    *,
    titles: Sequence[str] | None = None,
    component: int | None = None,
    limit: float | None = None,
    view: tuple[float, float] | None = None,
    plane: tuple[str, float] | None = None,
    fps: float = 5.0,
    ensemble: Any = None,
    ax: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    norm: Any = None,
    levels: Any = None,
    cmap: Any = None,
    colorbar: bool = True,
    arrows: int = 15,
    label: str | None = None,
    data: Any = None,
) -> None:
    """Write a GIF with a frame for each time, drawn as by `field` and all on one scale.

    Call it on every rank; the first writes.

    Parameters
    ----------
    fields
        A result, whose means are drawn with their dates, and in 1D with a band of two standard deviations;
        a list of results, such as `[result, ahead]`; or a list of Functions, such as `result.quantile(0.9)`.
    path : str or path
        A name that ends in ".gif".
    titles : sequence of str, optional
        One for each frame. By default they are the times, where those are known.
    component, limit, view, plane, vmin, vmax, norm, levels, cmap, colorbar, arrows, label, data
        As for `field`. Arrows too have one scale in all the frames.
    fps : float
        Frames to a second.
    ensemble : firedrake.Ensemble, optional
        As for `save`, for Functions that every member has.
    ax : matplotlib.axes.Axes, optional
        To draw into. Each frame then shows their whole figure, with whatever else is on it.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([0.5, 1.0], [[0.1, 0.2], [0.3, 0.4]], L, covariance=0.01)
    >>> fg.plot.animate(fg.kalman_filter(model, data, 0.0, dt=0.1), "filter.gif")
    """
    path = Path(path)
    if path.suffix.lower() != ".gif":
        raise ValueError(f"the name of an animation must end in .gif: {path.name}")
    duration = 1000 / checks.positive("fps", fps)
    parts = [fields] if isinstance(fields, (Estimates, fd.Function)) else list(fields)
    if parts and all(isinstance(part, Estimates) for part in parts):
        functions = [mean for part in parts for mean in part.mean]
        variances = [variance for part in parts for variance in part.variance]
        times: Any = np.concatenate([part.times for part in parts])
        clock = clock_of(parts, data)
        ensemble = ensemble or next(filter(None, (part._ensemble for part in parts)), None)
    else:
        functions = parts
        variances = []
        times = getattr(fields, "times", None)
        clock = clock_of([fields], data)
        ensemble = ensemble or getattr(fields, "_ensemble", None)
    for function in functions or [None]:
        checks.instance("fields", function, fd.Function, "a result, or a list of results or of Functions")
    if titles is None:
        prefix = "t = " if clock is None else ""
        titles = (
            [""] * len(functions) if times is None else [prefix + own for own in time_texts(times, clock)]
        )
    if isinstance(titles, str) or len(titles) != len(functions):
        raise ValueError(f"titles must be a list with one for each of the {len(functions)} frames")
    V = functions[0].function_space()
    members, world = communicators(V.comm, ensemble)
    if V.mesh().unique().geometric_dimension > 1 or not variances:
        variances = [None] * len(functions)
    colours = Colours(vmin, vmax, norm, levels, cmap, limit)
    style = Style(colours, component, view, plane, arrows, label, data, colorbar)
    with together(members):
        frames = list(zip(functions, variances, titles, strict=True))
        drawn = list(_images(frames, style, ax, world.rank == 0)) if members.rank == 0 else []
    with together(world):
        if drawn:
            drawn[0].save(path, save_all=True, append_images=drawn[1:], duration=duration, loop=0)


def _images(frames: Sequence[tuple[Any, Any, str]], style: Style, ax: Any, is_writer: bool) -> Iterator[Any]:
    """Draw each Function, with its variance and its title. Only the writer gets the images."""
    images = require("PIL.Image", "plot", "pillow")
    is_own_figure = ax is None
    if is_own_figure:
        figures = require("matplotlib.figure", "plot", "matplotlib")
        ax = figures.Figure(figsize=(6, 4), layout="constrained").subplots()
    figure = ax.figure.figure  # the whole, if the axes are in a subfigure
    ends = []  # the least positive value is among them, for a logarithmic scale
    for function, variance, _ in frames:
        picture = style.picture(function, variance)
        values = picture.values
        ends += [values.min(), values.max(), values.min(where=values > 0, initial=values.max())]
    span = np.array(ends)
    scale = style.prepare(ax, picture, span)
    artists: list[Any] = []
    for function, variance, title in frames:
        for artist in artists:
            artist.remove()
        ax.set_prop_cycle(None)
        artists = style.draw(ax, style.picture(function, variance), scale, span)
        ax.set_title(title, parse_math=False)
        buffer = io.BytesIO()
        with together(function.comm):
            if is_writer:
                figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 0})
        if is_own_figure:
            figure.set_layout_engine("none")  # that of the first frame serves all, so that nothing jitters
        if is_writer:  # this method keeps the whole colour bar
            yield images.open(buffer).convert("RGB").quantize(method=images.Quantize.MAXCOVERAGE)
