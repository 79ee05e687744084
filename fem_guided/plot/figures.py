"""New figures. Matplotlib is imported only when one is made."""

from typing import Any

from ..runtime.optional import require


def figure_and_axes(ax: Any, *grid: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    """The figure and the axes: those of `ax` if it is given, or else new ones."""
    if ax is not None:
        return ax.figure, ax
    pyplot = require("matplotlib.pyplot", "plot", "matplotlib")
    return pyplot.subplots(*grid, figsize=size, layout="constrained", **options)
