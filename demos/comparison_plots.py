"""The pictures of `amari_comparison.py`, from its runs by (case, observations, method, truth)."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jobs import Job, Record

Late = Callable[[str, int, str, str], np.ndarray]


def figures(runs: dict[Job, Record], late: Late) -> dict[str, Any]:
    cases, counts, methods, truths = (list(dict.fromkeys(axis)) for axis in zip(*runs, strict=True))
    options: dict[str, Any] = {"layout": "constrained", "squeeze": False, "sharex": True, "sharey": True}
    curves, curve_axes = plt.subplots(len(cases), len(counts), figsize=(1 + 4 * len(counts), 6.5), **options)
    costs, cost_axes = plt.subplots(len(cases), len(counts), figsize=(1 + 4 * len(counts), 6.5), **options)
    for i, j in np.ndindex(curve_axes.shape):
        for method in methods:
            own = [runs[cases[i], counts[j], method, k] for k in truths]
            times, errors = own[0]["times"], np.array([run["error"] for run in own])
            curve_axes[i, j].plot(times, errors.mean(axis=0), ".-", label=method)
            curve_axes[i, j].fill_between(times, *np.quantile(errors, [0.25, 0.75], axis=0), alpha=0.12)
            seconds, error = (
                np.mean([run["seconds"] for run in own]),
                late(cases[i], counts[j], method, "error"),
            )
            cost_axes[i, j].errorbar(seconds, error.mean(), error.std(), fmt="o", label=method)
        title = f"{cases[i]}, n = {counts[j]}"
        curve_axes[i, j].set(title=title, xlabel="t", ylabel="relative error")
        cost_axes[i, j].set(title=title, xlabel="CPU seconds", ylabel="relative error, late", xscale="log")
    for figure, axes in ((curves, curve_axes), (costs, cost_axes)):
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(methods))
    heatmaps = {case: _heatmaps(runs, case, [counts[0], counts[-1]], methods) for case in cases}
    return {"errors": curves, "cost": costs, **heatmaps}


def _heatmaps(runs: dict[Job, Record], case: str, counts: list[int], methods: list[str]) -> Any:
    """The first truth's estimates and errors, a method to a row."""
    size = (13, 0.5 + 1.7 * len(methods))
    figure, axes = plt.subplots(
        len(methods), 4, figsize=size, layout="constrained", squeeze=False, sharex=True
    )
    for row, method in zip(axes, methods, strict=True):
        row[0].set_ylabel(f"{method}\nt")
        for pair, count in zip(row.reshape(2, 2), counts, strict=True):
            if "estimate" not in (run := runs[case, count, method, 0]):
                pair[0].set_title("diverged")
                continue
            extent, top = (-10 * np.pi, 10 * np.pi, 0, run["times"][-1]), abs(run["truth"]).max()
            shared = {"origin": "lower", "aspect": "auto", "extent": extent, "vmax": top}
            pair[0].imshow(run["estimate"], cmap="RdBu_r", vmin=-top, **shared)
            pair[1].imshow(abs(run["estimate"] - run["truth"]), cmap="magma", vmin=0, **shared)
    for ax, title in zip(
        axes[0], [f"{what}, n = {n}" for n in counts for what in ("estimate", "error")], strict=True
    ):
        ax.set_title(title)
    return figure
