"""The Gaussian that a guide follows in place of another likelihood."""

import numpy as np

from ..data.datum import Datum
from .fit import StandIn


@np.errstate(all="ignore")
def fitted_stand_in(datum: Datum, predicted: np.ndarray) -> StandIn:
    """The quadratic with the log likelihood's mean gradient and curvature in each sensor, by finite
    differences at the predictions (sensor, path)."""
    first = datum.dense_covariance().diagonal()
    centre = datum.true_log_density(predicted)
    gradient = np.zeros(len(first))
    curvature = np.zeros(len(first))
    for j, h in enumerate(np.sqrt(first) / 10):
        step = h * (np.arange(len(first)) == j)[:, None]
        up = datum.true_log_density(predicted + step)
        down = datum.true_log_density(predicted - step)
        gradient[j] = (up - down).mean() / (2 * h)
        curvature[j] = (2 * centre - up - down).mean() / h**2
    variances = 1 / np.maximum(curvature, 0.02 / first)  # heavy tails have no curvature at an outlier
    target = predicted.mean(axis=1) + variances * gradient
    usable = np.isfinite(gradient + curvature)
    return StandIn(np.where(usable, target, datum.target), np.where(usable, variances, first))
