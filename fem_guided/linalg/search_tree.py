"""SciPy's search tree, made safe for a process in which denormal numbers are flushed to zero."""

import numpy as np
from scipy.spatial import KDTree

_NEARLY_ZERO = 1e-200


def search_tree(points: np.ndarray, boxsize: np.ndarray | None = None) -> KDTree:
    """Use this in place of `KDTree`.

    Where many points share a coordinate, SciPy splits them at the next larger number. After zero that is a
    denormal, and Firedrake's kernels make the processor take those for zero. The tree would then split the
    same points for ever, until the process died. So zeros are moved by far less than any distance can show.
    """
    return KDTree(np.where(abs(points) < _NEARLY_ZERO, _NEARLY_ZERO, points), boxsize=boxsize)
