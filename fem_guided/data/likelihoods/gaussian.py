"""Gaussian noise, whose sensors may be correlated."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.special import ndtr

from .full import FullLikelihood


class GaussianDensity:
    """The density of residuals with mean zero and covariance `Σ`, of shape (sensor,) or (sensor, particle).

    It is made from `Σ^(−1/2)`, which is a dense or sparse lower triangular matrix, or only its diagonal.
    """

    def __init__(self, whitener: Any) -> None:
        self._whitener = whitener
        self._is_diagonal = whitener.ndim == 1
        diagonal = whitener if self._is_diagonal else whitener.diagonal()
        self._constants = np.log(diagonal / np.sqrt(2 * np.pi))
        self.log_normaliser = float(self._constants.sum())

    @classmethod
    def of_independent(cls, covariances: Sequence[np.ndarray]) -> "GaussianDensity":
        """The joint density of several observations, each with a covariance matrix or its diagonal."""
        if all(covariance.ndim == 1 for covariance in covariances):
            return cls(np.concatenate([np.zeros(0), *covariances]) ** -0.5)
        return cls(sp.block_diag([GaussianNoise(own).density.whitener for own in covariances], format="csr"))

    @cached_property
    def whitener(self) -> sp.csr_array:
        """`Σ^(−1/2)` as a sparse matrix."""
        if not self._is_diagonal:
            return sp.csr_array(self._whitener)
        rows = np.arange(len(self._whitener) + 1)
        return sp.csr_array((self._whitener, rows[:-1], rows), (len(self._whitener),) * 2)

    @cached_property
    def _transposed(self) -> Any:
        return sp.csr_array(self._whitener.T) if sp.issparse(self._whitener) else self._whitener.T

    def _times(self, matrix: Any, residuals: np.ndarray) -> np.ndarray:
        return (residuals.T * matrix).T if self._is_diagonal else matrix @ residuals

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """`Σ⁻¹ residuals`, which is minus the gradient of the log density."""
        return self._times(self._transposed, self._times(self._whitener, residuals))

    def log(self, residuals: np.ndarray, groups: sp.csr_array | None = None) -> np.ndarray:
        """The log density. If the rows of `groups` sum over independent observations, each has its own."""
        white = self._times(self._whitener, residuals)
        if groups is None:
            return self.log_normaliser - np.vecdot(white, white, axis=0) / 2
        white *= white
        white -= 2 * self._constants[:, None]
        return groups @ white / -2

    def log_by_sensor(self, residuals: np.ndarray) -> np.ndarray:
        """Terms that sum to the log density. Two correlated sensors share their cross term equally."""
        return self._constants[:, None] - residuals * self.solve(residuals) / 2


class GaussianNoise(FullLikelihood):
    """`y = L x + ε`, where `ε` has this covariance matrix, or these variances.

    The covariance is that of exactly the values that it is asked about, so it ignores the sensors' numbers.
    With `draws_by_sensor`, random numbers are used up sensor by sensor, and otherwise particle by particle.
    The results of a seed depend on that order.
    """

    _is_smooth = True

    def __init__(self, covariance: np.ndarray, *, draws_by_sensor: bool = False) -> None:
        self.covariance = covariance
        self.variances = covariance if covariance.ndim == 1 else covariance.diagonal()
        self._draws_by_sensor = draws_by_sensor

    @cached_property
    def density(self) -> GaussianDensity:
        if self.covariance.ndim == 1:
            return GaussianDensity(self.covariance**-0.5)
        root = np.linalg.cholesky(self.covariance)
        return GaussianDensity(solve_triangular(root, np.eye(len(root)), lower=True))

    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self.density.log_by_sensor((values - predicted).T).T

    def cdf(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return ndtr((values - predicted) / np.sqrt(self.variances))

    def _summed(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self.density.log((values - predicted).T)

    def _log_marginals(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return GaussianNoise(self.variances).log_density(values, predicted, sensors)

    def _offers(self, method: str, sensors: np.ndarray) -> bool:
        return True

    def _gaussian_among(self, sensors: np.ndarray) -> np.ndarray:
        return np.ones(len(sensors), dtype=bool)

    def _replicates(
        self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray, count: int
    ) -> np.ndarray:
        if self._draws_by_sensor:
            normals = generator.standard_normal(predicted.shape[::-1]).T
        else:
            normals = generator.standard_normal(predicted.shape)
        if self.covariance.ndim == 1:
            return predicted + normals * np.sqrt(self.covariance)
        return predicted + normals @ np.linalg.cholesky(self.covariance).T

    def _slopes(
        self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        return self.density.solve(values - predicted)
