"""The guided particle filter: Algorithms 1 and 2 of the paper.

`particle_filter` runs it over a set of observations. To feed it as the data arrive:

    online = fg.ParticleFilter(model, x0, dt=0.01, particles=100, seed=1)
    for time, values in stream:
        step = online.update(time, values, L, covariance=0.01)
"""

import math
from typing import Any

import numpy as np

from ..data.datum import Datum
from ..data.observations import AnyLikelihood, Observations, each_datum, fingerprint
from ..guides import legs
from ..guides.base import Guide
from ..guides.linearised import Linearised, chosen_guide
from ..guides.proposal import GUIDE_MEMORY
from ..operators.model import SPDE
from ..operators.sensors import Sensors
from ..runtime import checks
from ..runtime.parallel import together
from ..runtime.progress import track
from ..runtime.random import Stream
from ..stepping.grid import step_sizes
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from . import weights
from .cloud import Cloud
from .results import Diagnostics, Estimates, FilterResult, FilterStep, estimates
from .team import Team
from .tempering import Tempering
from .window import Window

_TARGET_ACCEPTANCE = 0.3
_ADAPTIVE = Tempering(moves=2, beta=None, ess=0.5)
_LINEARISED_LAG = 3


class ParticleFilter:
    """A filter that takes one observation at a time, in memory that does not grow.

    x0: a number, an expression, a Function or a `Gaussian`; or a function that takes a NumPy generator and
        returns a draw. The generator is the same on all the ranks of a mesh.
    dt: the longest step. The steps land on every observation time.
    seed: fixes the result, to rounding, for any number of ensemble members.
    ensemble: a `firedrake.Ensemble` whose members share the particles.
    tempering: a `Tempering`, or None for plain resampling when the ESS falls below `ess_threshold * particles`.
    resampling: "systematic", "stratified", "residual" or "multinomial".
    lag: the number of intervals that each observation may revise.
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
        tempering: Tempering | None = _ADAPTIVE,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        lag: int | None = None,
        t0: float = 0.0,
        guide_memory: float = GUIDE_MEMORY,
    ) -> None:
        self._stepper = stepper = Stepper(model)
        self._team = team = Team(stepper.space, ensemble)
        self._dt, self.time = checks.positive("dt", dt), checks.number("t0", t0)
        self._guide, self._tempering, guide = guide, tempering, chosen_guide(guide, model)
        self._memory = checks.positive("guide_memory", guide_memory)
        if lag is None:
            lag = _LINEARISED_LAG if isinstance(guide, Linearised) else 1
        if tempering is not None:
            checks.instance("tempering", tempering, Tempering, "an fg.Tempering or None")
        self._resampler = weights.RESAMPLERS[checks.choice("resampling", resampling, weights.RESAMPLERS)]
        self._threshold = checks.fraction("ess_threshold", ess_threshold) * checks.count(
            "particles", particles
        )
        self.settings = {
            "method": "particle filter", "seed": team.seed(seed), "dt": self._dt, "t0": self.time,
            "particles": int(particles), "guide": repr(guide), "tempering": repr(tempering),
            "resampling": resampling, "ess_threshold": float(ess_threshold), "lag": checks.count("lag", lag),
        }  # fmt: skip
        team.agree("the filter's settings", self.settings)
        self._stream = Stream(f"{self.settings['seed']}/filter")
        self._cloud = cloud = Cloud(team.members, stepper.space.comm, particles)
        start = Start(x0, stepper)
        with together(team.members):
            anchors = start.anchors(self._stream.child("anchor"), cloud.labels)
        cloud.arrays = {
            "anchor": anchors,
            "initial": start.noise(self._stream, cloud.labels),
            "noise": np.empty((len(anchors), 0, stepper.source.size), dtype=np.float32),
            "log_weights": np.empty((len(anchors), 0)),
        }
        self._window = Window(stepper, start, cloud, lag, keeps_noise=tempering is not None)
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
        (datum,) = self._checked(Observations([time], [values], L, covariance, likelihood=likelihood))
        return self._assimilate(datum, legs.extra_times(extra_times, self.time, datum.time))

    def run(self, data: Observations, *, extra_times: Any = None, progress: bool = False) -> FilterResult:
        """Take in these observations, and return the estimates at their times."""
        pending = self._checked(data)
        extra, steps = legs.extra_times(extra_times, self.time, pending[-1].time), []
        for i in track(range(len(pending)), "filter", progress and self._team.leads):
            inside, extra = legs.split_times(extra, pending[i].time)
            steps.append(self._assimilate(pending[i], inside))
        return self._result(steps)

    def _checked(self, data: Observations) -> list[Datum]:
        if self._broken:
            raise RuntimeError("this filter failed in the middle of an observation, and cannot go on")
        pending = list(each_datum(data, self._stepper.model.V, -np.inf if self._count else self.time))
        self._team.agree("the observations", [fingerprint(datum) for datum in pending])
        if self._count and pending[0].time <= self.time:
            raise ValueError(f"times must be strictly increasing, but {pending[0].time} follows {self.time}")
        return pending

    def _result(self, steps: list[FilterStep]) -> FilterResult:
        between = [step.extra for step in steps]
        times = np.concatenate([part.times for part in between])
        extra = Estimates(
            times, [f for e in between for f in e.mean], [f for e in between for f in e.variance]
        )
        return FilterResult(
            np.array([step.time for step in steps]), [step.mean for step in steps], [step.variance for step in steps],
            self.log_evidence, [step.diagnostics for step in steps], self.particles, self.weights,
            self._cloud.labels.copy(), extra, dict(self.settings), self._team.ensemble,
        )  # fmt: skip

    def _assimilate(self, datum: Datum, extra: np.ndarray) -> FilterStep:
        self._broken = True
        window, stream = self._window, self._stream.child(self._count)
        if (ancestors := self._due_resampling(self._count - 1)) is not None:
            self._resample(ancestors)
        window.shift(legs.leg(self.time, datum.time, datum, self._dt, extra))
        self._stepper.schemes.retain(dt for leg in window.legs for dt in step_sizes(leg.times))
        window.propagate(chosen_guide(self._guide, self._stepper.model, [datum]), self._memory, stream)
        diagnostics = self._weigh(datum.time, stream)
        mean, variance = window.moments(weights.normalised(self._log_weights))
        space = self._stepper.space
        self.time, self._count, self._broken = datum.time, self._count + 1, False
        self.log_evidence += diagnostics.log_evidence
        self._team.collect_garbage()
        fields = space.function(mean[-1], "mean"), space.function(variance[-1], "variance")
        return FilterStep(datum.time, *fields, diagnostics, estimates(space, extra, mean[:-1], variance[:-1]))

    def _due_resampling(self, count: int) -> np.ndarray | None:
        """Plain resampling waits for the next observation, so that estimates come from the weighted particles."""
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
        self._team.check_survivors(self._log_weights, self._log_weights + ratios, time)
        ess, origins = weights.ess(self._log_weights + ratios), np.arange(size)
        if (tempering := self._tempering) is None:
            evidence, ancestors = self._reweigh(ratios), self._due_resampling(self._count)
            self._warn_if_collapsed(ess, time)
            return Diagnostics(time, evidence, ess, size if ancestors is None else len(set(ancestors)))
        evidence, temperature, temperatures, rates = 0.0, 0.0, [], []  # type: float, float, list[float], list[float]
        while temperature < 1:
            step = weights.next_increment(self._log_weights, ratios, 1 - temperature, tempering.ess)
            if step < 1 - temperature and len(temperatures) + 1 == tempering.max_stages:
                self._team.warn(
                    f"tempering stalled at time {time:g}: {tempering.max_stages} stages reached the inverse "
                    f"temperature {temperature + step:.3g}, and the rest came in at once. Are the data far from the model?"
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
            self._team.members.allreduce(self._window.move(stream, self._beta, temperature))
            / self._cloud.size
        )
        if self._tempering is not None and self._tempering.beta is None:
            self._beta = min(1.0, max(1e-4, self._beta * math.exp(rate - _TARGET_ACCEPTANCE)))
        return rate

    def _warn_if_collapsed(self, ess: float, time: float) -> None:
        if ess < 1.5 and self._cloud.size >= 10:
            self._team.warn(
                f"the ensemble collapsed onto one particle at time {time:g}, so its variance means little. "
                "Use tempering, a better guide or more particles"
            )


def particle_filter(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    particles: int = 100,
    seed: int | None = None,
    ensemble: Any = None,
    guide: Guide | None = None,
    tempering: Tempering | None = _ADAPTIVE,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    lag: int | None = None,
    t0: float = 0.0,
    extra_times: Any = None,
    guide_memory: float = GUIDE_MEMORY,
    progress: bool = False,
) -> FilterResult:
    """The law of the state at each observation time, given the data so far. See `ParticleFilter`.

    extra_times: other times, up to the last observation, at which `result.extra` gives estimates.
    """
    online = ParticleFilter(
        model, x0, dt=dt, particles=particles, seed=seed, ensemble=ensemble, guide=guide, tempering=tempering,
        resampling=resampling, ess_threshold=ess_threshold, lag=lag, t0=t0, guide_memory=guide_memory,
    )  # fmt: skip
    return online.run(data, extra_times=extra_times, progress=progress)
