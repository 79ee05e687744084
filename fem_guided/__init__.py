"""Bayesian filtering, smoothing and parameter estimation for semilinear SPDEs, on Firedrake.

The public interface is what `__all__` lists, here and in `guides`, `models`, `plot` and `scores`.
"""

from . import guides, models, plot, scores
from .convergence import convergence_study
from .data.likelihoods import Likelihood, Poisson, StudentT
from .data.observations import Observations
from .files.paraview import write_vtk
from .files.saving import load, save
from .inference.ensemble_kalman import ensemble_kalman_filter
from .inference.filtering import particle_filter
from .inference.kalman import kalman_filter, kalman_smoother, unscented_kalman_filter
from .inference.online import ParticleFilter
from .inference.particle_smoothing import log_evidence, particle_smoother
from .inference.simulation import simulate
from .inference.smoothing import smooth
from .inference.team import InferenceWarning
from .inference.tempering import Tempering
from .operators.model import SPDE, Gaussian
from .operators.noise import Matern, Modes, ResolutionWarning, SquareRoot, WhiteNoise
from .operators.nonlocal_drift import Nonlocal
from .operators.sensors import (
    disc_averages,
    local_averages,
    point_values,
    subdomain_averages,
    weighted_integrals,
)
from .runtime.manifest import VERSION

__version__ = VERSION
__all__ = [
    "SPDE", "Gaussian", "Nonlocal",
    "Matern", "Modes", "SquareRoot", "WhiteNoise",
    "disc_averages", "local_averages", "point_values", "subdomain_averages", "weighted_integrals",
    "Likelihood", "Observations", "Poisson", "StudentT", "simulate",
    "ParticleFilter", "Tempering", "log_evidence", "particle_filter", "particle_smoother", "smooth",
    "ensemble_kalman_filter", "kalman_filter", "kalman_smoother", "unscented_kalman_filter",
    "convergence_study", "load", "save", "write_vtk",
    "InferenceWarning", "ResolutionWarning",
    "guides", "models", "plot", "scores",
]  # fmt: skip
