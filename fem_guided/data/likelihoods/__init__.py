"""The law of what a sensor reads, given `L x`.

Where it is not Gaussian, the guide follows a Gaussian stand-in, and the weights correct for it.

base            `Likelihood`, from which a user derives
full            `FullLikelihood`, which is all that the methods ask, and the adapter for a user's
gaussian        the Gaussian noise of a `covariance`, and its density
settings        a likelihood's numbers, by sensor and by time; and `BuiltIn`, which has such
errors          `Normal` and `StudentT`
counts          `Poisson`, `NegativeBinomial`, `Binomial` and `Bernoulli`
wrappers        what the next two share
censored        `Censored`
transformed     `Transformed`, whose function `formulas` evaluates
mixed           likelihoods that differ between sensors, or between times
"""

from .base import Likelihood
from .censored import Censored
from .counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from .errors import Normal, StudentT
from .full import NO_STAND_IN, FullLikelihood, Placement, SensorPrediction
from .mixed import AnyLikelihood, as_likelihood
from .transformed import Transformed

__all__ = [
    "NO_STAND_IN",
    "AnyLikelihood",
    "Bernoulli",
    "Binomial",
    "Censored",
    "FullLikelihood",
    "Likelihood",
    "NegativeBinomial",
    "Normal",
    "Placement",
    "Poisson",
    "SensorPrediction",
    "StudentT",
    "Transformed",
    "as_likelihood",
]
