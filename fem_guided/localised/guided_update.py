"""How the localised filter takes in an observation with particles that are guided towards it."""

from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np
import scipy.sparse as sp

from ..guides import Guide, Unguided
from ..guides.intervals import Interval
from ..runs.particles import Particles
from ..runs.problem import Setup
from ..runs.ranks import BlowUp
from ..runs.results import Diagnostics
from ..runs.weights import ess_by_row, normalised
from ..runtime.state import Stateful
from . import patch_weights
from .analysis import LocalAnalysis
from .choices import Choice
from .guided_forecast import LINEARISED, PAPER, LocalForecast
from .neighbourhoods import Neighbourhoods
from .noise_inflation import NoiseInflation
from .sparse_guide import LocalGuide

_LEAST_ESS = 20  # of 100 particles or more, for weights that "auto" flattens
_COLLAPSED = 0.05  # of the particles, for the ESS of a typical patch
_HOPELESS = 30.0  # a spread of the log weights at which flattening leaves little of the data


@dataclass(frozen=True)
class UpdateSettings:
    """How one observation is to be taken in. Both neighbourhoods have the same patches."""

    for_weights: Neighbourhoods
    for_kalman: Neighbourhoods
    is_tuned: bool  # whether a tuner made it; otherwise the update chooses its own share
    share: float = 1.0  # the power of the likelihood that the particles are to take
    predicted: np.ndarray | None = None  # values (sensor, path) along unguided paths, if some were run

    @property
    def chosen(self) -> Neighbourhoods:
        """The neighbourhoods whose radius was given or chosen. A tuner chooses that of the Kalman step."""
        return self.for_kalman if self.is_tuned else self.for_weights


class GuidedUpdate(Stateful):
    """It keeps the choice of a guide from one observation to the next. `report` is told of any trouble."""

    stored = {"choice": "_choice_as_array", "spread": "_spread"}

    def __init__(
        self,
        setup: Setup,
        particles: Particles,
        local: LocalGuide,
        guide: Guide | None,
        memory: float,
        noise: NoiseInflation,
        report: Callable[[str], None],
        is_auto: bool,
    ) -> None:
        self.guide = guide
        self.choice = Choice()
        self._setup = setup
        self._particles = particles
        self._local = local
        self._memory = memory
        self._noise = noise
        self._report = report
        self._is_auto = is_auto  # whether the user left the radius and the shares to the filter
        self._spread = np.inf  # of a patch's log weights at the last observation

    def update(
        self, number: int, interval: Interval, states: np.ndarray, settings: UpdateSettings
    ) -> tuple[LocalAnalysis, Diagnostics]:
        """Take in the observation with this number, from this member's `states` (row, particle)."""
        particles = self._particles
        near, for_kalman = settings.for_weights, settings.for_kalman
        forecast = self._forecast(number, interval, states, near)
        forecast.reuse(settings.predicted)
        datum = forecast.datum
        guide, share = self._choose(number, forecast, settings)

        # 1. Evolve the particles under the guide, and keep the log weight's terms where they arise.
        terms = forecast.draw(guide, share)
        self._check_survivors(terms.paths.shared, datum.time)
        analysis = LocalAnalysis(self._setup, particles, interval, terms.paths.states, forecast.stream)

        # 2. Each patch weighs by the terms near it.
        log_weights = particles.gather_columns(terms.tapered(near))
        _check_patches(log_weights, datum.time)
        ess = float(np.median(ess_by_row(log_weights)))
        self._spread = patch_weights.spread(log_weights)
        self._report_if_uneven(ess, datum.time)
        log_evidence = patch_weights.log_evidence(log_weights, particles.gather_columns(terms.divided(near)))
        least_ess = min(_LEAST_ESS, particles.size / 5) if self._is_auto else 0
        powers = patch_weights.flattening_powers(log_weights, least_ess)
        stand_in = forecast.stand_in
        del terms, forecast  # what follows has their memory

        # 3. Each patch resamples.
        left_by_flattening = share * (1 - powers) * settings.is_tuned
        is_final = share == 1 and not left_by_flattening.any()
        analysis.resample(normalised(powers[:, None] * log_weights), near, is_final=is_final)

        # 4. A Kalman step takes the rest of the likelihood.
        if not is_final:
            if share < 1:
                log_evidence += analysis.log_evidence_of_a_share(datum, 1 - share, for_kalman)
            left = sp.diags_array(1 - share + left_by_flattening) @ for_kalman.patches_to_sensors
            analysis.kalman_step(stand_in, for_kalman, left)
        radius = settings.chosen.radius
        kalman_share = round(1 - share + float(left_by_flattening.mean()), 6)
        return analysis, Diagnostics(
            datum.time, log_evidence, ess, analysis.survivors, radius=radius, kalman_share=kalman_share
        )

    def pass_by(
        self, number: int, interval: Interval, states: np.ndarray
    ) -> tuple[LocalAnalysis, Diagnostics]:
        """Nothing was seen. Only a blow-up, or the density of `X₀`, can make the weights unequal."""
        forecast = self._forecast(number, interval, states, None)
        paths = forecast.draw(Unguided(), 1.0).paths
        log_weights = self._check_survivors(paths.shared, interval.end)
        analysis = LocalAnalysis(self._setup, self._particles, interval, paths.states, forecast.stream)
        ess = analysis.resample_whole(log_weights)
        return analysis, Diagnostics(forecast.datum.time, analysis.log_mean_weight, ess, analysis.survivors)

    def _forecast(
        self, number: int, interval: Interval, states: np.ndarray, near: Neighbourhoods | None
    ) -> LocalForecast:
        start = self._setup.start if number == 0 else None
        stream = self._setup.stream.child(number)
        return LocalForecast(
            self._local, self._particles, states, start, interval, stream, self._memory, near, self._noise
        )

    def _choose(self, number: int, forecast: LocalForecast, settings: UpdateSettings) -> tuple[Guide, float]:
        """The guide, and the power of the likelihood that the particles take."""
        is_gaussian = forecast.datum.has_gaussian_noise
        if (
            settings.is_tuned and is_gaussian
        ):  # without a given guide there are two modes, which no fit serves
            return self.guide or PAPER, settings.share
        may_split = self._is_auto and is_gaussian and self._particles.size > 2
        if self._spread == np.inf or self.choice.is_due(number, self._spread):
            self.choice = forecast.choose(self.guide, may_split, self.choice)
        guide = self.guide or (LINEARISED if self.choice.linearises else PAPER)
        return guide, self.choice.share if may_split else 1.0

    def _check_survivors(self, own_log_weights: np.ndarray, time: float) -> np.ndarray:
        log_weights = self._particles.gather_columns(own_log_weights)
        self._setup.ranks.check_survivors(self._particles.log_weights, log_weights, time)
        self._noise.back_off_after(log_weights)
        return log_weights

    def _report_if_uneven(self, ess: float, time: float) -> None:
        weights = f"at time {time:g} the weights of a typical patch"
        if self._is_auto and self._spread > _HOPELESS:
            self._report(
                f"{weights} were so uneven that flattening left little of the data to them. Check x0, Q and "
                "the sensors' noise"
            )
        elif not self._is_auto and ess < _COLLAPSED * min(self._particles.size, 100):
            self._report(
                f"{weights} left an ESS of {ess:.1f}, so the variances are too small. Use a smaller radius, "
                'localisation="auto" or more particles'
            )

    @property
    def _choice_as_array(self) -> np.ndarray:
        return np.array(astuple(self.choice), dtype=float)

    @_choice_as_array.setter
    def _choice_as_array(self, array: np.ndarray) -> None:
        linearises, share, spread, shape, two_modes, bimodality = array.tolist()
        self.choice = Choice(bool(linearises), share, spread, shape, bool(two_modes), bimodality)


def _check_patches(log_weights: np.ndarray, time: float) -> None:
    if not np.isfinite(log_weights).any(axis=1).all():
        raise BlowUp(f"around some sensor, every particle met a likelihood of zero or NaN at time {time:g}")
