"""The localised guided filter.

One set of weights for a whole domain collapses as the domain grows. But the guided log weight is a sum of
terms that each have a place, so each patch of the mesh can weigh and resample by those near it. This is an
approximation, which tends to Algorithm 1 as the radius grows.
"""

from dataclasses import astuple, replace

import numpy as np

from ..data.datum import Datum
from ..guides import Guide, Unguided
from ..guides.intervals import Interval
from ..guides.local import LocalGuide
from ..runs import memory_estimates
from ..runs.moments import Moments
from ..runs.particles import Particles
from ..runs.problem import Setup
from ..runs.results import Diagnostics, FilterStep, filter_step
from ..runs.row_shares import RowShare
from ..runs.samples import Sample, kept_of
from ..runs.weights import ess_by_row, normalised
from ..runtime.parallel import total
from ..runtime.random import Stream
from ..runtime.store import Arrays, prefixed, section
from ..stepping.grid import step_sizes
from . import patch_weights
from .ensemble_updates import innovation_of, transform_update
from .local_choices import Choice
from .local_forecast import LINEARISED, PAPER, LocalForecast
from .localisation import Localisation, Neighbourhoods
from .patch_matching import matched
from .patch_resampling import join, patch_moments
from .predictions import Prediction, is_due
from .verdict import Verdict

_LEAST_ESS = 20  # of 100 particles or more, for weights that "auto" flattens
_COLLAPSED = 0.05  # of the particles, for the ESS of a typical patch
_HOPELESS = 30.0  # a spread of the log weights at which flattening leaves little of the data


class LocalisedFilter:
    """A `Method`. With "auto" for the radius it also flattens uneven weights, and may leave part of
    the data to a Kalman step.

    Between observations the particles have equal weights, and each member keeps its own. To resample
    them, each takes a share of the rows instead.
    """

    def __init__(self, setup: Setup, guide: Guide | None, memory: float) -> None:
        settings = setup.settings
        setup.record(
            guide="auto" if guide is None else repr(setup.choose_guide(guide, [])), tempering="None", lag=1
        )
        memory_estimates.check_localised(setup, [Interval(np.array([setup.t0]), None)], settings["particles"])
        self.setup = setup
        self.particles = particles = Particles(
            setup.ranks.members, setup.space.comm, settings["particles"], settings["resampling"]
        )
        self.is_auto = settings["localisation"] == "auto"
        self.guide = guide
        self.memory = memory
        self.localisation = Localisation(setup, settings["localisation"], particles.size)
        self.local = LocalGuide(setup.stepper, self.localisation.places)
        self.states = setup.base_states(setup.stream, particles.labels).T  # (row, particle)
        self._share = RowShare(particles, setup.space.size)
        self.choice = Choice()
        self._spread = np.inf  # of a patch's log weights at the last observation
        self._verdict = Verdict()
        self._diagnosis: str | None = None
        self._moments = np.zeros(0), np.zeros(0)  # the mean and the variance, at the last interval's times
        self._kept: list[Sample | None] = []  # at the same times

    def prepare(self, intervals: list[Interval], is_first: bool) -> None:
        memory_estimates.check_localised(self.setup, intervals, self.particles.size)

    def assimilate(self, number: int, interval: Interval) -> FilterStep:
        prediction = None
        if interval.sensors and is_due(number, self.particles.size):
            stream = self.setup.stream.child(number, "prediction")
            prediction = Prediction(self.setup, self.particles, self.states.T, interval, stream)
        diagnostics = self._weigh_and_resample(number, interval)
        if prediction is not None:
            coverage = prediction.coverage(self.particles, self.states.T)
            diagnostics = replace(diagnostics, predictive_coverage=coverage)
            if coverage is not None:
                self._verdict.add_prediction(interval.end, coverage)
                self._note_trouble(self._verdict.message(self.particles.size))
        step = filter_step(self.setup.ranks, interval.extra_times, *self._moments, diagnostics, self._kept)
        return replace(step, diagnosis=self._diagnosis)

    def _weigh_and_resample(self, number: int, interval: Interval) -> Diagnostics:
        particles = self.particles
        stream = self.setup.stream.child(number)
        start = self.setup.start if number == 0 else None
        self.setup.stepper.schemes.retain(step_sizes(interval.times))
        datum = interval.datum
        assert datum is not None
        near = self.localisation.around(datum) if interval.sensors else None
        forecast = LocalForecast(
            self.local, particles, self.states, start, interval, stream, self.memory, near
        )
        if near is None:
            return self._pass_by(forecast)
        guide, share = self._choose(number, forecast)

        # 1. Evolve the particles under the guide, and keep the log weight's terms where they arise.
        terms = forecast.draw(guide, share)
        self._check_survivors(terms.paths.shared, datum.time)
        states = terms.paths.states

        # 2. Each patch weighs by the terms near it.
        log_weights = particles.gather_columns(terms.tapered(near))
        self._check_patches(log_weights, datum.time)
        ess = float(np.median(ess_by_row(log_weights)))
        self._spread = patch_weights.spread(log_weights)
        self._warn_if_uneven(ess, datum.time)
        log_evidence = patch_weights.log_evidence(log_weights, particles.gather_columns(terms.divided(near)))
        if self.is_auto:
            log_weights = patch_weights.flattened(log_weights, min(_LEAST_ESS, particles.size / 5))
        weights = normalised(log_weights)
        del terms, forecast  # what follows has their memory

        # 3. Each patch resamples, like is put with like, and the patches are joined.
        ancestors = np.array([particles.ancestors_for(row, stream.child("resample")) for row in weights])
        survivors = int(np.median([len(set(row)) for row in ancestors.tolist()]))
        if share == 1 and self.setup.stepper.schemes.constraints is None:
            self._moments = patch_moments(states, near.patches, weights, particles)
            self._resample(states if self.setup.kept else states[-1:], ancestors, near, None)
            self._keep(states)
        else:
            self._resample(states, ancestors, near, weights)
            if share < 1:
                # 4. A Kalman step takes the rest of the likelihood.
                states = self.setup.constrained(interval, states)
                log_evidence += self._kalman_step(states, datum, 1 - share, near.for_kalman, stream)
            self._keep_equally_weighted(self.setup.constrained(interval, states), unbiased=True)
        return Diagnostics(
            datum.time, log_evidence, ess, survivors, radius=near.radius, kalman_share=round(1 - share, 6)
        )

    def _resample(
        self, states: np.ndarray, ancestors: np.ndarray, near: Neighbourhoods, weights: np.ndarray | None
    ) -> None:
        """This member's states, in place. `weights` are as for `join`."""
        shared = self._share.of(states)
        ancestors = matched(ancestors, shared[-1], near, self._share, self.setup.ranks.world)
        join(shared, self._share.rows_of(near.patches.unity_by_dof), ancestors, weights)
        self._share.put_back(shared, states)

    def _choose(self, number: int, forecast: LocalForecast) -> tuple[Guide, float]:
        may_split = self.is_auto and forecast.datum.likelihood is None and self.particles.size > 2
        if self._spread == np.inf or self.choice.is_due(number, self._spread):
            self.choice = forecast.choose(self.guide, may_split, self.choice)
        guide = self.guide or (LINEARISED if self.choice.linearises else PAPER)
        return guide, self.choice.share if may_split else 1.0

    def _pass_by(self, forecast: LocalForecast) -> Diagnostics:
        """Nothing was seen. Only a blow-up, or the density of `X₀`, can make the weights unequal."""
        particles = self.particles
        paths = forecast.draw(Unguided(), 1.0).paths
        log_weights = self._check_survivors(paths.shared, forecast.datum.time)
        log_evidence = particles.reweigh(log_weights)
        ess = particles.ess
        ancestors = particles.draw_ancestors(forecast.stream.child("resample"))
        particles.equalise()
        states = paths.states
        if (ancestors != np.arange(particles.size)).any():
            self._share.put_back(self._share.of(states)[..., ancestors], states)
        self._keep_equally_weighted(states, unbiased=False)
        return Diagnostics(forecast.datum.time, log_evidence, ess, len(set(ancestors)))

    def _kalman_step(
        self, states: np.ndarray, datum: Datum, power: float, near: Neighbourhoods, stream: Stream
    ) -> float:
        """In place, for the likelihood to this power. It returns that part's log evidence."""
        widened = replace(datum, covariance=datum.covariance / power)
        predicted = self.particles.gather_columns(total(self.setup.space.comm, datum.rows @ states[-1]))
        log_evidence = innovation_of(predicted, widened, near).log_evidence(stream)
        transform_update(states, predicted, widened, near, self.particles)
        return log_evidence + power * datum.log_normaliser - widened.log_normaliser

    def _keep_equally_weighted(self, own: np.ndarray, unbiased: bool) -> None:
        size = self.particles.size
        moments = Moments(self.setup.space, len(own))
        moments.add(own, self.particles.own_weights)
        mean, variance = moments.pooled(self.particles.members)
        self._moments = mean, variance * size / (size - 1) if unbiased else variance
        self._keep(own)

    def _keep(self, own: np.ndarray) -> None:
        particles = self.particles
        self._kept = kept_of(own, particles.labels, particles.own_weights, self.setup.kept, particles.members)
        self.states = own[-1]

    def _check_survivors(self, own_log_weights: np.ndarray, time: float) -> np.ndarray:
        log_weights = self.particles.gather_columns(own_log_weights)
        self.setup.ranks.check_survivors(self.particles.log_weights, log_weights, time)
        return log_weights

    def _check_patches(self, log_weights: np.ndarray, time: float) -> None:
        if not np.isfinite(log_weights).any(axis=1).all():
            raise FloatingPointError(
                f"around some sensor, every particle met a likelihood of zero or NaN at time {time:g}"
            )

    def _warn_if_uneven(self, ess: float, time: float) -> None:
        weights = f"at time {time:g} the weights of a typical patch"
        if self.is_auto and self._spread > _HOPELESS:
            self._note_trouble(
                f"{weights} were so uneven that flattening left little of the data. Check x0, Q and the "
                "sensors' noise"
            )
        elif not self.is_auto and ess < _COLLAPSED * min(self.particles.size, 100):
            self._note_trouble(
                f"{weights} left an ESS of {ess:.1f}, so the variances are too small. Use a smaller radius, "
                'localisation="auto" or more particles'
            )

    def _note_trouble(self, message: str | None) -> None:
        """The first of a run is its diagnosis."""
        if message and self._diagnosis is None:
            self._diagnosis = message
            self.setup.ranks.warn(message)

    def sample(self) -> Sample:
        return Sample(self.states.T, self.particles.own_weights, self.particles.labels)

    def own_arrays(self) -> Arrays:
        return {"states": self.states.T}

    def shared_arrays(self, steps: list[FilterStep]) -> Arrays:
        return {
            "choice": np.array(astuple(self.choice), dtype=float),
            "spread": np.array(self._spread),
            "diagnosis": np.array(self._diagnosis or ""),
            **prefixed("verdict", self._verdict.arrays()),
        }

    def restore(self, done: list[Interval], steps: list[FilterStep], own: Arrays, shared: Arrays) -> None:
        self.states = own["states"].T
        linearises, share, spread, shape, two_modes = shared["choice"].tolist()
        self.choice = Choice(bool(linearises), share, spread, shape, bool(two_modes))
        self._spread = shared["spread"].item()
        self._verdict = Verdict.from_arrays(section("verdict", shared))
        self._note_trouble(shared["diagnosis"].item())
        steps[-1] = replace(steps[-1], diagnosis=self._diagnosis)
