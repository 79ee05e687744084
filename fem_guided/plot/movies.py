"""A field in time, as a GIF."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..data.clock import Clock
from ..runs.ranks import communicators
from ..runs.results import Estimates
from ..runtime import checks
from ..runtime.optional import require
from ..runtime.parallel import together
from .fields import draw_field, extremes
from .time_axis import labels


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
    component, limit, view, plane
        As for `field`.
    fps : float
        Frames to a second.
    ensemble : firedrake.Ensemble, optional
        As for `save`, for Functions that every member has.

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
        clock = Clock.of(getattr(parts[0], "settings", {}))
        ensemble = ensemble or next(filter(None, (part._ensemble for part in parts)), None)
    else:
        functions = parts
        variances = []
        times = getattr(fields, "times", None)
        clock = Clock.of(getattr(fields, "settings", {}))
        ensemble = ensemble or getattr(fields, "_ensemble", None)
    for function in functions or [None]:
        checks.instance("fields", function, fd.Function, "a result, or a list of results or of Functions")
    if titles is None:
        titles = [""] * len(functions) if times is None else labels(times, clock)
    if isinstance(titles, str) or len(titles) != len(functions):
        raise ValueError(f"titles must be a list with one for each of the {len(functions)} frames")
    V = functions[0].function_space()
    members, world = communicators(V.comm, ensemble)
    if V.mesh().unique().geometric_dimension > 1 or not variances:
        variances = [None] * len(functions)
    frames = list(zip(functions, variances, titles, strict=True))
    figures = require("matplotlib.figure", "plot", "matplotlib")
    canvases = require("matplotlib.backends.backend_agg", "plot", "matplotlib")
    images = require("PIL.Image", "plot", "pillow")

    def pictures() -> Iterator[Any]:
        ends = np.array([extremes(function, variance, component) for function, variance, _ in frames])
        layout: list[Any] = []  # that of the first frame serves all, so that nothing jitters
        for function, variance, title in frames:
            figure = figures.Figure(figsize=(6, 4), layout=None if layout else "constrained")
            canvas = canvases.FigureCanvasAgg(figure)
            draw_field(function, variance, component, title, limit, figure.subplots(), view, plane, ends)
            for ax, box in zip(figure.axes, layout, strict=False):
                ax.set_position(box)
            if world.rank == 0:
                canvas.draw()
                layout = layout or [ax.get_position() for ax in figure.axes]
                picture = images.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
                yield picture.quantize(method=images.Quantize.MAXCOVERAGE)  # it keeps the whole colour bar

    with together(members):
        drawn = list(pictures()) if members.rank == 0 else []
    with together(world):
        if drawn:
            drawn[0].save(path, save_all=True, append_images=drawn[1:], duration=duration, loop=0)
