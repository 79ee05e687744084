"""One-line plots. All but `animate` return a Matplotlib figure; save it with `figure.savefig(path)`.

Plots of fields are collective over the mesh, and every rank gets the whole figure: save it on one.

fields      `field` and `heatmaps`
movies      `animate`, which writes a GIF
pictures    what those draw of a field: a line, or coloured triangles and arrows
triangles   a field as triangles: of a surface, of a solid's boundary, or of a slice
colours     colour scales
fans        `fan` and `parameters`
readings    one sensor's values, and a result's quantiles on their scale
predictions `calibration`
charts      `traces`, `diagnostics` and `convergence`
time_axis   times as the user's dates
figures     figures and their axes
"""

from .charts import convergence, diagnostics, traces
from .fans import fan, parameters
from .fields import field, heatmaps
from .movies import animate
from .predictions import calibration

__all__ = [
    "animate",
    "calibration",
    "convergence",
    "diagnostics",
    "fan",
    "field",
    "heatmaps",
    "parameters",
    "traces",
]
