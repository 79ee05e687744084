"""What keeps a filter going under bad values and a wrong model: its settings `outliers` and `inflation`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.datum import Datum
from ..fem.places import Places
from ..guides.intervals import Interval
from ..runs.outliers import Screen
from ..runs.problem import Setup
from ..runs.results import Rejection
from ..runtime import checks
from ..runtime.random import Stream
from ..runtime.store import Arrays, prefixed, section
from .inflation import Inflation
from .localisation import Neighbourhoods
from .noise_factor import NoiseFactor

DEFAULT = "default"  # of a particle filter's settings: "auto" if the localisation is, and otherwise off


def is_default(setting: Any) -> bool:
    return isinstance(setting, str) and setting == DEFAULT


def checked_inflation(inflation: Any) -> float | str:
    if inflation is None or inflation is False:
        return 1.0
    if isinstance(inflation, str) and inflation == "auto":
        return inflation
    if isinstance(inflation, (str, bool)):
        raise ValueError(f'inflation must be a factor, "auto" or None, not {inflation!r}')
    return checks.positive("inflation", inflation)


def checked_outliers(outliers: Any) -> str | None:
    if outliers is None or outliers is False or (isinstance(outliers, str) and outliers == "off"):
        return None
    if isinstance(outliers, str) and outliers == "auto":
        return outliers
    raise ValueError(f'outliers must be "auto" or None, not {outliers!r}')


def without(interval: Interval, rejected: tuple[Rejection, ...]) -> Interval:
    """As if these values had been missing."""
    if not rejected:
        return interval
    assert interval.datum is not None
    return replace(interval, datum=interval.datum.without([each.sensor for each in rejected]))


class Safeguards:
    """Those that the run's settings ask for. Each is given predictions (sensor, path) along unguided paths.

    Every method is collective.
    """

    def __init__(self, setup: Setup, places: Places) -> None:
        self._ranks = setup.ranks
        self.screens = setup.settings["outliers"] == "auto"
        self.adapts = setup.settings["inflation"] == "auto"
        size = setup.space.size if self.adapts else 0
        self._screen = Screen(places, setup.stepper.is_nonlinear)
        self.noise = NoiseFactor(size, setup.space.comm, setup.stepper.operators.root.at_dofs)
        self.inflation = Inflation(size, self.noise)
        self._finding: str | None = None  # that the model is wrong
        self._has_warned = False
        self._rejected = 0

    def screened(
        self, interval: Interval, predicted: np.ndarray
    ) -> tuple[Interval, np.ndarray, tuple[Rejection, ...]]:
        """The interval and the predictions without the values that are set aside, and those values."""
        datum = interval.datum
        assert datum is not None
        rejected = self._screen.rejections(datum, predicted) if self.screens else ()
        if not rejected:
            return interval, predicted, ()
        before, self._rejected = self._rejected, self._rejected + len(rejected)
        if not before or len(str(self._rejected)) > len(str(before)):  # the first, the tenth, and so on
            self._ranks.warn(
                f"{rejected[0].describe(datum.time)}, so it was set aside. That makes {self._rejected} so "
                "far; the result's `rejected` lists them all"
            )
        is_kept = ~np.isin(datum.sensors, [each.sensor for each in rejected])
        return without(interval, rejected), predicted[is_kept], rejected

    def learn(self, datum: Datum, predicted: np.ndarray, near: Neighbourhoods, stream: Stream) -> None:
        """Adapt the noise of the intervals to come."""
        if self.adapts:
            self.noise.learn(datum, predicted, near, stream.child("ranks").generator())
            self._finding = self.noise.message(datum) or self._finding

    @property
    def diagnosis(self) -> str | None:
        if self._finding and self.noise.has_recovered:
            return f"{self._finding}. The predictions have held since, which points to x0 or a passing event"
        return self._finding

    def warn_if_wrong(self, is_last: bool) -> None:
        """Once in a run. While more data are to come, it waits for the factor to settle."""
        if self.diagnosis and not self._has_warned and (is_last or not self.noise.is_rising):
            self._has_warned = True
            self._ranks.warn(self.diagnosis)

    def arrays(self) -> Arrays:
        """For a checkpoint."""
        own = {
            "inflation": self.inflation.excess,
            "diagnosis": self._finding or "",
            "rejected": self._rejected,
        }
        parts = prefixed("screen", self._screen.arrays()) | prefixed("noise", self.noise.arrays())
        return prefixed("safeguards", own | parts)

    def restore(self, shared: Arrays) -> None:
        """A checkpoint from before format 4 has none."""
        if stored := section("safeguards", shared):
            self._screen.restore(section("screen", stored))
            self.noise.restore(section("noise", stored))
            self.inflation.excess = stored["inflation"]
            self._finding = stored["diagnosis"].item() or None
            self._rejected = stored["rejected"].item()
