"""The pictures of `amari_comparison.py`, from its runs by (case, observations, method, truth)."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jobs import Job, Record

Late = Callable[[str, int, str, str], np.ndarray]


def figures(runs: dict[Job, Record], late: Late) -> dict[str, Any]:
    cases, counts, methods, truths = (list(dict.fromkeys(axis)) for axis in zip(*runs, strict=True))
    curves, curve_axes = _panels(len(cases), len(counts))
    costs, cost_axes = _panels(len(cases), len(counts))
    for i, j in np.ndindex(curve_axes.shape):
        for method in methods:
            own = [runs[cases[i], counts[j], method, k] for k in truths]
            times = own[0]["times"]
            errors = np.array([run["error"] for run in own])
            lower, upper = np.quantile(errors, [0.25, 0.75], axis=0)
            curve_axes[i, j].plot(times, errors.mean(axis=0), ".-", label=method)
            curve_axes[i, j].fill_between(times, lower, upper, alpha=0.12)

            seconds = np.mean([run["seconds"] for run in own])
            late_errors = late(cases[i], counts[j], method, "error")
            cost_axes[i, j].errorbar(seconds, late_errors.mean(), late_errors.std(), fmt="o", label=method)
        title = f"{cases[i]}, n = {counts[j]}"
        curve_axes[i, j].set(title=title, xlabel="t", ylabel="relative error")
        cost_axes[i, j].set(title=title, xlabel="CPU seconds", ylabel="relative error, late", xscale="log")
    for figure in (curves, costs):
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=len(methods))
    heatmaps = {case: _heatmaps(runs, case, [counts[0], counts[-1]], methods) for case in cases}
    return {"errors": curves, "cost": costs, **heatmaps}


def _panels(rows: int, columns: int) -> tuple[Any, Any]:
    size = (1 + 4 * columns, 6.5)
    return plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, sharex=True, sharey=True
    )


def _heatmaps(runs: dict[Job, Record], case: str, counts: list[int], methods: list[str]) -> Any:
    """The first truth's estimates and errors, a method to a row."""
    size = (13, 0.5 + 1.7 * len(methods))
    figure, axes = plt.subplots(
        len(methods), 4, figsize=size, layout="constrained", squeeze=False, sharex=True
    )
    for row, method in zip(axes, methods, strict=True):
        row[0].set_ylabel(f"{method}\nt")
        for (left, right), count in zip(row.reshape(2, 2), counts, strict=True):
            run = runs[case, count, method, 0]
            if "estimate" not in run:
                left.set_title("diverged")
                continue
            extent = (-10 * np.pi, 10 * np.pi, 0, run["times"][-1])
            top = abs(run["truth"]).max()
            shared = {"origin": "lower", "aspect": "auto", "extent": extent, "vmax": top}
            left.imshow(run["estimate"], cmap="RdBu_r", vmin=-top, **shared)
            right.imshow(abs(run["estimate"] - run["truth"]), cmap="magma", vmin=0, **shared)
    for (left, right), count in zip(axes[0].reshape(2, 2), counts, strict=True):
        left.set_title(f"estimate, n = {count}")
        right.set_title(f"error, n = {count}")
    return figure
