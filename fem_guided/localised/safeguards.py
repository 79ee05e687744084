"""What keeps a filter going under bad values and a wrong model: its settings `outliers` and `inflation`."""

from typing import Any

import numpy as np

from ..data.datum import Datum
from ..fem.places import DofPositions
from ..guides.intervals import Interval
from ..runs.outliers import Screen, without
from ..runs.problem import Setup
from ..runs.results import Rejection
from ..runtime import checks
from ..runtime.random import Stream
from ..runtime.state import Stateful
from .inflation import Inflation
from .neighbourhoods import Neighbourhoods
from .noise_inflation import NoiseInflation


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


class Safeguards(Stateful):
    """The safeguards that a run asks for. Each is given predictions (sensor, path) along unguided paths.

    Every method is collective.
    """

    stored = {
        "inflation": "inflation.excess",
        "diagnosis": "_finding",
        "rejected": "_rejected",
        "screen": "_screen",
        "noise": "noise",
    }

    def __init__(
        self, setup: Setup, places: DofPositions, inflation: float | str, outliers: str | None
    ) -> None:
        self._ranks = setup.ranks
        self.screens = outliers == "auto"
        self.adapts = inflation == "auto"
        self.given_factor = 1.0 if self.adapts else float(inflation)  # of the deviations from the mean
        size = setup.space.size if self.adapts else 0
        self._screen = Screen(places, setup.stepper.may_be_nonlinear)
        self.noise = NoiseInflation(size, setup.space.comm, setup.stepper.operators.root.at_dofs)
        self.inflation = Inflation(size, self.noise)
        self._finding = ""  # what is wrong with the model, if anything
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
        return self._finding or None

    def warn_if_wrong(self, is_last: bool) -> None:
        """Warn once in a run. While more data are to come, it waits for the factor to settle."""
        if self.diagnosis and not self._has_warned and (is_last or not self.noise.is_rising):
            self._has_warned = True
            self._ranks.warn(self.diagnosis)
