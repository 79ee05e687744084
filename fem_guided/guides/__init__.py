"""Guides steer particles towards the observations to come. Pass one as `guide=` to a filter or a sampler.

Start with `base.py`, the interface of a guide, and then `proposal.py`, which turns a guide into weighted
paths. `factors.py` holds the guiding function in low-rank form. The paper's guides are in `linear.py`, with
their Riccati equation in `flows.py` and `riccati.py`. The guide that knows the drift is in `linearised.py`,
with `recursion.py`, `pilot.py` and `fit.py`; `linearised_once.py` is the default filter's cheaper way to it.
`divided.py` shares the recursion among the ensemble's members, with `compiled_sweep.py`.
"""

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
