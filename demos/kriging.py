"""Simple kriging of independent snapshots, with the likeliest anisotropic Matérn covariance."""

import numpy as np
from scipy import optimize, stats
from scipy.spatial.distance import cdist


class Kriging:
    """From `values` (snapshot, site) at `sites` (site, 2), whose mean is zero."""

    def __init__(self, sites: np.ndarray, values: np.ndarray, least_nugget: float) -> None:
        self.sites, self.values, self._least = sites, values, least_nugget
        start = np.log([values.std(), values.std() / 5, *np.ptp(sites, axis=0)])
        self._assign(
            optimize.minimize(self._misfit, start, method="Nelder-Mead", options={"maxiter": 4000}).x
        )

    def _assign(self, logs: np.ndarray) -> None:
        self.std, self.nugget = np.exp(logs[0]), np.hypot(np.exp(logs[1]), self._least)
        self.lengths = np.exp(logs[2:])
        self._observed = self._covariance(self.sites) + self.nugget**2 * np.eye(len(self.sites))

    def _covariance(self, points: np.ndarray) -> np.ndarray:
        distance = np.sqrt(3) * cdist(points / self.lengths, self.sites / self.lengths)
        return self.std**2 * (1 + distance) * np.exp(-distance)

    def _misfit(self, logs: np.ndarray) -> float:
        self._assign(logs)
        return -stats.multivariate_normal.logpdf(self.values, cov=self._observed).sum()

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance (snapshot, point) of new measurements."""
        cross = self._covariance(points)
        weights = np.linalg.solve(self._observed, cross.T)
        variance = self.std**2 + self.nugget**2 - (cross.T * weights).sum(axis=0)
        return self.values @ weights, np.tile(variance, (len(self.values), 1))
