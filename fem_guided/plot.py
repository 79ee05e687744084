"""One-line plots. Each returns a Matplotlib figure; save it with `figure.savefig(path)`.

Plots of fields are collective over the mesh, and every rank gets the whole figure: save it on one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from .algebra.elements import nodal_function
from .algebra.geometry import cell_nodes, tabulate
from .algebra.space import Space, scalar_parts
from .runtime.optional import require

__all__ = ["convergence", "diagnostics", "field", "heatmaps", "traces"]


def _axes(ax: Any, *grid: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    """The figure and the axes: those of `ax` if it is given, or else new ones."""
    if ax is not None:
        return ax.figure, ax
    pyplot = require("matplotlib.pyplot", "plot", "matplotlib")
    return pyplot.subplots(*grid, figsize=size, layout="constrained", **options)


def _sampled(functions: Sequence[fd.Function], component: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The vertices (cell, vertex, axis) of the whole mesh, and the values (function, cell, vertex) there."""
    functions = [nodal_function(function) for function in functions]
    space = Space(functions[0].function_space())
    index = space.component(component)
    scalar = space.components[index].space
    corners = np.array(scalar.finat_element.cell.get_vertices())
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
) -> Any:
    """Draw a field: in 1D as a line, and in 2D in colours. It is drawn linear within each cell.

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
        In 2D, the end of the colour scale. By default the largest absolute value.
    ax : matplotlib.axes.Axes, optional
        To draw into, in place of a new figure.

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
    """
    figure, ax = _axes(ax, size=(6, 4))
    if function.function_space().mesh().unique().geometric_dimension == 1:
        x, values = _along_line([function] if variance is None else [function, variance], component)
        ax.plot(x, values[0])
        if variance is not None:
            band = 2 * np.sqrt(abs(values[1]))
            ax.fill_between(x, values[0] - band, values[0] + band, alpha=0.25)
    else:
        vertices, (values,) = _sampled([function], component)
        if vertices.shape[2] != 2 or variance is not None:
            raise ValueError(
                "fields are drawn in 1D and 2D, with a variance only in 1D; see fg.write_vtk for others"
            )
        numbers = np.arange(values.size).reshape(values.shape)
        triangles = np.concatenate([numbers[:, first : first + 3] for first in range(values.shape[1] - 2)])
        image = ax.tripcolor(
            *vertices.reshape(-1, 2).T,
            triangles,
            values.ravel(),
            shading="gouraud",
            **_colours(values, limit),
        )
        figure.colorbar(image, ax=ax, shrink=0.8)
        ax.set_aspect("equal")
    ax.set_title(title, parse_math=False)
    return figure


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
    figure, axes = _axes(None, 1, len(panels), size=(1 + 3.6 * len(panels), 4), sharey=True, squeeze=False)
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


def traces(chain: Any, truth: Mapping[str, float] | None = None) -> Any:
    """Draw each parameter and the log weight against the iteration, with a line for each chain.

    Parameters
    ----------
    chain
        The result of `smooth`. Its burn-in is shaded.
    truth : dict of str to float, optional
        Values of parameters, to be marked by dashed lines.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([0.5, 1.0], [[0.1, 0.2], [0.3, 0.4]], L, covariance=0.01)
    >>> chain = fg.smooth(model, data, 0.0, dt=0.1, iterations=200, burn_in=50, seed=1)
    >>> fg.plot.traces(chain).savefig("traces.png")
    """
    series = {**chain.history, "log weight": chain.log_weights}
    figure, axes = _axes(None, len(series), 1, size=(8, 0.8 + 1.5 * len(series)), sharex=True, squeeze=False)
    burn_in = chain.settings["burn_in"]
    for ax, (name, draws) in zip(axes[:, 0], series.items(), strict=True):
        ax.plot(draws.T, linewidth=0.6)
        ax.axvspan(0, burn_in, color="0.92")
        ax.set_ylabel(name, parse_math=False)
        if truth and name in truth:
            ax.axhline(truth[name], color="k", linestyle="--", linewidth=1)
    kept = chain.log_weights[:, burn_in:]
    spread = np.ptp(kept)
    axes[-1, 0].set(xlabel="iteration", ylim=(kept.min() - spread - 1, kept.max() + spread / 2 + 1))
    return figure


def diagnostics(result: Any) -> Any:
    """Draw a filter's diagnostics against time: the columns of its `summary()`.

    Parameters
    ----------
    result
        The result of a filter. A Kalman filter's has the log evidence alone.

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
    >>> fg.plot.diagnostics(result).savefig("diagnostics.png")
    """
    series = {
        "ESS": [d.ess for d in result.diagnostics],
        "ancestors": [d.ancestors for d in result.diagnostics],
        "stages": [len(d.temperatures) for d in result.diagnostics],
        "acceptance": [np.mean(d.acceptance or np.nan) for d in result.diagnostics],
        "renewal": [d.renewal for d in result.diagnostics],
        "effective": [d.effective_particles for d in result.diagnostics],
        "predicted": [d.predictive_coverage for d in result.diagnostics],
        "log evidence": [d.log_evidence for d in result.diagnostics],
    }
    if result.diagnostics[0].ess is None:
        series = {"log evidence": series["log evidence"]}
    figure, axes = _axes(None, len(series), 1, size=(7, 2 + len(series)), sharex=True, squeeze=False)
    for ax, (name, values) in zip(axes[:, 0], series.items(), strict=True):
        ax.plot(result.times, np.array(values, dtype=float), ".-")
        ax.set_ylabel(name)
    axes[-1, 0].set_xlabel("t")
    return figure


def convergence(study: Any, *, ax: Any = None) -> Any:
    """Draw the errors of a refinement study on logarithmic axes, each with its last observed rate.

    Parameters
    ----------
    study
        The result of `convergence_study`.
    ax : matplotlib.axes.Axes, optional
        To draw into, in place of a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, F=lambda t, x: -x, Q=fg.Matern(V, 1.0, 2.0))
    >>> data = fg.Observations([1.0], [[0.1, 0.2]], fg.point_values(V, [0.25, 0.75]), covariance=0.01)
    >>> study = fg.convergence_study(lambda _: (model, data, 0.0), V.mesh(), dt=[0.1, 0.05, 0.025], seed=1)
    >>> fg.plot.convergence(study).savefig("convergence.png")
    """
    figure, ax = _axes(ax, size=(6, 4.5))
    for name, errors in study.errors.items():
        rates = study.rates[name][np.isfinite(study.rates[name])]
        label = f"{name}, rate {rates[-1]:.2f}" if len(rates) else name
        ax.loglog(getattr(study, study.variable), errors, "o-", label=label)
    ax.set(xlabel=study.variable, ylabel="error")
    ax.legend()
    return figure
