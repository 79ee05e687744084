"""Guides steer particles towards the observations to come. Pass one as `guide=` to a filter or a sampler."""

from .base import Guide, Unguided
from .factors import Factors
from .forms import covariance_form, information_form
from .linear import Brownian, OrnsteinUhlenbeck
from .linearised import Linearised

__all__ = [
    "Brownian",
    "Factors",
    "Guide",
    "Linearised",
    "OrnsteinUhlenbeck",
    "Unguided",
    "covariance_form",
    "information_form",
]
