"""A linear problem on the unit square, and its exact solution in the cosine basis.

    dX = (NU ΔX − X) dt + Q^½ dW,      Q = SIGMA² (KAPPA² − Δ)^(−ALPHA),      X₀ = cos πx cos πy,

with natural boundary conditions, seen through averages over boxes. Each mode is an Ornstein–Uhlenbeck
process.
"""

from typing import Any

import firedrake as fd
import numpy as np
from scipy import stats

import fem_guided as fg

NU = 0.05
SIGMA = 100.0
KAPPA = 4.0
ALPHA = 4
WIDTH = 0.25  # of a sensor's box
VARIANCE = 0.01  # of its noise
CENTRES = np.array([[0.375, 0.125], [0.625, 0.875], [0.125, 0.625]])
TIMES = np.array([0.25, 0.5])
VALUES = np.array([[0.9, 0.7, -0.8], [0.1, 1.0, -0.2]])
_K = np.pi * np.arange(80)  # the wave numbers along an axis
_NORMS = np.where(_K > 0, np.sqrt(2), 1)


def build(mesh: Any, lumped: bool = False) -> tuple[fg.SPDE, fg.Observations, Any]:
    V = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    x, y = fd.SpatialCoordinate(mesh)
    A = -(NU * fd.inner(fd.grad(u), fd.grad(v)) + u * v) * fd.dx
    model = fg.SPDE(V, A, Q=fg.Matern(V, SIGMA, KAPPA, ALPHA, lumped=lumped), lumped=lumped)
    data = fg.Observations(TIMES, VALUES, fg.local_averages(V, CENTRES, WIDTH), VARIANCE)
    return model, data, fd.cos(fd.pi * x) * fd.cos(fd.pi * y)


def _field(mesh: Any, coefficients: np.ndarray) -> fd.Function:
    points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 3)).interpolate(fd.SpatialCoordinate(mesh))
    across, up = (_NORMS * np.cos(np.outer(axis, _K)) for axis in points.dat.data_ro.T)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 3))
    field.dat.data[:] = (across @ coefficients * up).sum(axis=1)
    return field


def exact(V: Any) -> dict[str, Any]:
    """Gaussian conditioning. In the sums, s and t are times, a and b sensors, and k and l wave numbers."""
    eigenvalues = _K[:, None] ** 2 + _K**2
    rates = NU * eigenvalues + 1
    powers = SIGMA**2 * (KAPPA**2 + eigenvalues) ** -ALPHA
    averages = _NORMS * np.cos(CENTRES[..., None] * _K) * np.sinc(_K * WIDTH / 2 / np.pi)
    L = averages[:, 0, :, None] * averages[:, 1, None]

    # The prior: each mode's mean, and its covariance between two times.
    decay = np.exp(-rates * TIMES[:, None, None])
    prior = np.zeros_like(decay)
    prior[:, 1, 1] = decay[:, 1, 1] / 2
    lags = abs(TIMES[:, None] - TIMES)[..., None, None]
    between = powers / (2 * rates) * (np.exp(-rates * lags) - decay[:, None] * decay)

    # The law of the observations, and what they add to the mean.
    covariance = np.einsum("akl,stkl,bkl->satb", L, between, L).reshape(VALUES.size, -1)
    covariance += VARIANCE * np.eye(VALUES.size)
    gap = (VALUES - np.einsum("akl,tkl->ta", L, prior)).ravel()
    pull = np.einsum("ta,akl->tkl", np.linalg.solve(covariance, gap).reshape(VALUES.shape), L)
    return {
        "guide": _field(V.mesh(), (decay * pull).sum(axis=0)),
        "posterior mean": [_field(V.mesh(), mean) for mean in prior + (between * pull).sum(axis=1)],
        "log evidence": stats.multivariate_normal.logpdf(gap, cov=covariance),
    }
