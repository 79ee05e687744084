"""The particle filter over a set of observations, with its checkpoints."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from ..algebra.space import coefficients
from ..data.observations import Observations
from ..equation.spde import SPDE
from ..guides.base import Guide
from ..guides.intervals import Interval
from ..guides.proposal import GUIDE_MEMORY
from ..runs.identity import identity
from ..runs.restarts import Location, Restarts
from ..runs.results import Diagnostics, FilterResult, FilterStep, filter_step
from ..runtime.parallel import together
from ..runtime.progress import track
from ..runtime.store import Arrays
from .online import ADAPTIVE, ParticleFilter
from .tempering import Tempering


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
    tempering: Tempering | None = ADAPTIVE,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    lag: int | None = None,
    t0: float = 0.0,
    extra_times: Any = None,
    guide_memory: float = GUIDE_MEMORY,
    progress: bool = False,
    checkpoint: Location = None,
    checkpoint_every: float = 600.0,
) -> FilterResult:
    """The law of the state at each observation time, given the data so far. See `ParticleFilter`.

    extra_times: other times, up to the last observation, at which `result.extra` gives estimates.
    checkpoint: a folder to resume from, if it holds a checkpoint, and to write one to: every
        `checkpoint_every` seconds, on SIGTERM and at the end. `data` must begin with the observations that it
        has taken in.
    """
    restarts = None
    if checkpoint is not None:
        restarts = Restarts(checkpoint, checkpoint_every, model, ensemble, "particle filter")
        seed = restarts.setting("seed", seed)
    online = ParticleFilter(
        model, x0, dt=dt, particles=particles, seed=seed, ensemble=ensemble, guide=guide, tempering=tempering,
        resampling=resampling, ess_threshold=ess_threshold, lag=lag, t0=t0, guide_memory=guide_memory,
    )  # fmt: skip
    if restarts is None:
        return online.run(data, extra_times=extra_times, progress=progress)
    run = _Resumable(online, online._legs(data, extra_times), restarts)
    with restarts.watching(run.write) as after_step:
        for i in track(
            range(len(run.steps), len(run.intervals)), "filter", progress and online._ranks.is_root
        ):
            run.steps.append(online._assimilate(run.intervals[i]))
            after_step(i + 1 == len(run.intervals))
    return online._result(run.steps)


class _Resumable:
    """Particles are stored with their labels, so that any number of members can take them up."""

    def __init__(self, online: ParticleFilter, intervals: list[Interval], restarts: Restarts) -> None:
        self.online, self.intervals, self.store, self.ranks = online, intervals, restarts.store, online._ranks
        self.steps: list[FilterStep] = []
        self._rank = f"rank-{self.ranks.space.comm.rank}"
        if (record := restarts.record) is not None:
            restarts.check(self._identity(len(record["diagnostics"])))
            self._read(record)

    def _identity(self, count: int) -> dict[str, Any]:
        online = self.online
        return identity(self.ranks, online._stepper, online._start, self.intervals[:count], online.settings)

    def write(self) -> None:
        record = {
            "identity": self._identity(len(self.steps)),
            "members": self.ranks.members.size,
            "diagnostics": [asdict(step.diagnostics) for step in self.steps],
        }
        self.store.write(record, self._parts())

    def _parts(self) -> Iterator[tuple[str, Arrays]]:
        cloud = self.online._cloud
        yield f"member-{cloud.comm.rank}-{self._rank}", {"labels": cloud.labels, **cloud.arrays}
        if cloud.comm.rank == 0:
            means = [coefficients(f) for step in self.steps for f in (*step.extra.mean, step.mean)]
            variances = [
                coefficients(f) for step in self.steps for f in (*step.extra.variance, step.variance)
            ]
            yield f"shared-{self._rank}", self.online._state() | {"estimates": np.array([means, variances])}

    def _read(self, record: dict[str, Any]) -> None:
        done = self.intervals[: len(record["diagnostics"])]
        with together(self.ranks.world):
            shared = self.store.read(f"shared-{self._rank}")
            self.online._cloud.fill(
                self.store.read(f"member-{m}-{self._rank}") for m in range(record["members"])
            )
        self.online._restore(done, shared)
        parts = np.split(
            shared["estimates"], np.cumsum([len(interval.marks) + 1 for interval in done])[:-1], axis=1
        )
        for interval, (mean, variance), entry in zip(done, parts, record["diagnostics"], strict=True):
            self.steps.append(
                filter_step(self.ranks, interval.extra, mean, variance, Diagnostics.from_json(entry))
            )
