"""What is kept of the states that a chain visits."""

from collections.abc import Sequence

import numpy as np

from ..runs.moments import Moments
from ..runs.samples import Reservoir
from ..runtime.store import Arrays, prefixed, section
from .fields import Field
from .settings import ChainSettings
from .target import Target


class FieldTrace:
    """A field's summaries at each iteration, and its moments after burn-in."""

    def __init__(self, field: Field, iterations: int) -> None:
        self.field = field
        self.summaries = np.zeros((iterations, len(field.summaries.names)))
        self.moments = Moments(field.space, 1)

    def add(self, iteration: int, values: np.ndarray, is_burnt_in: bool) -> None:
        self.summaries[iteration] = self.field.summaries(values)
        if is_burnt_in:
            self.moments.add(values[None, :, None], np.ones(1))

    def arrays(self, length: int) -> Arrays:
        return {"summaries": self.summaries[:length], **self.moments.arrays()}

    def restore(self, arrays: Arrays) -> None:
        self.summaries[: len(arrays["summaries"])] = arrays["summaries"]
        self.moments.restore(arrays)


class Trace:
    """`statistics` are further numbers of each iteration, by their names in ArviZ."""

    def __init__(self, target: Target, settings: ChainSettings, statistics: tuple[str, ...] = ()) -> None:
        self.settings = settings
        self.length = 0
        self.history = np.zeros((settings.iterations, len(target.priors.names)))
        self.log_weights = np.zeros(settings.iterations)
        self.statistics = {name: np.zeros(settings.iterations) for name in statistics}
        self.moments = target.problem.moments()
        self.fields = [FieldTrace(field, settings.iterations) for field in target.fields]
        self.paths: list[np.ndarray] = []
        self.kept_paths = Reservoir(settings.kept_paths)
        self.last_states = Reservoir(settings.kept_last_states)  # each followed by the fields' coefficients
        self._last_time = len(target.problem.times) - 1

    @property
    def is_burnt_in(self) -> bool:
        return self.length >= self.settings.burn_in

    def add(
        self,
        values: np.ndarray,
        log_weight: float,
        states: np.ndarray | None,
        fields: Sequence[np.ndarray],
        **statistics: float,
    ) -> None:
        """`states` (time, row) are needed once it `is_burnt_in`."""
        self.history[self.length] = values
        self.log_weights[self.length] = log_weight
        for name, value in statistics.items():
            self.statistics[name][self.length] = value
        for trace, coefficients in zip(self.fields, fields, strict=True):
            trace.add(self.length, coefficients, self.is_burnt_in)
        if self.is_burnt_in:
            assert states is not None
            self.moments.add(states[..., None], np.ones(1))
            if self.settings.thin and (self.length - self.settings.burn_in) % self.settings.thin == 0:
                self.paths.append(states.copy())
            self._keep(self.length - self.settings.burn_in, states, fields)
        self.length += 1

    def _keep(self, number: int, states: np.ndarray, fields: Sequence[np.ndarray]) -> None:
        self.kept_paths.add(number, states)
        if self.last_states.wants(number):
            self.last_states.add(number, np.concatenate([states[self._last_time], *fields]))

    def arrays(self) -> Arrays:
        done = slice(self.length)
        own = {"history": self.history[done], "log_weights": self.log_weights[done], "paths": self.paths}
        statistics = {name: values[done] for name, values in self.statistics.items()}
        arrays = prefixed("chain", own) | prefixed("moments", self.moments.arrays())
        arrays |= prefixed("kept", self.kept_paths.arrays()) | prefixed("last", self.last_states.arrays())
        for j, trace in enumerate(self.fields):
            arrays |= prefixed(f"field.{j}", trace.arrays(self.length))
        return arrays | prefixed("statistics", statistics)

    def restore(self, arrays: Arrays) -> None:
        own = section("chain", arrays)
        self.length = len(own["history"])
        self.history[: self.length] = own["history"]
        self.log_weights[: self.length] = own["log_weights"]
        self.paths = list(own["paths"])
        self.moments.restore(section("moments", arrays))
        if "kept.numbers" in arrays:
            self.kept_paths.restore(section("kept", arrays))
            self.last_states.restore(section("last", arrays))
        elif self.settings.thin and not self.fields:  # before version 3, these are the only draws
            for j, states in enumerate(self.paths):
                self._keep(j * self.settings.thin, states, ())
        for j, trace in enumerate(self.fields):
            trace.restore(section(f"field.{j}", arrays))
        for name, values in section("statistics", arrays).items():
            self.statistics[name][: self.length] = values
