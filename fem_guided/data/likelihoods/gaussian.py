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

    def log(self, residuals: np.ndarray) -> np.ndarray:
        white = self._times(self._whitener, residuals)
        return self.log_normaliser - (white @ white if white.ndim == 1 else np.square(white).sum(axis=0)) / 2

    def log_by_sensor(self, residuals: np.ndarray) -> np.ndarray:
        """Terms that sum to the log density. Two correlated sensors share their cross term equally."""
        return self._constants[:, None] - residuals * self.solve(residuals) / 2


class JointDensity(GaussianDensity):
    """The density of several independent observations, whose residuals are joined end to end."""

    def __init__(self, noises: Sequence["GaussianNoise"]) -> None:
        self._noises = noises
        if all(noise.covariance.ndim == 1 for noise in noises):  # far quicker than joining matrices
            super().__init__(np.concatenate([np.zeros(0), *(noise.covariance for noise in noises)]) ** -0.5)
        else:
            super().__init__(sp.block_diag([noise.density.whitener for noise in noises], format="csr"))

    @cached_property
    def _sums(self) -> tuple[np.ndarray, sp.csr_array]:
        """Each observation's log normaliser, and the matrix that takes squares to −½ their sum in each."""
        ends = np.cumsum([0, *(len(noise.covariance) for noise in self._noises)])
        sums = sp.csr_array((np.ones(ends[-1]), np.arange(ends[-1]), ends), (len(ends) - 1, ends[-1]))
        return sums @ self._constants[:, None], -0.5 * sums

    def log_by_observation(self, residuals: np.ndarray) -> np.ndarray:
        """The terms of `log`, of shape (observation, particle)."""
        normalisers, halved_sums = self._sums
        return normalisers + halved_sums @ (self.whitener @ residuals) ** 2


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
