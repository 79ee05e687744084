import numpy as np
import pytest

from fem_guided.fem.covariance_factors import inverse_power


@pytest.mark.parametrize("power", [0.02, 0.5, 0.75, 0.98])
@pytest.mark.parametrize("top", [1.0001, 30.0, 1e5, 1e9])
def test_rational_approximation_meets_its_tolerance(power, top):
    constant, weights, shifts = inverse_power(power, top, 1e-6)
    x = top ** np.random.default_rng(0).random(5000)
    assert (
        shifts.min() > 0
        and abs((constant + (weights / (x[:, None] + shifts)).sum(1)) * x**power - 1).max() < 1.01e-6
    )
