"""Square roots of dense covariances. Rows are scaled first, so that no choice depends on their units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

_MOST_VARIANCE = 1e6  # over that of the step's noise; beyond it a sum of covariances rounds the noise away


def _scales(variances: np.ndarray) -> np.ndarray:
    """Standard deviations, tilted so that ties between pivots are not left to rounding."""
    deviations = np.sqrt(np.where(variances > 0, variances, 1.0))
    return deviations * np.linspace(1, 1.001, len(variances))


def _cholesky(covariance: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root with as many columns as the rank, and the rows in which it is lower triangular.

    Each pivot is the row with the most variance left, measured in its `units`, which are variances too.
    """
    scales = _scales(units)
    triangle, order, rank, _ = linalg.lapack.dpstrf(covariance / scales / scales[:, None], lower=1)
    return scales[:, None] * np.tril(triangle[:, :rank])[np.argsort(order)], order[:rank] - 1


def root_of(covariance: np.ndarray) -> np.ndarray:
    return _cholesky(covariance, covariance.diagonal())[0]


@dataclass(frozen=True)
class NoiseCovariance:
    """The dense covariance of a step's noise. Its root is made only if it is needed."""

    covariance: np.ndarray

    @cached_property
    def root(self) -> np.ndarray:
        return root_of(self.covariance)


@dataclass(frozen=True)
class Link:
    """Earlier standard normals, given later ones `ξ`, are `N(shift + slope ξ, covariance)`."""

    shift: np.ndarray
    slope: np.ndarray
    covariance: np.ndarray

    @classmethod
    def identity(cls, size: int) -> "Link":
        return cls(np.zeros(size), np.eye(size), np.zeros((size, size)))


def root_of_sum(
    deviations: np.ndarray, noise: NoiseCovariance, link: Link | None
) -> tuple[np.ndarray, Link | None]:
    """`deviations w + noise` as `root ξ`, for standard normal `w` and `ξ`. A link to the first entries of
    `w` becomes one to `ξ`.

    The root is the pivoted Cholesky factor. Where forming the covariance would lose the noise, QR gives it.
    """
    variances = np.einsum("ij,ij->i", deviations, deviations)
    if np.any(variances > _MOST_VARIANCE * noise.covariance.diagonal()):
        return _by_qr(np.hstack([deviations, noise.root]), link)
    # In the noise's units the most uncertain rows come first, which makes far better sigma points.
    root, pivots = _cholesky(deviations @ deviations.T + noise.covariance, noise.covariance.diagonal())
    if link is None:
        return root, None
    cross = deviations[pivots, : link.slope.shape[1]] @ link.slope.T
    slope = linalg.solve_triangular(root[pivots], cross, lower=True).T
    return root, Link(link.shift, slope, link.covariance + link.slope @ link.slope.T - slope @ slope.T)


def _by_qr(columns: np.ndarray, link: Link | None) -> tuple[np.ndarray, Link | None]:
    scales = _scales(np.einsum("ij,ij->i", columns, columns))
    mode = "r" if link is None else "economic"
    *rotation, triangle, order = linalg.qr(columns.T / scales, mode=mode, pivoting=True)
    rank = np.count_nonzero(abs(triangle.diagonal()) > 1e-14)
    root = scales[:, None] * triangle[:rank].T[np.argsort(order)]
    if link is None:
        return root, None
    basis = rotation[0][:, :rank]
    linked = link.slope.shape[1]
    slope = link.slope @ basis[:linked]
    rest = -slope @ basis.T
    rest[:, :linked] += link.slope
    return root, Link(link.shift, slope, link.covariance + rest @ rest.T)
