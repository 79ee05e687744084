"""By what factor the model's noise is too small, overall and place by place.

A model is never right, and what it gets wrong acts on the filter as noise that it lacks. So the filter
multiplies the noise by a factor, which it raises while the data keep falling in the tails of their
predictions, and lowers again when they do not. Unlike an inflation of the spread, that suits a field with two
modes too: the model itself decides what the added noise does.

The evidence is each value's rank among predicted values, so neither two modes nor a spike can mislead it.
"""

import numpy as np
from mpi4py import MPI
from scipy import special

from ..data.datum import Datum
from ..runtime.parallel import total
from ..runtime.state import Stateful
from .neighbourhoods import Neighbourhoods

# These are in logarithms of the factor of the variance. A level takes effect once it is above zero. It rests
# below zero by its slack, so that chance alone seldom adds noise to a model that is right.
_SLACK = 0.5
_IN_FULL = 0.7  # the overall level from which it has all its effect
_LOCAL_SLACK = 1.0
_CHANGE = 0.25  # the variance of a level's change from one observation to the next
_LOCAL_CHANGE = 0.2
_FADING = 0.99  # of a level's height above its rest, at each observation
_LOCAL_FADING = 0.9
_HIGHEST = 2 * np.log(10.0)

_SMOOTHING = 0.25  # the newest observation's share in the running means that are reported
_INFORMATION = 20.0  # the overall mean spans at least so much, which is that of 40 sharp values
_WRONG = 1.4  # the factor of the noise from which the model is said to be wrong
_LOCALLY_WRONG = 1.6  # the same for a part of the domain, over the overall factor
_RECOVERED = 1.15
_STILL_WRONG = 0.7  # of the logarithm of the worst factor so far
_NAMED_STATIONS = 5


def excess_squares(values: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """For each value, the mean of `z² − 1` over the normal scores `z` of its rank among its replicates.

    That is zero on average if the replicates (value, path) have the right law, whatever that is.
    """
    below = (replicates < values[:, None]).sum(axis=1)
    at_most = (replicates <= values[:, None]).sum(axis=1)
    edges = np.clip(special.ndtri(np.linspace(0, 1, replicates.shape[1] + 2)), -40, 40)
    integrals = -edges * np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)  # of (z² − 1) φ(z)
    return (integrals[at_most + 1] - integrals[below]) * (len(edges) - 1) / (at_most + 1 - below)


@np.errstate(all="ignore")
def _evidence(
    datum: Datum, predicted: np.ndarray, nearest: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's score and information, for the logarithm of the factor of the variance.

    Half of it comes from the differences between Gaussian values and their `nearest` neighbours, since a
    model that is too smooth can predict every single value well. A value tells of the model's noise only as
    far as its own noise does not drown it.
    """
    replicates = datum.replicates(generator, predicted)
    variance = predicted.var(axis=1)
    shares = variance / (variance + datum.resolution(predicted.mean(axis=1), np.sqrt(variance)))
    excess = excess_squares(datum.values, replicates)
    if datum.has_gaussian_noise and len(nearest) > 1:
        spreads = replicates.std(axis=1, keepdims=True)
        values, replicates, predicted = (
            (block / spreads) - (block / spreads)[nearest]
            for block in (datum.values[:, None], replicates, predicted)
        )
        excess = np.stack([excess, excess_squares(values[:, 0], replicates)])
        shares = np.stack([shares, np.minimum(predicted.var(axis=1) / replicates.var(axis=1), 1)])
    excess, shares = np.atleast_2d(np.nan_to_num(excess), np.nan_to_num(shares))
    return np.mean(shares * excess, axis=0) / 2, np.mean(shares**2, axis=0) / 2


class NoiseInflation(Stateful):
    """The factor by which the filter multiplies the model's noise.

    `has_places` says whether the noise has an entry at each dof, so that its factor can vary in space.
    """

    stored = {"overall": ("_overall", "_usual", "_worst"), "local": ("_local", "_usual_local")}

    def __init__(self, size: int, comm: MPI.Comm, has_places: bool) -> None:
        self._comm = comm
        self._has_places = has_places
        self._overall = -_SLACK
        self._local = np.full(size, -_LOCAL_SLACK)  # at this rank's dofs
        self._usual = 0.0  # the running means of what took effect
        self._usual_local = np.zeros(size)
        self._worst = 0.0  # the logarithm of the largest factor that they have shown
        self.is_rising = False

    @property
    def _effect(self) -> float:
        """What the overall level adds. A low level is more likely chance than not, so it adds less."""
        return float(np.clip(2 * self._overall - _IN_FULL, 0, max(self._overall, 0)))

    @property
    def overall(self) -> float:
        return float(np.exp(self._effect / 2))

    @property
    def is_as_given(self) -> bool:
        """Whether the model's own noise has lately been about right."""
        return bool(np.exp(self._usual / 2) <= _WRONG)

    @property
    def has_recovered(self) -> bool:
        """Whether hardly any noise has lately been added, anywhere. Collective."""
        highest = self._comm.allreduce(self._usual_local.max(initial=0), op=MPI.MAX)
        return bool(np.exp((self._usual + highest) / 2) < _RECOVERED)

    @property
    def scale(self) -> np.ndarray | float:
        """What multiplies the noise: a number, or one for each of this rank's dofs."""
        if not self._has_places or not (self._local > 0).any():
            return self.overall
        return np.exp(np.minimum(self._effect + np.maximum(self._local, 0), _HIGHEST) / 2)

    def learn(
        self, datum: Datum, predicted: np.ndarray, near: Neighbourhoods, generator: np.random.Generator
    ) -> None:
        """A step of Fisher scoring, from predictions (sensor, path) that were made with the present scale."""
        if not datum.offers("sample") or predicted.shape[1] < 2:
            return
        scores, information = _evidence(datum, predicted, near.sensors.nearest, generator)
        step = scores.sum() / (information.sum() + 1 / _CHANGE)
        overall = np.clip(_FADING * (self._overall + _SLACK) + step - _SLACK, -_SLACK, _HIGHEST)
        self.is_rising = bool(overall > self._overall)
        self._overall = float(overall)
        tapers = near.patches_to_sensors
        unexplained = scores - information * max(step, 0)
        steps = near.patches.unity_by_dof @ (
            tapers @ unexplained / (tapers @ information + 1 / _LOCAL_CHANGE)
        )
        heights = np.clip(_LOCAL_FADING * (self._local + _LOCAL_SLACK) + steps, 0, _HIGHEST + _LOCAL_SLACK)
        self._local = heights - _LOCAL_SLACK

        self._usual += min(_SMOOTHING, float(information.sum()) / _INFORMATION) * (self._effect - self._usual)
        self._usual_local += _SMOOTHING * (np.maximum(self._local, 0) - self._usual_local)

    def back_off_after(self, log_weights: np.ndarray) -> None:
        """If any of these paths blew up, the added noise may be the cause."""
        if not np.isfinite(log_weights).all():
            self._overall = min(self._overall, self._overall / 2)
            self._local = np.minimum(self._local, self._local / 2)

    def message(self, datum: Datum) -> str | None:
        """What is wrong with the model, unless that is nothing, or far less than it has been. It names places
        by these sensors. Collective."""
        weights = abs(datum.footprint)
        sums, masses = total(self._comm, np.array([weights @ self._usual_local, weights.sum(axis=1)]))
        local = np.exp(sums / np.where(masses > 0, masses, 1) / 2)
        overall = np.exp(self._usual / 2)
        worst = [j for j in np.argsort(-local, kind="stable").tolist() if local[j] > _LOCALLY_WRONG]
        severity = np.log(overall * local.max())
        self._worst = max(self._worst, severity)
        if severity < _STILL_WRONG * self._worst:
            return None
        findings = [f"by a factor of about {overall:.2g} over all the sensors"] if overall > _WRONG else []
        if worst:
            stations = datum.stations
            named = list(dict.fromkeys(repr(stations[j]) for j in worst))
            listed = ", ".join(named[:_NAMED_STATIONS]) + (", …" if len(named) > _NAMED_STATIONS else "")
            noun = "stations" if len(named) > 1 else "station"
            findings.append(f"by a factor of about {overall * local[worst[0]]:.2g} around {noun} {listed}")
        if not findings:
            return None
        return (
            f"the model does not fit: up to time {datum.time:g} the data kept falling outside their "
            f"predicted intervals, as if its noise were too small {', and '.join(findings)}. The filter has "
            "added that noise, but forecasts will not. Check Q, the equation's coefficients, x0 and the "
            "sensors' noise"
        )
