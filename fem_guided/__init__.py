"""Bayesian filtering, smoothing and parameter estimation for semilinear SPDEs, on Firedrake."""

from .inference.smoothing import smooth
from .inference.smc import log_evidence, particle_smoother
from . import guides, models, plot, scores
from .data.likelihoods import Likelihood, Poisson, StudentT
from .data.observations import Observations
from .inference.filtering import ParticleFilter, particle_filter
from .inference.simulation import simulate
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
