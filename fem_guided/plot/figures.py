"""Figures and their axes. Matplotlib is imported only when one is made."""

from typing import Any

import numpy as np

from ..runtime.optional import require


def figure_and_axes(ax: Any, *grid: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    """The figure and the axes: those of `ax` if it is given, or else new ones."""
    if ax is not None:
        return ax.figure, ax
    pyplot = require("matplotlib.pyplot", "plot", "matplotlib")
    return pyplot.subplots(*grid, figsize=size, layout="constrained", **options)


def given_axes(ax: Any, rows: int, columns: int, **options: Any) -> tuple[Any, np.ndarray]:
    """The same for several panels, whose axes come as a flat array."""
    if ax is None:
        ax = figure_and_axes(None, rows, columns, **options)[1]
    axes = np.ravel(ax)
    if len(axes) != rows * columns:
        raise ValueError(f"ax must have axes for each of the {rows * columns} panels, but it has {len(axes)}")
    return axes[0].figure, axes


def set_label(axis: Any, text: str) -> None:
    """Label an axis with plain text. An empty text leaves the label that it has."""
    if text:
        axis.set_label_text(text, parse_math=False)
