"""The law of what a sensor reads, given `L x`.

Where it is not Gaussian, the guide follows a Gaussian stand-in, and the weights correct for it.

base            `Likelihood`, and what the methods ask of any
settings        a likelihood's numbers, by sensor and by time; and `BuiltIn`, which has such
errors          `Normal` and `StudentT`
counts          `Poisson`, `NegativeBinomial`, `Binomial` and `Bernoulli`
wrappers        what the next two share
censored        `Censored`
transformed     `Transformed`, whose function `formulas` evaluates
mixed           likelihoods that differ between sensors, or between times
"""

from .base import NO_STAND_IN, Likelihood, Place, SensorPrediction
from .censored import Censored
from .counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from .errors import Normal, StudentT
from .mixed import AnyLikelihood, as_likelihood
from .transformed import Transformed

__all__ = [
    "NO_STAND_IN",
    "AnyLikelihood",
    "Bernoulli",
    "Binomial",
    "Censored",
    "Likelihood",
    "NegativeBinomial",
    "Normal",
    "Place",
    "Poisson",
    "SensorPrediction",
    "StudentT",
    "Transformed",
    "as_likelihood",
]
