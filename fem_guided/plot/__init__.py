"""One-line plots. All but `animate` return a Matplotlib figure; save it with `figure.savefig(path)`.

Plots of fields are collective over the mesh, and every rank gets the whole figure: save it on one.

fields      `field` and `heatmaps`
triangles   a field as coloured triangles: of a surface, of a solid's boundary, or of a slice
charts      `traces`, `diagnostics` and `convergence`
predictions `fan` and `calibration`
movies      `animate`, which writes a GIF
time_axis   times as the user's dates
figures     new figures
"""

from .charts import convergence, diagnostics, traces
from .fields import field, heatmaps
from .movies import animate
from .predictions import calibration, fan

__all__ = ["animate", "calibration", "convergence", "diagnostics", "fan", "field", "heatmaps", "traces"]
