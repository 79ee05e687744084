"""What `localisation="auto"` chooses from the trials of `trials.py`: the radius, and whether to weigh.

Each choice is between a cautious candidate and a bolder one: a radius and the next wider, or no weights and
some. The bolder is taken if it predicts held-out particles better, unless it predicts held-out data clearly
worse. So the ensemble proposes, and the measurements can refuse what a wrong model suggests.
"""

from dataclasses import astuple, dataclass

import numpy as np

from ..data.datum import Datum
from ..runs.particles import Particles
from ..runtime.random import Stream
from ..runtime.state import Stateful
from ..runtime.store import Arrays
from .neighbourhoods import KALMAN_REACH, Localisation, Neighbourhoods
from .trials import Forecast, Losses, ParticleStep, Trial

PARTICLE_STEP = ParticleStep(share=0.5, least_ess=0.3, reach=0.7)
_FEWEST_PARTICLES = 8  # for a trial
_FIRST_TRIALS = (0, 1, 3)  # the numbers of the observations that have values
_BETWEEN_TRIALS = 8
_FORGETTING = 0.8  # the weight that a trial keeps at each later one
_FORGETTING_OF_DATA = 0.95  # they are noisier, and need more trials
_RUNG = 2**0.5  # the ratio of neighbouring radii
_RUNGS_TRIED = 2  # on each side of the present one
_WIDEST = 32  # diameters of the domain
_NARROWEST = 4  # spacings of the dofs
_TRIFLE = 0.01  # a difference in a held-out value's loss that counts as chance, however steady it is
_CLEARLY = 2.5  # standard errors
_REFUSAL_THRESHOLDS = (2.0, 0.0)  # the same, for each rung beyond the particles' best
_WORTH_WEIGHING = 0.005  # the least gain in the log error: resampling does harm that one analysis cannot show


@dataclass
class Comparison:
    """Running sums of the bolder candidate's loss less the cautious one's."""

    trials: float = 0.0
    of_particles: float = 0.0
    of_data: float = 0.0
    variance_of_data: float = 0.0

    def add(self, losses: Losses, cautious: int) -> None:
        """The bolder candidate is in the next column."""
        differences = losses.of_data[:, cautious + 1] - losses.of_data[:, cautious]
        self.trials += 1
        self.of_particles += losses.of_particles[cautious + 1] - losses.of_particles[cautious]
        self.of_data += differences.sum()
        self.variance_of_data += differences @ differences + len(differences) * _TRIFLE**2

    def age(self) -> None:
        self.trials *= _FORGETTING
        self.of_particles *= _FORGETTING
        self.of_data *= _FORGETTING_OF_DATA
        self.variance_of_data *= _FORGETTING_OF_DATA**2

    def favours_the_bolder(self, least_gain: float = 0.0) -> bool:
        return bool(self.of_particles <= -least_gain * self.trials) and not self.data_refuse(_CLEARLY)

    def data_refuse(self, standard_errors: float) -> bool:
        return bool(self.of_data > standard_errors * np.sqrt(self.variance_of_data))


def typical_share(datum: Datum, predicted: np.ndarray, near: Neighbourhoods) -> float:
    """The power of the likelihood that a typical patch could bear, were these predictions its particles."""
    return float(
        np.median(PARTICLE_STEP.shares(near.patches_to_sensors @ datum.log_density_by_sensor(predicted)))
    )


class Tuner(Stateful):
    """The radius moves on a ladder of radii, from a first guess."""

    def __init__(self, localisation: Localisation, particles: Particles) -> None:
        self.observations = 0  # that had values
        self.radius = np.nan  # to use at the latest observation
        self._localisation = localisation
        self._particles = particles
        self._guess = np.nan
        self._rung = 0
        self._radii: dict[int, Comparison] = {}  # of each rung with the next
        self._weights = Comparison()

    @property
    def particles_radius(self) -> float:
        """The radius that predicts held-out particles best."""
        return self._guess * _RUNG**self._rung

    @property
    def weighs(self) -> bool:
        """Whether the particles are to take a share of the data."""
        return bool(self._weights.trials) and self._weights.favours_the_bolder(_WORTH_WEIGHING)

    @property
    def is_due(self) -> bool:
        """Whether the next observation is one for trials."""
        return self.observations in _FIRST_TRIALS or self.observations % _BETWEEN_TRIALS == 0

    def observe(
        self,
        datum: Datum,
        states: np.ndarray | None,
        stream: Stream,
        *,
        tries_weights: bool,
        trusts_the_model: bool,
    ) -> None:
        """Make the choices for this observation. `states` (row, particle) are this member's unguided
        forecast, if there is one. Collective."""
        if not self.observations:
            self._guess = KALMAN_REACH * self._localisation.guess(datum)
        has_enough = np.isfinite(self._particles.log_weights).sum() >= _FEWEST_PARTICLES
        if self.is_due and states is not None and has_enough:
            forecast = Forecast(datum, self._localisation.sensors(datum), self._particles, states)
            self._make_trials(forecast, stream.child("trials").generator(), tries_weights)
        self.observations += 1
        self.radius = self.particles_radius * _RUNG ** (self._further_rungs() if trusts_the_model else 0)

    def neighbourhoods_for_weights(self, datum: Datum, predicted: np.ndarray) -> Neighbourhoods:
        """Return the neighbourhoods of the radius in use if a typical patch can bear the particles' largest
        share there, and otherwise those of `particles_radius`. `predicted` (sensor, path) are along unguided
        paths."""
        localisation = self._localisation
        for radius in (self.radius, self.particles_radius):
            near = localisation.around(datum, min(PARTICLE_STEP.reach * radius, localisation.widest))
            if typical_share(datum, predicted, near) == PARTICLE_STEP.share:
                break
        return near

    def _further_rungs(self) -> int:
        """Count the rungs beyond `particles_radius` to which the held-out data do not object.

        A taper leaves seams in the field, whose harm shows only in later forecasts. So the best radius for a
        whole run is wider than that for one analysis, if the model's correlations can be trusted. But
        resampled copies make held-out particles easy to predict, so with weights their best is wide already.
        """
        thresholds = _REFUSAL_THRESHOLDS[:1] if self.weighs else _REFUSAL_THRESHOLDS
        for further, threshold in enumerate(thresholds):
            comparison = self._radii.get(self._rung + further)
            if comparison is None or comparison.data_refuse(threshold):
                return further
        return len(thresholds)

    def _make_trials(self, forecast: Forecast, generator: np.random.Generator, tries_weights: bool) -> None:
        for comparison in (*self._radii.values(), self._weights):
            comparison.age()
        places = self._localisation.places
        limits = np.array([_NARROWEST * places.spacing, _WIDEST * places.diameter]) / self._guess
        lowest, highest = np.round(np.log(limits) / np.log(_RUNG)).astype(int).tolist()
        visited = set()
        while self._rung not in visited:  # a radius that moves as far as was tried may have further to go
            centre = self._rung
            visited.add(centre)
            rungs = range(centre - _RUNGS_TRIED, centre + _RUNGS_TRIED + 1)
            trial = Trial(forecast, self.particles_radius, generator)
            losses = trial.of_radii(self._guess * _RUNG ** np.array(rungs))
            for column, rung in enumerate(rungs[:-1]):
                self._radii.setdefault(rung, Comparison()).add(losses, column)
            self._climb(max(rungs[0], lowest), min(rungs[-1], highest))
            if abs(self._rung - centre) < _RUNGS_TRIED:
                break
        if tries_weights:
            self._weights.add(trial.of_shares(self.particles_radius, PARTICLE_STEP), 0)

    def _climb(self, lowest: int, highest: int) -> None:
        while self._rung > lowest and not self._radii[self._rung - 1].favours_the_bolder():
            self._rung -= 1
        while self._rung < highest and self._radii[self._rung].favours_the_bolder(least_gain=1e-9):
            self._rung += 1

    def arrays(self) -> Arrays:
        return {
            "state": np.array([self.observations, self._guess, self._rung]),
            "rungs": np.array(list(self._radii), dtype=int),
            "comparisons": np.array([astuple(each) for each in (self._weights, *self._radii.values())]),
        }

    def restore(self, arrays: Arrays) -> None:
        observations, self._guess, rung = arrays["state"].tolist()
        self.observations, self._rung = int(observations), int(rung)
        self._weights, *radii = (Comparison(*row) for row in arrays["comparisons"].tolist())
        self._radii = dict(zip(arrays["rungs"].tolist(), radii, strict=True))
