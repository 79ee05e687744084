"""One sensor's values through time, and what a result says of them on the same scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.datum import Datum
from ..data.observations import Observations
from ..data.stations import captions_of, quantity_of
from ..equation.sensors import Sensors
from ..runs.results import Estimates
from ..runs.weights import systematic
from ..runtime import checks

_REPLICATES = 2000


class Readings:
    """The `values` of one sensor at its `times`, and the `windows` that they are averaged over.

    If the values are on another scale than `L x`, the quantiles are those of replicates of the data, and it
    `has_noise`. A user's likelihood that cannot be drawn from has its stand-ins for values.
    """

    def __init__(self, data: Any, sensor: Any) -> None:
        if isinstance(data, Sensors):
            by_time = [data]
        else:
            checks.instance("data", data, Observations, "an fg.Observations, or sensors")
            by_time = [data.L] if isinstance(data.L, Sensors) else list(data.L)
        columns = _columns(by_time, sensor)
        first, column = next(iter(columns.items()))
        self._L = by_time[first][column]
        self.name = self._L.names[0] if self._L.names else f"sensor {column}"
        self.captions = captions_of(self._L)
        self.quantity = quantity_of(self._L)
        self.has_noise = False
        if isinstance(data, Observations) and isinstance(data.L, Sensors):
            by_time, columns = by_time * len(data), dict.fromkeys(range(len(data)), column)
        windows = [by_time[i]._windows for i in columns]
        self.windows = np.array(
            [0.0 if own is None else own[j] for own, j in zip(windows, columns.values(), strict=True)]
        )
        if isinstance(data, Sensors):
            self.times = np.zeros(0)
            return
        self.times = data.times[list(columns)]
        self.values = np.array([data.values[i][j] for i, j in columns.items()])
        self.is_censored = np.zeros(len(self.times), dtype=bool)
        is_seen = ~np.isnan(self.values)
        if data.likelihood is not None and is_seen.any():
            seen = [pair for pair, own in zip(columns.items(), is_seen, strict=True) if own]
            self._choose_scale([_alone(data._datum(i), j) for i, j in seen], is_seen)

    def _choose_scale(self, data: list[Datum], is_seen: np.ndarray) -> None:
        """A value is on the scale of `L x` if it is its own stand-in."""
        stand_ins = np.full(len(is_seen), np.nan)
        stand_ins[is_seen] = [np.nan if datum.has_no_stand_in[0] else datum.target[0] for datum in data]
        has_stand_in = ~np.isnan(stand_ins)
        if has_stand_in.any() and np.array_equal(stand_ins[has_stand_in], self.values[has_stand_in]):
            self.is_censored = is_seen & ~has_stand_in
        elif data[0].offers("sample"):
            assert data[0].provenance is not None
            self.has_noise = True
            self._data = data
            self._L = data[0].provenance.sensors[data[0].sensors]
        else:
            self.values = stand_ins
            self.quantity = "L x"

    def quantiles(self, result: Estimates, probabilities: Sequence[float]) -> np.ndarray:
        """Return the result's quantiles, with the axes (probability, time)."""
        draws = result.draws(self._L)
        if not self.has_noise:
            return np.array([draws.quantile(probability)[:, 0] for probability in probabilities])
        times = np.array([datum.time for datum in self._data])
        quantiles = []
        for time, signals, weights in zip(draws.times, draws.values, draws.weights, strict=True):
            generator = np.random.default_rng(0)  # so every rank draws the same picture
            chosen = signals[systematic(weights, generator, _REPLICATES)]
            replicates = self._data[abs(times - time).argmin()].replicates(generator, chosen.T)[0]
            quantiles.append(np.nanquantile(replicates, probabilities, method="inverted_cdf"))
        return np.transpose(quantiles)


def _alone(datum: Datum, column: int) -> Datum:
    """Return the datum of one sensor, with any others that give one value together with it."""
    groups = (datum.sensors[positions] for positions in datum.joint_sensors())
    own = next((group for group in groups if column in group), [column])
    return datum.without(np.setdiff1d(datum.sensors, own).tolist())


def _columns(by_time: Sequence[Sensors], sensor: Any) -> dict[int, int]:
    """Return the sensor's column at each of the times that have it."""
    columns = {i: j for i, L in enumerate(by_time) if (j := _column(L, sensor)) is not None}
    if not columns:
        names = by_time[0].names
        known = f"0 to {len(by_time[0]) - 1}" if names is None else _listed(names)
        raise ValueError(f"sensor must be the name or the number of one sensor ({known}), not {sensor!r}")
    first, column = next(iter(columns.items()))
    L = by_time[first][column]
    moves = any((by_time[i].rows[[j]] != L.rows).nnz for i, j in columns.items())
    if L.V.comm.allreduce(moves):
        raise ValueError(f"the sensor {sensor!r} moves, so it has no fan chart; give sensors at one place")
    return columns


def _column(L: Sensors, sensor: Any) -> int | None:
    if sensor is None:
        return 0 if len(L) == 1 else None
    if isinstance(sensor, str):
        return L.names.index(sensor) if sensor in (L.names or ()) and L.names else None
    number = checks.count("sensor, unless it is a name,", sensor, 0)
    return number if number < len(L) else None


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:5])) + (", …" if len(names) > 5 else "")
