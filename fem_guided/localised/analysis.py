"""How the localised filter takes in one observation, once its particles have reached it."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..data.datum import Datum
from ..guides.intervals import Interval
from ..runs.particles import Particles
from ..runs.problem import Setup
from ..runs.row_shares import RowShare
from ..runs.samples import Sample, kept_of
from ..runtime.random import Stream
from ..stepping.averages import by_field
from .ensemble_updates import innovation_of, transform_update
from .inflation import Inflation
from .neighbourhoods import Neighbourhoods
from .patch_matching import matched
from .patch_resampling import join, patch_moments


class LocalAnalysis:
    """It changes this member's `states` (time, row, particle), which are at the extra times and at the end.

    Each member keeps its own particles. To resample them, each takes a share of the rows instead.
    """

    def __init__(
        self, setup: Setup, particles: Particles, interval: Interval, states: np.ndarray, stream: Stream
    ) -> None:
        self.states = states
        self._setup = setup
        self.particles = particles
        self._interval = interval
        self.stream = stream
        self._share = RowShare(particles, setup.space.size)
        self._moments: tuple[np.ndarray, np.ndarray] | None = None
        self.survivors = particles.size  # of the last resampling, in a typical patch
        self.ancestors = np.arange(particles.size)  # of `resample_whole`
        self.log_mean_weight = 0.0  # of `resample_whole`; it is part of the evidence
        self._predicted: tuple[sp.csr_array, np.ndarray] | None = None  # with its sensors, while states stay

    def predicted(self, datum: Datum) -> np.ndarray:
        """Return what the sensors see of all the particles, as (sensor, particle). Do not change it."""
        if self._predicted is None or self._predicted[0] is not datum.rows:
            self._predicted = datum.rows, self.particles.predicted(datum.rows, self.states[-1])
        return datum.biased(self._predicted[1])

    def inflate(self, inflation: Inflation, datum: Datum, near: Neighbourhoods) -> float:
        """Widen the spread where the state seems lost, and return the mean factor."""
        factor = inflation.widen(self.states, self.predicted(datum), datum, near, self.particles)
        if factor > 1:
            self._predicted = None
        return factor

    def resample_whole(self, log_weights: np.ndarray) -> float:
        """Resample by weights that have no place, and return their ESS. Such weights come from a blow-up, or
        from the density of `X₀`."""
        particles = self.particles
        self.log_mean_weight = particles.reweigh(log_weights)
        ess = particles.ess
        self.ancestors = ancestors = particles.draw_ancestors(self.stream.child("resample"))
        particles.equalise()
        if (ancestors != np.arange(particles.size)).any():
            states = by_field(self.states, self._setup.space.size)
            self._share.put_back(self._share.of(states)[..., ancestors], states)
            self._predicted = None
        self.survivors = len(set(ancestors))
        return ess

    def resample(self, weights: np.ndarray, near: Neighbourhoods, *, is_final: bool) -> None:
        """Each patch resamples by its `weights`, like is put with like, and the patches are joined.

        If nothing is to follow, the estimates come from the weighted particles. Otherwise the joined ones
        are given the moments that those had.
        """
        particles = self.particles
        ancestors = particles.ancestors_by_row(weights, self.stream.child("resample"))
        self.survivors = int(np.median([len(set(row)) for row in ancestors.tolist()]))
        states = self.states
        size = self._setup.space.size
        is_final &= not self._setup.stepper.restricts_states
        if is_final:
            self._moments = patch_moments(states[:, :size], near.patches, weights, particles)
            states = states if self._setup.kept else states[-1:]
        states = by_field(states, size)
        shared = self._share.of(states)
        ends = shared[-1 - self._interval.fields if size else -1]  # a rank without rows has no averages
        ancestors = matched(ancestors, ends, near, self._share, self._setup.ranks.world)
        join(shared, self._share.rows_of(near.patches.unity_by_dof), ancestors, None if is_final else weights)
        self._share.put_back(shared, states)
        self._after_a_change()

    def _after_a_change(self) -> None:
        self._predicted = None
        self.states = self._setup.constrained(self._interval, self.states)

    def kalman_step(self, datum: Datum, near: Neighbourhoods, powers: sp.csr_array | None = None) -> None:
        """An LETKF step. `powers` (patch, sensor) of the likelihood's terms take the place of the tapers."""
        transform_update(self.states, self.predicted(datum), datum, near, self.particles, powers)
        self._after_a_change()

    def log_evidence_of_a_share(self, datum: Datum, power: float, near: Neighbourhoods) -> float:
        """Return the log evidence of the likelihood to this power, as a Kalman step would find it."""
        widened = replace(datum, covariance=datum.covariance / power)
        log_evidence = innovation_of(self.predicted(datum), widened, near).log_evidence(self.stream)
        return log_evidence + power * datum.log_normaliser - widened.log_normaliser

    def estimates(self, *, unbiased: bool) -> tuple[np.ndarray, np.ndarray, list[Sample | None]]:
        """The mean, the variance and the kept draws, at the extra times and then at the end."""
        particles = self.particles
        states = self.states[:, : self._setup.space.size]
        if self._moments is None:
            self._moments = particles.moments(self._setup.space, states, unbiased=unbiased)
        kept = kept_of(states, particles.labels, particles.own_weights, self._setup.kept, particles.members)
        return *self._moments, kept
