"""What the Gaussian filters share."""

import numpy as np
from scipy import linalg

from ..data.datum import Datum
from ..runs.weights import log_sum
from ..runtime.random import Stream

_DRAWS = 4000


class Innovation:
    """An observation, against the forecast `N(mean, covariance)` of `L x`."""

    def __init__(self, datum: Datum, mean: np.ndarray, covariance: np.ndarray) -> None:
        self._datum = datum
        self._mean = mean
        self._covariance = covariance
        self._root = np.linalg.cholesky(covariance + datum.dense_covariance())

    def solve(self, block: np.ndarray) -> np.ndarray:
        return linalg.cho_solve((self._root, True), block)

    def log_evidence(self, stream: Stream) -> float:
        """For a likelihood that is not Gaussian, by importance sampling from the stand-in's posterior."""
        datum = self._datum
        gap = datum.target - self._mean
        log = float(-gap @ self.solve(gap) / 2 - np.log(np.sqrt(2 * np.pi) * self._root.diagonal()).sum())
        if datum.likelihood is None:
            return log
        gain = self.solve(self._covariance).T
        squares, vectors = np.linalg.eigh(self._covariance - gain @ self._covariance)
        spread = vectors * np.sqrt(np.maximum(squares, 0)) @ vectors.T
        normals = stream.generator().normal(size=(len(gap), _DRAWS))
        draws = (self._mean + gain @ gap)[:, None] + spread @ normals
        stand_in = datum.log_normaliser - ((datum.whitener @ (draws - datum.target[:, None])) ** 2).sum(0) / 2
        return log + log_sum(datum.true_log_density(draws) - stand_in) - float(np.log(_DRAWS))
