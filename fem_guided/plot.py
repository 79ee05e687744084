"""One-line plots. Each returns a Matplotlib figure; save it with `figure.savefig(path)`.

Plots of fields are collective over the mesh, and every rank gets the whole figure: save it on one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from .algebra.geometry import cell_nodes, tabulate
from .algebra.space import Space, scalar_parts
from .runtime.optional import require

__all__ = ["convergence", "diagnostics", "field", "heatmaps", "traces"]


def _axes(ax: Any, *grid: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    if ax is not None:
        return ax.figure, ax
    return require("matplotlib.pyplot", "plot", "matplotlib").subplots(
        *grid, figsize=size, layout="constrained", **options
    )


def _sampled(functions: Sequence[fd.Function], component: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The vertices (cell, vertex, axis) of the whole mesh, and the values (function, cell, vertex) there."""
    space = Space(functions[0].function_space())
    index = space.component(component)
    scalar = space.components[index].space
    corners = np.array(scalar.finat_element.cell.get_vertices())
    basis, values = tabulate(scalar, corners)[(0,) * corners.shape[1]], []
    for function in functions:
        own = (
            fd.Function(scalar).interpolate(scalar_parts(function)[index]) if function.ufl_shape else function
        )
        values.append(own.dat.data_ro_with_halos[cell_nodes(scalar)] @ basis.T)
    vertices = np.concatenate(space.comm.allgather(space.geometry.vertices))
    return vertices, np.concatenate(space.comm.allgather(np.array(values)), axis=1)


def _along_line(functions: Sequence[fd.Function], component: int | None) -> tuple[np.ndarray, np.ndarray]:
    vertices, values = _sampled(functions, component)
    if vertices.shape[2] != 1:
        raise ValueError("this plot is for fields in one dimension")
    x = vertices[..., 0]
    order = np.lexsort((np.repeat(x.mean(axis=1), 2), x.ravel()))
    return x.ravel()[order], values.reshape(len(values), -1)[:, order]


def _colours(values: np.ndarray, limit: float | None) -> dict[str, Any]:
    limit = limit or abs(values).max() or 1
    return (
        {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        if values.min() < 0
        else {"cmap": "viridis", "vmin": 0, "vmax": limit}
    )


def field(
    function: fd.Function,
    variance: fd.Function | None = None,
    *,
    component: int | None = None,
    title: str = "",
    limit: float | None = None,
    ax: Any = None,
) -> Any:
    """A 1D field as a line, with a band of two standard deviations if `variance` is given; a 2D field in
    colours up to `limit`."""
    figure, ax = _axes(ax, size=(6, 4))
    if function.function_space().mesh().unique().geometric_dimension == 1:
        x, values = _along_line([function] if variance is None else [function, variance], component)
        ax.plot(x, values[0])
        if variance is not None:
            ax.fill_between(x, *(values[0] + sign * np.sqrt(abs(values[1])) for sign in (-2, 2)), alpha=0.25)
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
    """Space–time pictures of 1D fields on one colour scale: a panel for each title, a Function for each
    time."""
    figure, axes = _axes(None, 1, len(panels), size=(1 + 3.6 * len(panels), 4), sharey=True, squeeze=False)
    lines = [_along_line(functions, component) for functions in panels.values()]
    colours = _colours(np.concatenate([values.ravel() for _, values in lines]), None)
    for ax, title, (x, values) in zip(axes[0], panels, lines, strict=True):
        image = ax.pcolormesh(
            x, times, values, shading="gouraud" if len(times) > 1 else "nearest", rasterized=True, **colours
        )
        ax.set_title(title, parse_math=False)
        ax.set_xlabel("ξ")
    axes[0, 0].set_ylabel("t")
    figure.colorbar(image, ax=axes[0])
    return figure


def traces(chain: Any, truth: Mapping[str, float] | None = None) -> Any:
    """Each parameter and the log weight against the iteration, burn-in included, with a line for each
    chain."""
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
    axes[-1, 0].set(
        xlabel="iteration", ylim=(kept.min() - np.ptp(kept) - 1, kept.max() + np.ptp(kept) / 2 + 1)
    )
    return figure


def diagnostics(result: Any) -> Any:
    """A filter's ESS, ancestors, tempering stages, acceptance rate and log evidence, for each observation."""
    series = {
        "ESS": [d.ess for d in result.diagnostics],
        "ancestors": [d.ancestors for d in result.diagnostics],
        "stages": [len(d.temperatures) for d in result.diagnostics],
        "acceptance": [np.mean(d.acceptance or np.nan) for d in result.diagnostics],
        "log evidence": [d.log_evidence for d in result.diagnostics],
    }
    if result.diagnostics[0].ess is None:
        series = {"log evidence": series["log evidence"]}
    figure, axes = _axes(None, len(series), 1, size=(7, 2 + len(series)), sharex=True, squeeze=False)
    for ax, (name, values) in zip(axes[:, 0], series.items(), strict=True):
        ax.plot(result.times, values, ".-")
        ax.set_ylabel(name)
    axes[-1, 0].set_xlabel("t")
    return figure


def convergence(study: Any, *, ax: Any = None) -> Any:
    """The errors of a `convergence_study`, each with its last observed rate."""
    figure, ax = _axes(ax, size=(6, 4.5))
    for name, errors in study.errors.items():
        rates = study.rates[name][np.isfinite(study.rates[name])]
        label = f"{name}, rate {rates[-1]:.2f}" if len(rates) else name
        ax.loglog(getattr(study, study.variable), errors, "o-", label=label)
    ax.set(xlabel=study.variable, ylabel="error")
    ax.legend()
    return figure
