"""Charts of how a run went."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .figures import figure_and_axes
from .time_axis import clock_of, label_times, positions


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
    >>> chain = fg.smooth(model, data, 0.0, dt=0.1, iterations=60, seed=1)
    >>> fg.plot.traces(chain).savefig("traces.png")
    """
    series = {**chain._histories(), "log weight": chain.log_weights}
    figure, axes = figure_and_axes(
        None, len(series), 1, size=(8, 0.8 + 1.5 * len(series)), sharex=True, squeeze=False
    )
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
    figure, axes = figure_and_axes(
        None, len(series), 1, size=(7, 2 + len(series)), sharex=True, squeeze=False
    )
    clock = clock_of([result])
    for ax, (name, values) in zip(axes[:, 0], series.items(), strict=True):
        ax.plot(positions(result.times, clock), np.array(values, dtype=float), ".-")
        ax.set_ylabel(name)
    label_times(axes[-1, 0].xaxis, clock)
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
    figure, ax = figure_and_axes(ax, size=(6, 4.5))
    for name, errors in study.errors.items():
        rates = study.rates[name][np.isfinite(study.rates[name])]
        label = f"{name}, rate {rates[-1]:.2f}" if len(rates) else name
        ax.loglog(getattr(study, study.variable), errors, "o-", label=label)
    ax.set(xlabel=study.variable, ylabel="error")
    ax.legend()
    return figure
