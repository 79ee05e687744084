"""Colour scales, from the arguments that Matplotlib's own plots take."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.optional import require
from .figures import set_label

_BOTH_SIGNS = 0.1  # the share of the largest absolute value that the other sign must reach to centre a scale


@dataclass(frozen=True)
class Scale:
    """A colour scale. It has `levels` if it is in bands, and `extend` says at which ends values leave it."""

    norm: Any
    cmap: Any
    levels: np.ndarray | None
    extend: str

    @property
    def options(self) -> dict[str, Any]:
        return {"norm": self.norm, "cmap": self.cmap}

    def add_bar(self, ax: Any, label: str) -> None:
        """Put a colour bar beside one pair of axes, or beside an array of them."""
        mappable = require("matplotlib.cm", "plot", "matplotlib").ScalarMappable(**self.options)
        bar = np.ravel(ax)[0].figure.colorbar(mappable, ax=ax, shrink=0.8, extend=self.extend)
        set_label(bar.ax.yaxis, label)


@dataclass(frozen=True)
class Colours:
    """What the user asks of a colour scale, as `field` describes it."""

    vmin: float | None = None
    vmax: float | None = None
    norm: Any = None
    levels: Any = None
    cmap: Any = None
    limit: float | None = None

    def __post_init__(self) -> None:
        ends = [
            checks.number(name, end) for name in ("vmin", "vmax") if (end := vars(self)[name]) is not None
        ]
        if len(ends) == 2 and ends[0] >= ends[1]:
            raise ValueError(f"vmin must be below vmax, but they are {self.vmin} and {self.vmax}")
        if self.limit and (ends or self.norm is not None):
            raise ValueError("limit sets both ends of the scale, so it cannot go with vmin, vmax or norm")
        if ends and not isinstance(self.norm, str | None):
            raise ValueError("a Normalize has its own limits: give vmin and vmax to it, and not beside it")

    def scale(self, values: np.ndarray) -> Scale:
        """Return the scale for these values."""
        cm, colors = (require(f"matplotlib.{name}", "plot", "matplotlib") for name in ("cm", "colors"))
        values = np.ma.masked_invalid(values)
        low, high = (values.min(), values.max()) if values.count() else (0, 0)
        vmin, vmax = self.vmin, self.vmax
        is_counted = isinstance(self.levels, numbers.Integral | None)
        is_free = vmin is None and vmax is None and self.norm is None and is_counted
        is_centred = is_free and min(-low, high) > _BOTH_SIGNS * max(-low, high)
        if self.limit:
            is_centred = low < 0
        if self.limit or is_centred:
            vmax = self.limit or max(-low, high)
            vmin = -vmax if is_centred else 0
        default = "RdBu_r" if is_centred else None
        mappable = cm.ScalarMappable(self.norm, default if self.cmap is None else self.cmap)
        norm, cmap = mappable.norm, mappable.cmap
        mappable.set_clim(vmin, vmax)
        norm.autoscale_None(values if values.count() else [0])
        if not norm.scaled() or not norm.vmin <= norm.vmax:
            raise ValueError(f"the values, from {low:g} to {high:g}, are all outside the colour scale")
        if norm.vmax - norm.vmin <= 1e-12 * abs(norm.vmax):  # a constant field, up to rounding
            margin = 0.1 * abs(norm.vmax) or 0.1
            mappable.set_clim(norm.vmin - margin, norm.vmax + margin)

        levels = None if self.levels is None else self._boundaries(norm)
        first, last = (norm.vmin, norm.vmax) if levels is None else levels[[0, -1]]
        slack = 1e-9 * (last - first)
        extend = ("neither", "min", "max", "both")[int(low < first - slack) + 2 * int(high > last + slack)]
        if levels is not None:
            norm = colors.BoundaryNorm(levels, cmap.N, extend=extend)
        return Scale(norm, cmap, levels, extend)

    def _boundaries(self, norm: Any) -> np.ndarray:
        if not isinstance(self.levels, numbers.Integral):
            levels = checks.increasing("levels", self.levels)
            if len(levels) < 2:
                raise ValueError("levels must be a number of bands, or at least two boundaries")
            return levels
        count = checks.count("levels", self.levels)
        if self.norm is not None:
            return np.asarray(norm.inverse(np.linspace(0, 1, count + 1)))
        ticker = require("matplotlib.ticker", "plot", "matplotlib")
        return ticker.MaxNLocator(count + 1).tick_values(norm.vmin, norm.vmax)
