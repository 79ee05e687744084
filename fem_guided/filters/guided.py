"""The paper's Algorithm 1, the guided particle filter."""

import numpy as np

from ..guides.base import Guide
from ..guides.fit import Fit
from ..guides.intervals import Interval
from ..runs import weights
from ..runs.particles import Particles
from ..runs.problem import Setup
from ..runs.results import Diagnostics
from ..runs.samples import Sample
from ..runs.tails import heavy_tail, heavy_tail_message
from ..runtime.random import Stream
from ..runtime.state import Stateful
from ..runtime.store import Arrays, prefixed, section
from .tempering import Moves, StageMoves, Tempering, temper
from .tuning import Tuning
from .window import LagWindow, WindowPaths


class GuidedFilter(Stateful):
    """The filter of Algorithm 1. Without `tempering`, it resamples when the ESS falls below `least_ess`.

    If it is `tuned`, it chooses its moves as it runs, and its lag up to the given one.
    """

    stored = {"filter.log_weights": "particles.log_weights", "filter": "moves"}

    def __init__(
        self,
        setup: Setup,
        particles: Particles,
        lag: int,
        tempering: Tempering | None,
        least_ess: float,
        memory: float,
        tuned: bool = False,
    ) -> None:
        self.setup = setup
        self.particles = particles
        self.window = LagWindow(setup, particles, lag, memory, moves=tempering is not None)
        self.tuning = None
        self.moves: Moves | Tuning | None = None
        if tempering is not None:
            self.tuning = Tuning(tempering) if tuned else None
            self.moves = self.tuning or Moves(tempering)
        self.least_ess = least_ess
        self._watches_tails = setup.stepper.noise_acts_unevenly  # until it has warned

    def assimilate(self, number: int, interval: Interval, guide: Guide) -> Diagnostics:
        """Algorithm 1, for the observation with this number. Algorithm 2 may replace its steps 2 and 3."""
        particles = self.particles
        window = self.window

        # 3. Resample. It has waited since the last observation, whose estimates used the weighted particles.
        ancestors = self._due_ancestors(number - 1)
        if ancestors is not None:
            window.resample(ancestors)

        # 1. Evolve the particles under the guide, and compute their weights.
        self._evolve(interval, guide, self.setup.stream.child(number))
        log_ratios = window.log_ratios()
        self.setup.ranks.check_survivors(
            particles.log_weights, particles.log_weights + log_ratios, interval.end
        )
        ess = weights.ess(particles.log_weights + log_ratios)
        self._warn_if_x0_was_vague(ess, interval.end)
        self._warn_of_heavy_tail(log_ratios, interval.end)
        if self.moves is not None:
            return self._temper(number, self.moves, interval.end, ess)

        # 2. Normalise the weights.
        log_evidence = particles.reweigh(log_ratios)
        self._warn_if_collapsed(ess, interval.end)
        ancestors = self._due_ancestors(number)
        survivors = particles.size if ancestors is None else len(set(ancestors))
        return Diagnostics(interval.end, log_evidence, ess, survivors)

    def _evolve(self, interval: Interval, guide: Guide, stream: Stream) -> None:
        if self.tuning is None:
            self.window.evolve(interval, guide, stream)
        else:
            self.window.evolve(interval, self.tuning.guide(guide, self.window), stream, self.tuning.lag)

    def _due_ancestors(self, number: int) -> np.ndarray | None:
        if self.moves is not None or self.particles.ess >= self.least_ess * (1 - 1e-9):
            return None
        return self.particles.draw_ancestors(self.setup.stream.child(number, "resample"))

    def _temper(self, number: int, moves: StageMoves, time: float, ess: float) -> Diagnostics:
        stages = temper(self.window, moves, self.setup.stream.child(number))
        if self.tuning is not None:
            self.tuning.choose_lag(self.window)
        if stages.stalled_at is not None:
            self.setup.ranks.warn(
                f"tempering stalled at time {time:g}: {moves.settings.max_stages} stages reached the inverse "
                f"temperature {stages.stalled_at:.3g}, and the rest came in at once. "
                "Are the data far from the model?"
            )
        self._warn_if_collapsed(stages.least_ess, time)
        return Diagnostics(
            time,
            stages.log_evidence,
            ess,
            ancestors=len(set(stages.origins)),
            temperatures=tuple(stages.temperatures),
            acceptance=tuple(stages.acceptance),
        )

    def _warn_if_x0_was_vague(self, ess: float, time: float) -> None:
        if ess >= min(5, self.particles.size / 10):
            return
        window = self.window
        if window.left_vague_x0:
            window.left_vague_x0 = False
            self.setup.ranks.warn(
                f"few particles fit the data at time {time:g}, and their X₀ was fixed while its prior was "
                "still vague, so the estimates and the evidence may be far off. Use a lag that reaches from "
                "t0 to this time, a narrower prior, or particle_smoother and log_evidence"
            )
        elif window.start is not None and window.start.is_sampled:
            self.setup.ranks.warn(
                f"few particles fit the data at time {time:g}. If the draws of x0 are much wider than the "
                "data allow, the results are far off: give x0 as an fg.Gaussian, which is guided and moved"
            )

    def _warn_of_heavy_tail(self, log_ratios: np.ndarray, time: float) -> None:
        index = heavy_tail(log_ratios) if self._watches_tails else None
        if index is not None:
            self._watches_tails = False
            self.setup.ranks.warn(heavy_tail_message(index, time))

    def _warn_if_collapsed(self, ess: float, time: float) -> None:
        if ess < 1.5 and self.particles.size >= 10:
            self.setup.ranks.warn(
                f"the ensemble collapsed onto one particle at time {time:g}, so its variance means little. "
                "Use tempering, a better guide or more particles"
            )

    def sample(self) -> Sample:
        return Sample(self.window.paths.ends[:, -1], self.particles.own_weights, self.particles.labels)

    def arrays(self) -> Arrays:
        fit = self.window.proposal.guide.pilot_fit if self.window.intervals else Fit()
        return super().arrays() | prefixed("fit", fit.arrays())

    def resume(self, done: list[Interval], guide: Guide, own: Arrays, shared: Arrays) -> None:
        """Rebuild the window as it was after these intervals, with the stored paths and the guide's fit."""
        fitted = guide.with_pilot_fit(Fit.from_arrays(section("fit", shared)), self.setup.stepper)
        self.window.restore(done, fitted, WindowPaths.from_stored(own))
