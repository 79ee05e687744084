"""Guided paths over one interval for the localised filter, and the trials that choose their guide."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..data.datum import Datum
from ..guides import Guide, OrnsteinUhlenbeck
from ..guides.base import free_proposal
from ..guides.fit import Fit
from ..guides.intervals import Interval
from ..guides.linearised import Linearised
from ..guides.pilot import Pilot, run_pilot
from ..guides.proposal import Proposal
from ..guides.stand_ins import fit_stand_ins
from ..runs.particles import Particles
from ..runs.predictions import PATHS, PILOT_PATHS
from ..runtime.parallel import total
from ..runtime.random import Stream
from ..stepping.start import Start
from . import choices, patch_weights
from .choices import MIXED_SHARE, Choice
from .neighbourhoods import Neighbourhoods
from .noise_inflation import NoiseInflation
from .patch_weights import LocalTerms
from .sparse_guide import LocalGuide
from .sparse_proposal import LocalPaths, LocalProposal

PAPER = OrnsteinUhlenbeck()
LINEARISED = Linearised(pilot=PILOT_PATHS)
_FIT_SHARE = 0.2  # of the guide's memory


class LocalForecast:
    """It draws paths from this member's `states` (row, particle) to the observation that ends the
    interval."""

    def __init__(
        self,
        local: LocalGuide,
        particles: Particles,
        states: np.ndarray,
        start: Start | None,
        interval: Interval,
        stream: Stream,
        memory: float,
        near: Neighbourhoods | None,
        noise: NoiseInflation,
    ) -> None:
        assert interval.datum is not None
        self.local = local
        self.particles = particles
        self.states = states
        self.start = start
        self.interval = interval
        self.datum = interval.datum
        self.stream = stream
        self.memory = memory
        self.near = near
        self._scale = noise.scale
        # More noise is steered as sharper sensors are. Few values are used, so that the guide can be kept.
        self._sharpening = 2.0 ** round(2 * np.log2(noise.overall))
        self._pilot = Pilot(self._pilot_starts, stream.child("pilot"), particles.members)
        self._proposals: dict[tuple[Guide, float], LocalProposal] = {}
        self._drift_fits: dict[int, Fit] = {}
        self._predicted: np.ndarray | None = None

    def reuse(self, predicted: np.ndarray | None) -> None:
        """Under a user's solver, whose calls are dear, these unguided predictions serve for its own."""
        if self.local.stepper.solver is not None and predicted is not None and predicted.shape[1] >= PATHS:
            self._predicted = predicted

    def draw(self, guide: Guide, share: float) -> LocalTerms:
        """Draw a path for each of this member's particles, guided by the likelihood to the power `share`."""
        paths = self._proposal(guide, share).draw(
            self.states, self.stream, self.particles.labels, self._scale
        )
        return self._terms(paths, share, self.particles.labels)

    def choose(self, guide: Guide | None, may_split: bool, last: Choice) -> Choice:
        """The guide unless one is given, and the particles' share if the likelihood `may_split`."""
        has_drift = bool(self.local.stepper.terms)
        if not may_split and not (guide is None and has_drift):
            return Choice(spread=np.inf)
        shape = (
            choices.shape_of(self._free_predictions(), last.shape) if self.local.stepper.has_drift else np.nan
        )
        if choices.has_two_modes(shape, last):
            return Choice(spread=np.inf, shape=shape, two_modes=True)
        share = MIXED_SHARE if may_split else 1.0
        spread = self._trial(guide or PAPER, share)
        linearises = False
        if guide is None and has_drift and choices.may_gain_from_a_fit(spread):
            linearised_spread = self._trial(LINEARISED, share)
            linearises = choices.fit_serves(spread, linearised_spread)
            spread = linearised_spread if linearises else spread
        return Choice(linearises, choices.share_for(spread) if may_split else 1.0, spread, shape)

    def _terms(self, paths: LocalPaths, share: float, labels: np.ndarray) -> LocalTerms:
        members = self.particles.members
        paths = replace(paths, predicted=self.datum.biased(paths.predicted, labels))
        paths = paths.without_runaways(self.local.places.comm, members)
        return LocalTerms.of(paths, self.datum, share, members)

    def _pilot_starts(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        labels = self.particles.labels
        rows = np.isin(labels, np.arange(size) * self.particles.size // size)
        return labels[rows], self.states.T[rows]

    @cached_property
    def _free(self) -> Proposal:
        return free_proposal(self.local.stepper, self.start, [self.interval])

    def _free_predictions(self) -> np.ndarray:
        if self._predicted is not None:
            return self._predicted[:, :PILOT_PATHS]
        labels, starts = self._pilot_starts(PILOT_PATHS)
        paths = self._free.draw(0, starts.T, self._pilot.stream, labels)
        ends = paths.ends[0][:, np.isfinite(paths.log_weights[0])]
        return np.hstack(
            self.particles.members.allgather(total(self.local.places.comm, self.datum.rows @ ends))
        )

    def _trial(self, guide: Guide, share: float) -> float:
        """The spread of a patch's log weights along the pilot's paths."""
        assert self.near is not None
        labels, starts = self._pilot_starts(PILOT_PATHS)
        paths = self._proposal(guide, share).draw(starts.T, self.stream.child("trial"), labels, self._scale)
        own = self._terms(paths, share, labels).tapered(self.near)
        return patch_weights.spread(np.hstack(self.particles.members.allgather(own)))

    def _proposal(self, guide: Guide, share: float) -> LocalProposal:
        if (guide, share) not in self._proposals:
            stepper = self.local.stepper
            gaussian = replace(
                self.stand_in, covariance=self.stand_in.covariance / (share * self._sharpening)
            )
            if gaussian.biases is not None:
                target = gaussian.target - gaussian.biases.mean(axis=1)
                gaussian = replace(gaussian, values=target, target=target)
            interval = replace(self.interval, datum=gaussian)
            fitted = guide.with_pilot_fit(self._drift_fit(guide.pilot_paths), stepper)
            exact = self.near is None or len(self.near.patches) == 1
            try:
                proposal = LocalProposal(self.local, self.start, interval, fitted, self._mean, exact)
            except np.linalg.LinAlgError:
                if not guide.learns_drift:
                    raise
                proposal = self._proposal(PAPER, share)  # the fit is too unstable to follow
            self._proposals[guide, share] = proposal
        return self._proposals[guide, share]

    @cached_property
    def stand_in(self) -> Datum:
        """The observation, or a Gaussian one in its place."""
        return self._stand_ins.stand_in(self.datum).as_gaussian()

    @cached_property
    def _mean(self) -> np.ndarray:
        return total(self.particles.members, self.states.sum(axis=1)) / self.particles.size

    @cached_property
    def _stand_ins(self) -> Fit:
        if self.local.stepper.solver is not None and self.datum.needs_stand_in:
            predicted = self._free_predictions() if self._predicted is None else self._predicted
            return Fit(stand_ins=fit_stand_ins([self.datum], [predicted]) if predicted.shape[1] > 1 else {})
        return Fit(
            stand_ins=PAPER.learnt_stand_ins(self.local.stepper, self.start, [self.interval], self._pilot)
        )

    @cached_property
    def _amplitudes(self) -> Fit:
        return Fit(
            amplitudes=PAPER.learnt_amplitudes(self.local.stepper, self.start, [self.interval], self._pilot)
        )

    def _drift_fit(self, paths: int) -> Fit:
        """Fit the drift along so many free paths. With none, the fit knows `G` alone."""
        if not paths or not self.local.stepper.terms:
            return self._amplitudes
        if paths not in self._drift_fits:
            run = run_pilot(self._free, self._pilot, paths, _FIT_SHARE * self.memory, fitting=True)
            self._drift_fits[paths] = run.fit
        return self._drift_fits[paths]
