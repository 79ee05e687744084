"""One-line plots. Each returns a Matplotlib figure; save it with `figure.savefig(path)`.

Plots of fields are collective over the mesh, and every rank gets the whole figure: save it on one.

fields      `field` and `heatmaps`
triangles   a field as coloured triangles: of a surface, of a solid's boundary, or of a slice
charts      `traces`, `diagnostics` and `convergence`
figures     new figures
"""

from .charts import convergence, diagnostics, traces
from .fields import field, heatmaps

__all__ = ["convergence", "diagnostics", "field", "heatmaps", "traces"]
