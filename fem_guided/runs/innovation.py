"""An observation against a Gaussian forecast of it, which every Kalman update starts from."""

import numpy as np

from ..data.datum import Datum
from ..linalg.roots import root_of
from ..runtime.random import Stream
from .weights import log_sum

_DRAWS = 4000


class Innovation:
    """An observation, against the forecast `mean + root ξ` of `L x`, with `ξ` standard normal.

    All follows from the singular values of `Σ^(−1/2) root`. So `Σ` is never added to a far larger
    covariance, and the sensors' units cancel.
    """

    def __init__(self, datum: Datum, mean: np.ndarray, root: np.ndarray) -> None:
        self._datum = datum
        self._mean = mean
        self._root = root
        sensors, columns = root.shape
        self._left, self._singular, self._right = np.linalg.svd(
            datum.whitener @ root, full_matrices=columns < sensors
        )
        self._variances = 1 + np.pad(self._singular, (0, sensors - len(self._singular))) ** 2
        self._gap = self._left.T @ (datum.whitener @ (datum.target - mean))

    def solve(self, block: np.ndarray) -> np.ndarray:
        """`(root rootᵀ + Σ)⁻¹ block`."""
        whitener = self._datum.whitener
        return whitener.T @ (self._left / self._variances @ (self._left.T @ (whitener @ block)))

    @property
    def shift(self) -> np.ndarray:
        """The mean of `ξ` given the observation."""
        return (self._gap / self._variances)[: len(self._singular)] * self._singular @ self._right

    def narrowed(self, block: np.ndarray) -> np.ndarray:
        """`block` times the symmetric root of the covariance of `ξ` given the observation."""
        shrinkage = 1 - (1 + self._singular**2) ** -0.5
        return block - (block @ self._right.T * shrinkage) @ self._right

    def log_evidence(self, stream: Stream) -> float:
        """Return the log density of the observation. If its likelihood is not Gaussian, that is found by
        importance sampling from the stand-in's posterior."""
        datum = self._datum
        log = (
            datum.log_normaliser - float(np.sum(self._gap**2 / self._variances + np.log(self._variances))) / 2
        )
        if datum.has_gaussian_noise:
            return log
        narrowed = self.narrowed(self._root)
        spread = root_of(narrowed @ narrowed.T)
        normals = stream.generator().normal(size=(spread.shape[1], _DRAWS))
        draws = (self._mean + self._root @ self.shift)[:, None] + spread @ normals
        stand_in = datum.stand_in_log_density(draws)
        return log + log_sum(datum.true_log_density(draws) - stand_in) - float(np.log(_DRAWS))
