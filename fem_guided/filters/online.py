"""The guided particle filter, Algorithms 1 and 2 of the paper, fed as the data arrive:

online = fg.ParticleFilter(model, x0, dt=0.01, particles=100, seed=1)
for time, values in stream:
    step = online.update(time, values, L, covariance=0.01)
"""

import math
from typing import Any

import numpy as np

from ..data.datum import Datum
from ..data.observations import AnyLikelihood, Observations, each_datum, fingerprint
from ..equation.sensors import Sensors
from ..equation.spde import SPDE
from ..guides import intervals
from ..guides.base import Guide
from ..guides.linearised import Linearised, chosen_guide, fit_arrays, with_fit
from ..guides.proposal import GUIDE_MEMORY
from ..runs import memory_estimates, weights
from ..runs.particles import Particles
from ..runs.ranks import Ranks
from ..runs.results import Diagnostics, FilterResult, FilterStep, filter_step, gathered
from ..runtime import checks
from ..runtime.parallel import together
from ..runtime.progress import track
from ..runtime.random import Stream
from ..runtime.store import Arrays, prefixed, section
from ..stepping.grid import step_sizes
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .tempering import Tempering
from .window import Window

_TARGET_ACCEPTANCE = 0.3
ADAPTIVE = Tempering(moves=1, beta=None, ess=0.5)
_LINEARISED_LAG, _MOST_DOFS_FOR_A_LAG = 3, 20_000  # on a rank; the guide's memory grows as the lag squared


class ParticleFilter:
    """A filter that takes one observation at a time, in memory that does not grow.

    x0: a number, an expression, a Function or a `Gaussian`; or a function that takes a NumPy generator and
        returns a draw. The generator is the same on all the ranks of a mesh.
    dt: the longest step. The steps land on every observation time.
    seed: fixes the result, to rounding, for any number of ensemble members.
    ensemble: a `firedrake.Ensemble` whose members share the particles.
    tempering: a `Tempering`, or None for plain resampling when the ESS falls below
        `ess_threshold * particles`.
    resampling: "systematic", "stratified", "residual" or "multinomial".
    guide: by default `Linearised` if there is an `F` or a non-Gaussian likelihood, and otherwise the paper's.
    lag: the number of intervals that each observation may revise; by default 3 with a linearised guide and up
        to 20,000 dofs on a rank, and otherwise 1.
    guide_memory: bytes on each rank; the guide's factors beyond it are recomputed each time.
    t0: the time of `x0`.
    """

    def __init__(
        self,
        model: SPDE,
        x0: Any,
        *,
        dt: float,
        particles: int = 100,
        seed: int | None = None,
        ensemble: Any = None,
        guide: Guide | None = None,
        tempering: Tempering | None = ADAPTIVE,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        lag: int | None = None,
        t0: float = 0.0,
        guide_memory: float = GUIDE_MEMORY,
    ) -> None:
        self._stepper = stepper = Stepper(model)
        self._ranks = ranks = Ranks(stepper.space, ensemble)
        self._dt, self.time = checks.positive("dt", dt), checks.number("t0", t0)
        self._guide, self._tempering = guide, tempering
        self._memory = checks.positive("guide_memory", guide_memory)
        self._lag = None if lag is None else checks.count("lag", lag)
        if tempering is not None:
            checks.instance("tempering", tempering, Tempering, "an fg.Tempering or None")
        self._resampler = weights.RESAMPLERS[checks.choice("resampling", resampling, weights.RESAMPLERS)]
        self._threshold = checks.fraction("ess_threshold", ess_threshold) * checks.count(
            "particles", particles
        )
        self.settings: dict[str, Any] = {
            "method": "particle filter", "seed": ranks.seed(seed), "dt": self._dt, "t0": self.time,
            "particles": int(particles), "tempering": repr(tempering), "resampling": resampling,
            "ess_threshold": float(ess_threshold), **self._defaults([]),
        }  # fmt: skip
        ranks.agree("the filter's settings", self.settings)
        self._stream = Stream(f"{self.settings['seed']}/filter")
        self._check_memory([intervals.interval(self.time, self.time, None, self._dt, np.zeros(0))])
        self._cloud = cloud = Particles(ranks.members, stepper.space.comm, particles)
        self._start = start = Start(x0, stepper)
        with together(ranks.members):
            base_states = start.base_states(self._stream.child("anchor"), cloud.labels)
        cloud.arrays = {
            "anchor": base_states,
            "initial": start.noise(self._stream, cloud.labels),
            "noise": np.empty((len(base_states), 0, stepper.source.size), dtype=np.float32),
            "log_weights": np.empty((len(base_states), 0)),
        }
        self._window = Window(stepper, start, cloud, self.settings["lag"], moves=tempering is not None)
        self._log_weights = np.full(particles, -math.log(particles))
        self._beta = (tempering and tempering.beta) or 0.3
        self._count, self._broken = 0, False
        self.log_evidence = 0.0

    @property
    def particles(self) -> list[Any]:
        """This member's particles, as Functions."""
        if not self._count:
            raise RuntimeError("there are no particles before the first observation")
        return [self._stepper.space.function(x, "particle") for x in self._cloud.arrays["ends"][:, -1]]

    @property
    def weights(self) -> np.ndarray:
        """Of this member's particles. Over all the members they sum to 1."""
        return weights.normalised(self._log_weights)[self._cloud.labels]

    def update(
        self,
        time: float,
        values: Any,
        L: Sensors,
        covariance: Any = None,
        *,
        likelihood: AnyLikelihood = None,
        extra_times: Any = None,
    ) -> FilterStep:
        """Take in one observation, described as for `Observations`. One that is refused changes nothing."""
        data = Observations([time], [values], L, covariance, likelihood=likelihood)
        return self._assimilate(*self._legs(data, extra_times))

    def run(self, data: Observations, *, extra_times: Any = None, progress: bool = False) -> FilterResult:
        """Take in these observations, and return the estimates at their times."""
        pending = self._legs(data, extra_times)
        shown = track(range(len(pending)), "filter", progress and self._ranks.is_root)
        return self._result([self._assimilate(pending[i]) for i in shown])

    def _legs(self, data: Observations, extra_times: Any) -> list[intervals.Interval]:
        if self._broken:
            raise RuntimeError("this filter failed in the middle of an observation, and cannot go on")
        pending = list(each_datum(data, self._stepper.model.V, -np.inf if self._count else self.time))
        self._ranks.agree("the observations", [fingerprint(datum) for datum in pending])
        if self._count and pending[0].time <= self.time:
            raise ValueError(f"times must be strictly increasing, but {pending[0].time} follows {self.time}")
        cut = intervals.cut(
            self.time, pending, self._dt, intervals.extra_times(extra_times, self.time, pending[-1].time)
        )
        if not self._count:
            self.settings |= self._defaults(pending[:1])
            self._window.lag = self.settings["lag"]
        if not self._count or len(cut) > 1 or cut[0].steps > self._window.intervals[-1].steps:
            self._check_memory(cut)
        return cut

    def _defaults(self, first: list[Datum]) -> dict[str, Any]:
        """The settings that depend on the first observation's likelihood."""
        model, ranks = self._stepper.model, self._stepper.space.comm.size
        guide = chosen_guide(self._guide, model, first)
        lags = isinstance(guide, Linearised) and model.V.dim() <= _MOST_DOFS_FOR_A_LAG * ranks
        return {"guide": repr(guide), "lag": self._lag or (_LINEARISED_LAG if lags else 1)}

    def _guide_for(self, interval: intervals.Interval) -> Guide:
        return chosen_guide(self._guide, self._stepper.model, [interval.datum] if interval.datum else [])

    def _check_memory(self, pending: list[intervals.Interval]) -> None:
        lag, share = self.settings["lag"], self.settings["particles"] // self._ranks.members.size
        memory_estimates.check_filter(
            self._ranks, self._stepper, self._guide_for(pending[0]), pending, self._memory,
            particles=share, lag=lag, keeps_noise=lag > 1 or self._tempering is not None,
        )  # fmt: skip

    def _result(self, steps: list[FilterStep]) -> FilterResult:
        own = self.particles, self.weights, self._cloud.labels
        return gathered(self._ranks, steps, self.settings, *own, self.log_evidence)

    def _state(self) -> Arrays:
        """With the cloud's arrays, all that a checkpoint needs. It is the same on every member."""
        assert self._window.proposal is not None
        numbers = {"log_weights": self._log_weights, "beta": self._beta, "log_evidence": self.log_evidence}
        return prefixed("filter", numbers) | prefixed("fit", fit_arrays(self._window.proposal.guide))

    def _restore(self, done: list[intervals.Interval], state: Arrays) -> None:
        numbers = section("filter", state)
        self._log_weights, self._beta = numbers["log_weights"], numbers["beta"].item()
        self._count, self.time, self.log_evidence = (
            len(done),
            done[-1].times[-1].item(),
            numbers["log_evidence"].item(),
        )
        guide = with_fit(self._guide_for(done[-1]), section("fit", state), self._stepper)
        self._window.restore(done, guide, self._memory)

    def _assimilate(self, interval: intervals.Interval) -> FilterStep:
        self._broken = True
        window, stream, time = self._window, self._stream.child(self._count), interval.times[-1].item()
        if (ancestors := self._due_resampling(self._count - 1)) is not None:
            self._resample(ancestors)
        window.shift(interval)
        self._stepper.schemes.retain(dt for interval in window.intervals for dt in step_sizes(interval.times))
        window.propagate(self._guide_for(interval), self._memory, stream)
        diagnostics = self._weigh(time, stream)
        mean, variance = window.moments(weights.normalised(self._log_weights))
        self.time, self._count, self._broken = time, self._count + 1, False
        self.log_evidence += diagnostics.log_evidence
        self._ranks.collect_garbage()
        return filter_step(self._ranks, interval.extra, mean, variance, diagnostics)

    def _due_resampling(self, count: int) -> np.ndarray | None:
        """Plain resampling waits for the next observation, so that estimates come from the weighted
        particles."""
        if self._tempering is not None or weights.ess(self._log_weights) >= self._threshold * (1 - 1e-9):
            return None
        return self._draw_ancestors(self._stream.child(count))

    def _draw_ancestors(self, stream: Stream) -> np.ndarray:
        return self._resampler(weights.normalised(self._log_weights), stream.child("resample").generator())

    def _resample(self, ancestors: np.ndarray) -> None:
        self._cloud.resample(ancestors)
        self._log_weights = np.full(len(ancestors), -math.log(len(ancestors)))

    def _reweigh(self, log_ratios: np.ndarray) -> float:
        self._log_weights = self._log_weights + log_ratios
        evidence = weights.log_sum(self._log_weights)
        self._log_weights -= evidence
        return evidence

    def _weigh(self, time: float, stream: Stream) -> Diagnostics:
        ratios, size = self._window.log_ratios(), self._cloud.size
        self._ranks.check_survivors(self._log_weights, self._log_weights + ratios, time)
        ess, origins = weights.ess(self._log_weights + ratios), np.arange(size)
        if (tempering := self._tempering) is None:
            evidence, ancestors = self._reweigh(ratios), self._due_resampling(self._count)
            self._warn_if_collapsed(ess, time)
            return Diagnostics(time, evidence, ess, size if ancestors is None else len(set(ancestors)))
        evidence, temperature, rates = 0.0, 0.0, []
        temperatures: list[float] = []
        while temperature < 1:
            step = weights.next_increment(self._log_weights, ratios, 1 - temperature, tempering.ess)
            if step < 1 - temperature and len(temperatures) + 1 == tempering.max_stages:
                self._ranks.warn(
                    f"tempering stalled at time {time:g}: {tempering.max_stages} stages reached the inverse "
                    f"temperature {temperature + step:.3g}, and the rest came in at once. "
                    "Are the data far from the model?"
                )
                step = 1 - temperature
            temperature = 1.0 if step == 1 - temperature else temperature + step
            evidence += self._reweigh(step * ratios)
            self._warn_if_collapsed(weights.ess(self._log_weights), time)
            stage = stream.child("stage", len(temperatures))
            ancestors = self._draw_ancestors(stage)
            self._resample(ancestors)
            origins = origins[ancestors]
            temperatures.append(temperature)
            if tempering.moves:
                rates.append(
                    float(np.mean([self._move(stage.child(k), temperature) for k in range(tempering.moves)]))
                )
            ratios = self._window.log_ratios() if temperature < 1 else ratios
        return Diagnostics(time, evidence, ess, len(set(origins)), tuple(temperatures), tuple(rates))

    def _move(self, stream: Stream, temperature: float) -> float:
        rate = (
            self._ranks.members.allreduce(self._window.move(stream, self._beta, temperature))
            / self._cloud.size
        )
        if self._tempering is not None and self._tempering.beta is None:
            self._beta = min(1.0, max(1e-4, self._beta * math.exp(rate - _TARGET_ACCEPTANCE)))
        return rate

    def _warn_if_collapsed(self, ess: float, time: float) -> None:
        if ess < 1.5 and self._cloud.size >= 10:
            self._ranks.warn(
                f"the ensemble collapsed onto one particle at time {time:g}, so its variance means little. "
                "Use tempering, a better guide or more particles"
            )
