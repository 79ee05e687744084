"""Twin data sets, and the localised filter's evidence of any data set, at any values of the parameters."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...guides.base import Guide
from ...guides.free import FreePath
from ...guides.intervals import Interval
from ...guides.model_at import ModelAt
from ...localised.filter import LocalisedFilter
from ...runs.driver import Driver
from ...runs.growth import GrowthCheck
from ...runs.problem import Problem
from ...runs.ranks import InferenceWarning, Ranks
from ...runtime.parallel import together, total
from ...runtime.random import Stream
from .evidence import REFUSALS


class Twins:
    """A twin is a data set that is simulated with the times, the sensors and the gaps of the user's.

    A data set is one vector of all its values, as `observed` is. Each run is made whole by one ensemble
    member, so the results do not depend on how many there are. Every rank gets the same numbers.
    """

    def __init__(
        self,
        problem: Problem,
        names: list[str],
        particles: int,
        radius: float | str,
        guide: Guide | None,
        memory: float,
    ) -> None:
        if problem.start.log_density is not None:
            raise ValueError(
                "fit with localisation simulates data, but an x0 with a log_density cannot be drawn from: "
                "give a sampler"
            )
        if not all(datum.offers("sample") for datum in problem.data):
            raise ValueError(
                "fit with localisation simulates data: give a Likelihood that has a sample method"
            )
        self.problem = problem
        self.names = names
        self.observed = np.concatenate([datum.values for datum in problem.data])
        if not len(self.observed):
            raise ValueError("there is nothing to fit: every value is missing")
        self.evaluations = 0  # runs of the filter
        self._users_model = ModelAt(problem.stepper, problem.start, problem.intervals)
        self._one_member = Ranks(problem.space, None)
        self._filter = partial(
            LocalisedFilter,
            size=particles,
            resampling="systematic",
            guide=guide,
            memory=memory,
            radius=radius,
            inflation=1.0,  # inflation would make up for a wrong noise, and so hide it
            outliers=None,
        )

    def simulate(self, points: np.ndarray, count: int, stream: Stream) -> np.ndarray:
        """Return so many twins at each point, as (point, twin, value). One that blows up is NaN."""
        runs = [partial(self._simulate, values, count, stream.child(j)) for j, values in enumerate(points)]
        return self._shared(runs, (count, len(self.observed)))

    def log_evidences(self, points: np.ndarray, data_sets: np.ndarray, stream: Stream) -> np.ndarray:
        """Return an array (data set, point), which is NaN where the filter fails. The runs on one data set
        have the same random numbers."""
        runs = [
            partial(self._log_evidence, values, data_set, stream.child(j))
            for j, data_set in enumerate(data_sets)
            for values in points
        ]
        self.evaluations += len(runs)
        return self._shared(runs, ()).reshape(len(data_sets), len(points))

    def check(self, values: np.ndarray, stream: Stream) -> float:
        """Return the log evidence that `log_evidences` would, but raise whatever goes wrong."""
        self.evaluations += 1
        with together(self.problem.ranks.members), warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)
            log_evidence = self._log_evidence(values, self.observed, stream.child(0))
        self.problem.ranks.raise_failure()
        return self.problem.ranks.world.bcast(log_evidence)

    def _shared(self, runs: Sequence[Callable[[], np.ndarray | float]], shape: tuple[int, ...]) -> np.ndarray:
        ranks = self.problem.ranks
        found = np.zeros((len(runs), *shape))
        with together(ranks.members), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)  # of values far from those of the data
            for j in range(ranks.members.rank, len(runs), ranks.members.size):
                try:
                    found[j] = runs[j]()
                except REFUSALS:
                    found[j] = np.nan
                ranks.collect_garbage()
        ranks.raise_failure()
        return ranks.world.bcast(total(ranks.members, found))

    def _model_at(self, values: np.ndarray, intervals: Sequence[Interval]) -> ModelAt:
        named = dict(zip(self.names, values.tolist(), strict=True))
        return replace(self._users_model, intervals=intervals).at(named)

    def _simulate(self, values: np.ndarray, count: int, stream: Stream) -> np.ndarray:
        model = self._model_at(values, self._users_model.intervals)
        assert model.start is not None
        labels = np.arange(count)
        generator = stream.child("data").generator()
        is_lost = np.zeros(count, dtype=bool)
        seen = []
        with model.in_force():
            states = model.start.base_states(stream, labels).T
            for number, (interval, datum) in enumerate(zip(model.intervals, model.data, strict=True)):
                path = FreePath(model.stepper, None if number else model.start, interval)
                recorded, log_weights = path.run(states, stream.child("path", number), labels)
                states = recorded[-1]
                is_lost |= np.isinf(log_weights)
                seen.append(datum.replicates(generator, total(self.problem.space.comm, datum.rows @ states)))
        return np.where(is_lost, np.nan, np.vstack(seen)).T

    def _log_evidence(self, values: np.ndarray, data_set: np.ndarray, stream: Stream) -> float:
        intervals = self._users_model.intervals
        rows = np.split(data_set, np.cumsum([interval.sensors for interval in intervals[:-1]]))
        model = self._model_at(values, [_with_values(*pair) for pair in zip(intervals, rows, strict=True)])
        assert model.start is not None
        setup = copy.copy(self.problem)
        setup.stepper, setup.start, setup.ranks = model.stepper, model.start, self._one_member
        setup.stream, setup.settings = stream, dict(setup.settings)
        setup.growth = GrowthCheck(setup.stepper, setup.start, setup.ranks, setup.t0, setup.dt)
        with model.in_force():
            driver = Driver(self._filter(setup))
            driver.method.prepare(list(model.intervals), is_first=True)
            for interval in model.intervals:
                driver.assimilate(interval)
        return driver.log_evidence


def _with_values(interval: Interval, values: np.ndarray) -> Interval:
    datum = interval.datum
    assert datum is not None
    assert datum.provenance is not None
    row = np.full(datum.width, np.nan)
    row[datum.sensors] = values
    return replace(interval, datum=datum.provenance.datum_from(row).extended(datum.extension))
