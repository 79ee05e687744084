"""The Jacobian of a term at quadrature points, assembled from its slopes.

There are many more points than dofs, so for a wide block that is cheaper than to go through the points.
"""

import numpy as np
import scipy.sparse as sp


class AssembledJacobian:
    """`output diag(slopes) gather`, whose entries are linear in the slopes (input, output, point).

    `gather` has the rows (input, point), and `spread`, the transpose of `output`, the rows (output, point).
    """

    def __init__(self, gather: sp.csr_array, spread: sp.csr_array, points: int) -> None:
        self.shape = (spread.shape[1], gather.shape[1])
        height, width = self.shape
        shape = (gather.shape[0] // points, spread.shape[0] // points, points)
        inputs, outputs, point = np.indices(shape).reshape(3, -1)
        # For each slope, every pair of an entry of `spread` and one of `gather` at its point.
        left = spread[outputs * points + point].tocoo()
        right = gather[inputs[left.row] * points + point[left.row]].tocoo()
        positions = left.col[right.row].astype(np.int64) * width + right.col
        pattern, entry = np.unique(positions, return_inverse=True)
        weights = left.data[right.row] * right.data
        self._from_slopes = sp.csr_array((weights, (entry, left.row[right.row])), (len(pattern), len(point)))
        self._columns = (pattern % width).astype(np.int32)
        self._starts = np.searchsorted(pattern, width * np.arange(height + 1)).astype(np.int32)

    def matrix(self, slopes: np.ndarray) -> sp.csr_array:
        entries = self._from_slopes @ slopes
        return sp.csr_array((entries, self._columns, self._starts), shape=self.shape)
