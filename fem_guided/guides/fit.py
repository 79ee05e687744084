"""What a guide learns from a pilot ensemble."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..data.datum import Datum
from ..runtime.checks import as_float
from ..runtime.store import Arrays, prefixed, section
from ..stepping.stepper import Stepper


@dataclass(frozen=True)
class Affine:
    """The drift as `J x + offset` at the start of one step. Several steps may share their `slopes`."""

    slopes: tuple[np.ndarray, ...]  # they determine each term's share of `J`
    offset: np.ndarray  # (row, 1 + followed): the offset, then its derivative by each followed parameter


@dataclass(frozen=True)
class StandIn:
    """Independent Gaussian observations, which the guide follows in place of another likelihood."""

    target: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True)
class Fit:
    """What a pilot found. Where it has no entry, the guide ignores the drift and follows the likelihood's own
    stand-in."""

    steps: dict[float, Affine] = field(default_factory=dict)  # by the time at which the step starts
    stand_ins: dict[float, StandIn] = field(default_factory=dict)  # by the time of the observation
    reference: dict[str, float] = field(default_factory=dict)  # the values of the followed parameters
    amplitudes: dict[float, np.ndarray] = field(default_factory=dict)  # the mean of G, as `steps`

    @property
    def is_empty(self) -> bool:
        return not self.steps and not self.stand_ins and not self.amplitudes

    def stand_in(self, datum: Datum) -> Datum:
        """The observation as the guide is to see it."""
        fitted = self.stand_ins.get(datum.time)
        if fitted is None:
            return datum
        return replace(datum, target=fitted.target, covariance=fitted.variances)

    def shift(self, stepper: Stepper) -> np.ndarray:
        """How far the followed parameters are now from the values that the fit was made for."""
        parameters = stepper.model.parameters
        return np.array([as_float(parameters[name]) - value for name, value in self.reference.items()])

    def blended(self, old: "Fit", share: float) -> "Fit":
        """Return this fit, mixed with a share of the old one wherever both have an entry."""

        def blend(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            return ours + share * (theirs - ours)

        steps = dict(self.steps)
        shared_slopes: dict[tuple[int, int], tuple[np.ndarray, ...]] = {}
        for time in steps.keys() & old.steps.keys():
            ours = steps[time]
            theirs = old.steps[time]
            key = (id(ours.slopes), id(theirs.slopes))
            if key not in shared_slopes:
                shared_slopes[key] = tuple(map(blend, ours.slopes, theirs.slopes))
            steps[time] = Affine(shared_slopes[key], blend(ours.offset, theirs.offset))
        amplitudes = old.amplitudes | self.amplitudes
        for time in self.amplitudes.keys() & old.amplitudes.keys():
            amplitudes[time] = blend(self.amplitudes[time], old.amplitudes[time])
        return replace(self, steps=steps, amplitudes=amplitudes)

    def since(self, begin: float) -> "Fit":
        """What it knows of `F` and `G` from this time on."""
        return Fit(
            {time: step for time, step in self.steps.items() if time >= begin},
            amplitudes={time: values for time, values in self.amplitudes.items() if time >= begin},
        )

    def arrays(self) -> Arrays:
        """Return the fit as the arrays of a checkpoint. Slopes that several steps share are stored once."""
        if self.is_empty:
            return {}
        steps = list(self.steps.values())
        distinct_slopes = {id(step.slopes): step.slopes for step in steps}
        row_of = {key: row for row, key in enumerate(distinct_slopes)}
        slopes_by_term = zip(*distinct_slopes.values(), strict=True)
        stand_ins = {repr(time): (fitted.target, fitted.variances) for time, fitted in self.stand_ins.items()}
        amplitudes = {"times": list(self.amplitudes), "values": list(self.amplitudes.values())}
        return {
            **prefixed("amplitude", amplitudes if self.amplitudes else {}),
            "times": np.array(list(self.steps)),
            "rows": np.array([row_of[id(step.slopes)] for step in steps]),
            "offsets": np.array([step.offset for step in steps]),
            "followed": np.array(list(self.reference), dtype=str),
            "reference": np.array(list(self.reference.values())),
            **prefixed("slopes", {str(term): slopes for term, slopes in enumerate(slopes_by_term)}),
            **prefixed("stand_in", stand_ins),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Fit":
        if not arrays:
            return cls()
        slopes = list(zip(*section("slopes", arrays).values(), strict=True))
        steps = zip(arrays["times"].tolist(), arrays["rows"], arrays["offsets"], strict=True)
        amplitudes = section("amplitude", arrays)
        return cls(
            {time: Affine(slopes[row], offset) for time, row, offset in steps},
            {float(time): StandIn(*pair) for time, pair in section("stand_in", arrays).items()},
            dict(zip(arrays["followed"].tolist(), arrays["reference"].tolist(), strict=True)),
            dict(zip(amplitudes["times"].tolist(), amplitudes["values"], strict=True)) if amplitudes else {},
        )
