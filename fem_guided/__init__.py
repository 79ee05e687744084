"""Bayesian filtering, smoothing and parameter estimation for semilinear SPDEs, on Firedrake.

The public interface is what `__all__` lists, here and in `guides`, `models`, `plot` and `scores`.

Imports go one way, down this list. Each folder's `__init__` says where to start in it.

files, plot, schemes, scores, models     results on disk and on screen, and ready models
gridded                         xarray fields onto a mesh, and results back onto a grid
forecasts                       forecasts from a result, and checks of predictions against the data
filters, smoothers, studies     the paper's algorithms, the Kalman family, and refinement studies
localised                       the localised filter: patches, local weights and the sparse guide
learning                        the priors of parameters, and how the ensemble filters learn them
runs                            what all methods share: the problem, the filters' driver, checkpoints, results
gradients                       the gradient of a path's log weight, by a backward sweep
guides                          the guiding function, and the guided proposal
stepping, data                  the time loop; observations and their likelihoods
equation                        what a user writes: the SPDE, its covariances, `X₀` and the sensors
forms, fem, linalg              UFL as compiled terms; function spaces; operators on blocks of particles
runtime                         MPI, random numbers, storage and the C compiler
"""

from . import guides, models, plot, schemes, scores
from .data.likelihoods import (
    Bernoulli,
    Binomial,
    Censored,
    Likelihood,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
    Transformed,
)
from .data.observations import Observations
from .data.reading import read_observations
from .equation.covariances import Matern, Modes, ResolutionWarning, SquareRoot, WhiteNoise
from .equation.initial import Gaussian
from .equation.nonlocal_drift import Nonlocal
from .equation.sensors import (
    disc_averages,
    local_averages,
    point_values,
    subdomain_averages,
    weighted_integrals,
)
from .equation.spde import SPDE
from .equation.time_series import TimeSeries
from .files.paraview import write_vtk
from .files.saving import load, save
from .filters.kalman.ensemble import ensemble_kalman_filter
from .filters.kalman.functions import kalman_filter, kalman_smoother, unscented_kalman_filter
from .filters.online import EnsembleKalmanFilter, ParticleFilter
from .filters.particle_filter import particle_filter
from .filters.tempering import Tempering
from .forecasts.forecast import forecast
from .forecasts.placement import variance_reduction
from .forecasts.validation import cross_validate, one_step_predictions
from .forms.integrals import integral
from .gridded.reading import from_grid, observations_from_grid
from .gridded.writing import to_xarray
from .learning.kinds import Bias, Drifting
from .runs.ranks import InferenceWarning
from .runs.simulation import simulate
from .runtime.manifest import VERSION
from .runtime.slow import PerformanceWarning
from .smoothers.fitting.fit import fit
from .smoothers.particle_smoother import log_evidence, particle_smoother
from .smoothers.smooth import smooth
from .studies.convergence import convergence_study

__version__ = VERSION
__all__ = [
    "SPDE",
    "EnsembleKalmanFilter",
    "Gaussian",
    "Bias",
    "Drifting",
    "Nonlocal",
    "TimeSeries",
    "integral",
    "Matern",
    "Modes",
    "SquareRoot",
    "WhiteNoise",
    "disc_averages",
    "local_averages",
    "point_values",
    "subdomain_averages",
    "weighted_integrals",
    "Likelihood",
    "Bernoulli",
    "Binomial",
    "Censored",
    "NegativeBinomial",
    "Normal",
    "Transformed",
    "Observations",
    "read_observations",
    "Poisson",
    "StudentT",
    "simulate",
    "ParticleFilter",
    "Tempering",
    "fit",
    "log_evidence",
    "particle_filter",
    "particle_smoother",
    "smooth",
    "ensemble_kalman_filter",
    "kalman_filter",
    "kalman_smoother",
    "unscented_kalman_filter",
    "forecast",
    "one_step_predictions",
    "cross_validate",
    "variance_reduction",
    "convergence_study",
    "load",
    "save",
    "write_vtk",
    "from_grid",
    "observations_from_grid",
    "to_xarray",
    "InferenceWarning",
    "PerformanceWarning",
    "ResolutionWarning",
    "guides",
    "models",
    "plot",
    "schemes",
    "scores",
]
