"""The order of the pivots decides the unscented filter's sigma points."""

import numpy as np
import pytest

from fem_guided.linalg.roots import NoiseCovariance, root_of_sum


@pytest.mark.parametrize("units", [[1, 1, 1], [1e6, 1e-6, 1]])
def test_the_most_uncertain_row_comes_first_in_any_units(units):
    units = np.array(units)
    deviations = np.array([[1.0], [5.0], [2.0]])
    root, _ = root_of_sum(units[:, None] * deviations, NoiseCovariance(np.diag(units**2.0)), None)
    covariance = deviations @ deviations.T + np.eye(3)
    np.testing.assert_allclose(root[:, 0] / units, covariance[1] / covariance[1, 1] ** 0.5)
