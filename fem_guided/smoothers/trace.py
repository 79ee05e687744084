"""What is kept of the states that a chain visits."""

import numpy as np

from ..runtime.store import Arrays, prefixed, section
from .settings import ChainSettings
from .target import Target


class Trace:
    """`statistics` are further numbers of each iteration, by their names in ArviZ."""

    def __init__(self, target: Target, settings: ChainSettings, statistics: tuple[str, ...] = ()) -> None:
        self.settings = settings
        self.length = 0
        self.history = np.zeros((settings.iterations, len(target.priors.names)))
        self.log_weights = np.zeros(settings.iterations)
        self.statistics = {name: np.zeros(settings.iterations) for name in statistics}
        self.moments = target.problem.moments()
        self.paths: list[np.ndarray] = []

    @property
    def is_burnt_in(self) -> bool:
        return self.length >= self.settings.burn_in

    def add(
        self, values: np.ndarray, log_weight: float, states: np.ndarray | None, **statistics: float
    ) -> None:
        """`states` (time, row) are needed once it `is_burnt_in`."""
        self.history[self.length] = values
        self.log_weights[self.length] = log_weight
        for name, value in statistics.items():
            self.statistics[name][self.length] = value
        if self.is_burnt_in:
            assert states is not None
            self.moments.add(states[..., None], np.ones(1))
            if self.settings.thin and (self.length - self.settings.burn_in) % self.settings.thin == 0:
                self.paths.append(states.copy())
        self.length += 1

    def arrays(self) -> Arrays:
        done = slice(self.length)
        own = {"history": self.history[done], "log_weights": self.log_weights[done], "paths": self.paths}
        statistics = {name: values[done] for name, values in self.statistics.items()}
        return (
            prefixed("chain", own)
            | prefixed("moments", self.moments.arrays())
            | prefixed("statistics", statistics)
        )

    def restore(self, arrays: Arrays) -> None:
        own = section("chain", arrays)
        self.length = len(own["history"])
        self.history[: self.length] = own["history"]
        self.log_weights[: self.length] = own["log_weights"]
        self.paths = list(own["paths"])
        self.moments.restore(section("moments", arrays))
        for name, values in section("statistics", arrays).items():
            self.statistics[name][: self.length] = values
