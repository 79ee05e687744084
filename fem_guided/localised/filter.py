"""The localised guided filter.

One set of weights for a whole domain collapses as the domain grows. But the guided log weight is a sum of
terms that each have a place, so each patch of the mesh can weigh and resample by those near it. This is an
approximation, which tends to Algorithm 1 as the radius grows.

With a given radius that is all. With "auto" a patch's weights take only as much of the data as they can bear,
and a Kalman step takes the rest. The particles are then guided only where that step would do harm. Elsewhere
a guide gains little on average, costs half as much again, and now and then loses a stretch of the domain.
"""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ..data.datum import Datum
from ..fem.places import DofPositions
from ..guides import Guide
from ..guides.intervals import Interval
from ..learning.method import LearningMethod
from ..runs import memory_estimates
from ..runs.outliers import Surprise
from ..runs.predictions import PATHS, PILOT_PATHS, Prediction, is_due, pilot_predictions, predicted_sample
from ..runs.problem import Setup
from ..runs.results import Diagnostics, FilterStep, Rejection, filter_step
from ..runs.samples import Sample
from ..runs.verdict import Verdict
from ..runtime.parallel import total
from ..runtime.store import Arrays, section
from ..stepping.grid import step_sizes
from .analysis import LocalAnalysis
from .choices import with_modes_of
from .free_forecast import free_forecast
from .guided_update import GuidedUpdate, UpdateSettings
from .neighbourhoods import KALMAN_REACH, Localisation, Neighbourhoods
from .safeguards import Safeguards
from .sparse_guide import LocalGuide
from .tuner import Tuner, typical_share
from .unguided_update import update_unguided

_BETWEEN_GUIDED_TRIALS = 16  # observations; for guided particles a trial costs a second forecast
_SURPRISING = 0.15  # the chance of so large an error at any of the sensors, were the forecast Gaussian
_GUIDED_SHARE = 0.6  # of what a typical patch can bear, since guided patches must all take the same


class LocalisedFilter(LearningMethod):
    """Between two observations its particles have equal weights. `radius` is a number or "auto"."""

    adaptive = ("tuner", "guided", "safeguards")
    stored = {
        "diagnosis": "_trouble",
        "verdict": "_verdict",
        "tuner": "tuner",
        "": "guided",
        "safeguards": "safeguards",
    }

    def __init__(
        self,
        setup: Setup,
        size: int,
        *,
        resampling: str,
        guide: Guide | None,
        memory: float,
        radius: float | str,
        inflation: float | str,
        outliers: str | None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        setup.record(
            guide="auto" if guide is None else repr(setup.choose_guide(guide, [])), tempering="None", lag=1
        )
        memory_estimates.check_localised(setup, [Interval(np.array([setup.t0]), None)], size)
        super().__init__(setup, size, priors, resampling)
        self._places = DofPositions(setup.space)
        self._radius = radius
        self._localise(is_tuned=radius == "auto" and size > 2)
        self.safeguards = Safeguards(setup, self._places, inflation, outliers)
        local = LocalGuide(setup.stepper, self._places)
        self.guided = GuidedUpdate(
            setup,
            self.particles,
            local,
            guide,
            memory,
            self.safeguards.noise,
            self._note_trouble,
            radius == "auto",
        )
        self._verdict = Verdict()
        self._trouble = ""  # the first of the run
        self._last_time = setup.t0  # of the observations that are known to come

    def _localise(self, is_tuned: bool) -> None:
        """Only a filter with a tuner lets the tapers of wide sensors reach further."""
        size = self.particles.size
        self.localisation = Localisation(self.setup, self._places, size, self._radius, widens=is_tuned)
        self.tuner = Tuner(self.localisation, self.particles) if is_tuned else None

    def prepare(self, intervals: list[Interval], is_first: bool) -> None:
        super().prepare(intervals, is_first)
        memory_estimates.check_localised(self.setup, intervals, self.particles.size)
        self._last_time = intervals[-1].end

    def prediction(self, number: int, interval: Interval) -> Sample:
        before = self.law() if number else None
        return predicted_sample(
            self.setup, self.particles, before, interval, number, self.safeguards.noise.scale
        )

    def assimilate(self, number: int, interval: Interval) -> FilterStep:
        self.setup.stepper.operators.retain(step_sizes(interval.times))
        self._inflate_by_the_given_factor(number)
        noise_factor = self.safeguards.noise.overall

        # 1. Predict the data along unguided paths, and set aside the values that nothing explains.
        free = self._free_forecast(number, interval) if self._starts_with_a_free_forecast(interval) else None
        interval = self.with_biases(interval)
        predicted = self._predictions(number, interval, free)
        rejected: tuple[Rejection, ...] = ()
        if predicted is not None:
            interval, predicted, rejected = self.safeguards.screened(interval, predicted)
        datum = interval.datum
        assert datum is not None

        # 2. Choose the radius and the way to take in the data, and take them in.
        if not interval.sensors:
            analysis, diagnostics = self.guided.pass_by(number, interval, self.states)
            self._follow_resampling(analysis)
        else:
            self._tune(number, datum, free, predicted)
            settings = self._settings_for_a_guide(datum, predicted)
            if settings is None:
                assert self.tuner is not None
                analysis = free or self._free_forecast(number, interval)
                diagnostics, near = update_unguided(
                    analysis,
                    datum,
                    self.localisation,
                    self.tuner,
                    self.safeguards,
                    partial(self._learn, number, datum),
                )
            else:
                del free  # the guided particles have its memory
                self._learn(number, datum, predicted, settings.for_kalman)
                interval = self.with_biases(interval)
                settings = replace(settings, predicted=predicted)
                with nullcontext() if self.learner is None else self.learner.at_the_mean():
                    analysis, diagnostics = self.guided.update(number, interval, self.states, settings)
                near = settings.chosen

            # 3. Judge the model by the predictions.
            if predicted is not None:
                self.safeguards.learn(datum, predicted, near, analysis.stream)
                diagnostics = self._with_coverage(diagnostics, number, datum, predicted, analysis.states[-1])
        self.states = analysis.states[-1]
        self.safeguards.warn_if_wrong(is_last=interval.end >= self._last_time)

        diagnostics = replace(diagnostics, noise_factor=noise_factor, rejected=rejected)
        mean, variance, kept = analysis.estimates(unbiased=bool(interval.sensors))
        return filter_step(self.setup.ranks, interval.extra_times, mean, variance, diagnostics, kept)

    def _learn(self, number: int, datum: Datum, predicted: np.ndarray | None, near: Neighbourhoods) -> None:
        """Parameters are never resampled by patch. A Kalman step takes all the data for them."""
        if self.learner is not None and predicted is not None:
            self.learner.update(number, datum, predicted, near, has_two_modes=self.guided.choice.two_modes)

    def _follow_resampling(self, analysis: LocalAnalysis) -> None:
        if self.learner is not None:
            self.learner.resample(analysis.ancestors)

    def _inflate_by_the_given_factor(self, number: int) -> None:
        factor = self.safeguards.given_factor
        if (number or self.setup.origin is not None) and factor != 1:
            mean = total(self.particles.members, self.states @ self.particles.own_weights)[:, None]
            self.states = mean + factor * (self.states - mean)
            bounds = self.setup.stepper.operators.part.bounds
            if bounds is not None:
                self.states[: len(bounds.lower)] = bounds.clipped(self.states[: len(bounds.lower)])

    def _must_guide(self, datum: Datum) -> bool:
        """A Kalman step suits neither a field with two modes nor a likelihood that is not Gaussian."""
        return self.tuner is None or not datum.has_gaussian_noise or self.guided.choice.two_modes

    @property
    def _may_guide(self) -> bool:
        """Whether to use the user's guide. It needs weights, and does harm if the model is wrong."""
        weighs = self.tuner is not None and self.tuner.weighs
        return self.guided.guide is not None and weighs and self.safeguards.noise.is_as_given

    def _settings_for_a_guide(self, datum: Datum, predicted: np.ndarray | None) -> UpdateSettings | None:
        """Say how guided particles are to take in the data, or None if they are to follow the model alone."""
        tuner, localisation = self.tuner, self.localisation
        if tuner is None:
            near = localisation.around(datum, localisation.given_radius or localisation.guess(datum))
            return UpdateSettings(near, near.with_radius(KALMAN_REACH * near.radius), is_tuned=False)
        if self._must_guide(datum):
            near = localisation.around(datum, tuner.radius)
            return UpdateSettings(near, near, is_tuned=True)
        if not self._may_guide or predicted is None or predicted.shape[1] < PATHS:
            return None
        # A surprising value may mean that a few particles are right and the rest wrong. The guide is fitted
        # to the rest, and would make them all look right at the sensors.
        limit = -special.ndtri(_SURPRISING / len(predicted) / 2)
        if abs(Surprise.of(datum, predicted).distance).max() > limit:
            return None
        near = tuner.neighbourhoods_for_weights(datum, predicted)
        share = _GUIDED_SHARE * typical_share(datum, predicted, near)
        return UpdateSettings(near, near.with_radius(tuner.radius), is_tuned=True, share=share)

    def _starts_with_a_free_forecast(self, interval: Interval) -> bool:
        """Whether all the particles are first run without a guide, for a trial or for the update itself."""
        if interval.datum is None or not interval.sensors:
            return False
        if self.tuner is None or self.learner is not None:
            return self.learner is not None
        if self._must_guide(interval.datum):
            return self.tuner.observations % _BETWEEN_GUIDED_TRIALS == 0
        return self.tuner.is_due or not self._may_guide

    def _free_forecast(self, number: int, interval: Interval) -> LocalAnalysis:
        setup, noise = self.setup, self.safeguards.noise
        states, log_weights = free_forecast(
            setup, self.particles, number, interval, self.states, noise, centred=True
        )
        analysis = LocalAnalysis(setup, self.particles, interval, states, setup.stream.child(number))
        if log_weights.any():
            analysis.resample_whole(log_weights)
            self._follow_resampling(analysis)
        return analysis

    def _predictions(self, number: int, interval: Interval, free: LocalAnalysis | None) -> np.ndarray | None:
        """Return unguided predictions (sensor, path) of the data, if anything has a use for them."""
        if interval.datum is None or not interval.sensors:
            return None
        if free is not None:
            return free.predicted(interval.datum)
        safeguards = self.safeguards
        is_needed = safeguards.screens or safeguards.adapts or self._may_guide
        is_needed |= self.tuner is not None and self.tuner.is_due
        if not is_needed and not is_due(number, self.particles.size):
            return None
        paths = PILOT_PATHS if is_needed else PATHS
        scale = safeguards.noise.scale
        return pilot_predictions(self.setup, self.particles, number, interval, self.states.T, paths, scale)

    def _tune(
        self, number: int, datum: Datum, free: LocalAnalysis | None, predicted: np.ndarray | None
    ) -> None:
        if self.tuner is None:
            return
        is_gaussian = datum.has_gaussian_noise
        if self.tuner.is_due and predicted is not None and is_gaussian and self.setup.stepper.has_drift:
            self.guided.choice = with_modes_of(predicted[:, :PILOT_PATHS], self.guided.choice)
        may_resample = self.learner is None or self.learner.bears_resampling
        self.tuner.observe(
            datum,
            self.for_trials(free.states[-1]) if free is not None and self.tuner.is_due else None,
            self.setup.stream.child(number),
            tries_weights=is_gaussian and not self.guided.choice.two_modes and may_resample,
            trusts_the_model=self.safeguards.noise.is_as_given,
        )

    def _with_coverage(
        self, diagnostics: Diagnostics, number: int, datum: Datum, predicted: np.ndarray, states: np.ndarray
    ) -> Diagnostics:
        coverage = Prediction(self.setup, number, datum, predicted).coverage(self.particles, states.T)
        if coverage is not None:
            self._verdict.add_prediction(datum.time, coverage)
            self._note_trouble(self._verdict.message(self.particles.size))
        return replace(diagnostics, predictive_coverage=coverage)

    def _note_trouble(self, message: str | None) -> None:
        if message and not self._trouble:
            self._trouble = message
            self.setup.ranks.warn(message)

    def diagnosis(self) -> str | None:
        return ". Also, ".join(filter(None, [self._trouble, self.safeguards.diagnosis])) or None

    def resume(self, done: list[Interval], own: Arrays, shared: Arrays) -> None:
        """A run that was stored without a tuner goes on without one."""
        if not section("tuner", shared):
            self._localise(is_tuned=False)
        super().resume(done, own, shared)
        if self._trouble:
            self.setup.ranks.warn(self._trouble)
        self.safeguards.warn_if_wrong(is_last=True)
