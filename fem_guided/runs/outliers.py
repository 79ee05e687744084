"""Which values of an observation are nonsense.

A value is suspect if it lies far outside what unguided paths predict for its sensor. That alone does not
condemn it, since the prediction may be what is wrong. It is set aside only if nothing else explains it:

- its neighbours are not surprised too, as they are when the filter has lost the state;
- it is no value that the model gives nearby, as it is when a front passes;
- its sensor has not been saying the same for a while, which keeps a lost filter from locking the data out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.datum import Datum
from ..fem.geometry import search_tree
from ..fem.places import DofPositions
from ..guides.intervals import Interval
from ..runtime.parallel import total
from ..runtime.state import Stateful
from ..runtime.store import Arrays
from .results import Rejection

_GATE = 6.0  # standard deviations, for a prediction from many paths
_FALSE_ALARMS = 2e-6  # on each side; it widens the gate of a prediction from few paths
_WIDER = 4.0  # the factor by which each partial explanation widens the gate
_AT_THE_START = 1.5  # the same for the first observation, since a start is seldom as certain as it is given
_NEIGHBOURS = 4
_WITNESSES = 2
_CODE = 40.0  # standard deviations, beyond which equal values are taken for a code, such as -99
_MARGIN = 0.2  # of a range of predictions, on each side of it
_TAIL = 1e-4  # of a likelihood that is not Gaussian: a value is ordinary if it has this much on each side
_SHIFTS = np.r_[0, np.geomspace(1, 4096, 25)]  # of a prediction, in its standard deviations


@dataclass(frozen=True)
class Surprise:
    """How each value stands against the predictions of `L x`."""

    mean: np.ndarray
    distance: np.ndarray  # in standard deviations, with the sign of the value less the mean

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, datum: Datum, predicted: np.ndarray) -> "Surprise":
        """Compare the values with predictions of shape (sensor, path)."""
        mean = predicted.mean(axis=1)
        variance = predicted.var(axis=1, ddof=1) * (1 + 1 / predicted.shape[1])
        distance = (datum.target - mean) / np.sqrt(variance + datum.variances)
        if datum.has_gaussian_noise:
            return cls(mean, distance)
        is_gaussian = False if datum.is_gaussian is None else datum.is_gaussian
        # A likelihood may have tails that its stand-in lacks. Without a `cdf`, nothing is known of them.
        needed = _shift_that_explains(datum, mean, np.sqrt(variance)) if datum.offers("cdf") else 0 * mean
        size = np.where(datum.has_no_stand_in, abs(needed), np.minimum(abs(distance), abs(needed)))
        distance = np.where(is_gaussian, distance, np.sign(needed) * size)
        for rows in datum.joint_sensors():
            distance[rows] = 0
        return cls(mean, distance)


def _shift_that_explains(datum: Datum, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """By how many standard deviations the prediction must move for each value to be ordinary."""
    points = [mean[:, None] + side * deviation[:, None] * _SHIFTS for side in (1, -1)]
    is_high_enough = np.logical_or.accumulate(np.any([datum.cdf(p) > _TAIL for p in points], 0), axis=1)
    is_low_enough = np.logical_or.accumulate(np.any([datum.cdf_below(p) < 1 - _TAIL for p in points], 0), 1)
    is_ordinary = is_high_enough & is_low_enough
    size = np.where(is_ordinary.any(axis=1), _SHIFTS[is_ordinary.argmax(axis=1)], _SHIFTS[-1])
    return np.where(is_high_enough[:, 0], size, -size)


def without(interval: Interval, rejected: tuple[Rejection, ...]) -> Interval:
    """Return the interval as if these values had been missing."""
    if not rejected:
        return interval
    assert interval.datum is not None
    return replace(interval, datum=interval.datum.without([each.sensor for each in rejected]))


class _Miss(NamedTuple):
    """A sensor's last value, which was suspect."""

    value: float
    in_a_row: int  # the readings that have said about the same


class Screen(Stateful):
    """Judges one observation after another, and remembers the sensors whose last reading was suspect."""

    def __init__(self, places: DofPositions, is_nonlinear: bool) -> None:
        self._places = places
        self._is_nonlinear = is_nonlinear
        self._misses: dict[str, _Miss] = {}
        self._has_seen_data = False

    def rejections(self, datum: Datum, predicted: np.ndarray) -> tuple[Rejection, ...]:
        """Return the values to set aside, given the predictions (sensor, path) of the paths that did not blow
        up. Every rank of the mesh calls this."""
        if not len(datum.values) or predicted.shape[1] < 2:
            return ()
        surprise = Surprise.of(datum, predicted)
        gate = max(_GATE, special.stdtrit(predicted.shape[1] - 1, 1 - _FALSE_ALARMS))
        suspects = np.flatnonzero(abs(surprise.distance) > gate).tolist()
        before = self._remember(datum, surprise, suspects)
        rejected = self._unexplained(datum, predicted, surprise, before, gate) if suspects else []
        self._has_seen_data = True
        stations = datum.stations if rejected else []
        return tuple(
            Rejection(
                sensor=int(datum.sensors[j]),
                station=stations[j],
                value=float(datum.values[j]),
                predicted=float(surprise.mean[j]),
                distance=float(abs(surprise.distance[j])),
                in_a_row=before[j].in_a_row + 1,
            )
            for j in rejected
        )

    def _remember(self, datum: Datum, surprise: Surprise, suspects: list[int]) -> dict[int, _Miss]:
        """It returns, for each suspect, the earlier readings that said the same."""
        if not suspects and not self._misses:
            return {}
        labels = datum.sensor_labels
        earlier = {label: self._misses.pop(label) for label in set(labels) & set(self._misses)}
        before = {}
        for j in suspects:
            value = float(datum.values[j])
            miss = earlier.get(labels[j], _Miss(np.nan, 0))
            size = abs(value - surprise.mean[j]) if datum.has_gaussian_noise else abs(value)
            before[j] = miss if abs(value - miss.value) <= size / 2 else _Miss(np.nan, 0)
            self._misses[labels[j]] = _Miss(value, before[j].in_a_row + 1)
        return before

    def _unexplained(
        self, datum: Datum, predicted: np.ndarray, surprise: Surprise, suspects: dict[int, _Miss], gate: float
    ) -> list[int]:
        places = self._places.of(datum.footprint)
        count = min(_NEIGHBOURS + 1, len(places))
        nearest = search_tree(places).query(places[list(suspects)], np.arange(1, count + 1))[1]
        distances = abs(surprise.distance)
        errors = abs(datum.target - surprise.mean)
        is_code = self._codes(datum.values, distances)
        species = self._species(datum)
        ranges = np.column_stack([predicted.min(axis=1), predicted.max(axis=1)])
        rejected = []
        for (j, miss), near in zip(suspects.items(), nearest, strict=True):
            others = near[near != j][:_NEIGHBOURS]
            is_alike = species == species[j]
            widening = 1.0 if self._has_seen_data else _AT_THE_START

            # The neighbours are surprised too. Those of its species must also err by about as much.
            testimony = np.where(is_code[others], 0, distances[others])
            if not datum.has_no_stand_in[[j, *others]].any():
                as_much = np.where(is_alike[others], distances[j] * errors[others] / errors[j], np.inf)
                testimony = np.minimum(testimony, as_much)
            if len(others):
                widening = max(widening, np.sort(testimony)[-_WITNESSES:][0] / 2)

            # The model gives such values nearby, or at least somewhere.
            if self._is_nonlinear and not datum.has_no_stand_in[j]:
                if _is_amid(datum.target[j], ranges[[j, *others[is_alike[others]]]]):
                    continue
                if _is_amid(datum.target[j], ranges[is_alike]):
                    widening *= _WIDER

            # The sensor keeps saying so.
            is_contradicted = is_code[j] or (len(others) > 0 and np.median(distances[others]) < gate / 2)
            repeats = _repeats_that_count(miss, datum.values[j], bool(is_contradicted))
            if np.log(distances[j] / (gate * widening)) > repeats * np.log(_WIDER):
                rejected.append(j)
        return rejected

    def _codes(self, values: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Equal values that are far out do not bear each other out. At the first observation they may,
        since the start is then the likelier culprit."""
        _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        is_code = (counts[which] > 1) & (distances > _CODE)
        return is_code & (self._has_seen_data or not (distances > _CODE).all())

    def _species(self, datum: Datum) -> np.ndarray:
        """The one that each sensor mostly sees."""
        weights = abs(datum.footprint)
        masses = [weights @ (self._places.species == k) for k in range(len(self._places.space.species))]
        return total(self._places.comm, np.array(masses, dtype=float)).argmax(axis=0)

    def arrays(self) -> Arrays:
        return {
            "sensors": np.array(list(self._misses), dtype=str),
            "misses": np.array(list(self._misses.values()), dtype=float).reshape(-1, 2),
            "has_seen_data": np.array(self._has_seen_data),
        }

    def restore(self, arrays: Arrays) -> None:
        pairs = zip(arrays["sensors"].tolist(), arrays["misses"].tolist(), strict=True)
        self._misses = {name: _Miss(value, int(count)) for name, (value, count) in pairs}
        self._has_seen_data = bool(arrays["has_seen_data"])


def _repeats_that_count(miss: _Miss, value: float, is_contradicted: bool) -> float:
    """Count the earlier readings that widen the gate. A sensor that nothing contradicts is believed at its
    second reading, or in the end if it is stuck at one value. One whose neighbours agree with the prediction
    is more likely broken."""
    is_stuck = value == miss.value
    if is_contradicted:
        return 0 if is_stuck else min(miss.in_a_row, 1)
    return miss.in_a_row if is_stuck or not miss.in_a_row else np.inf


def _is_amid(value: float, predicted: np.ndarray) -> bool:
    lowest, highest = predicted.min(), predicted.max()
    margin = _MARGIN * (highest - lowest)
    return bool(lowest - margin <= value <= highest + margin)
