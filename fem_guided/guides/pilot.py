"""A pilot ensemble of guided paths, and the affine fit of the drift along it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from mpi4py import MPI

from ..data.datum import Datum
from ..runtime.events import logged
from ..runtime.parallel import chunks, total
from ..runtime.random import Stream
from ..runtime.store import Arrays, prefixed, section
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .proposal import Proposal


@dataclass(frozen=True)
class Pilot:
    """base_states: given the size of the whole pilot, the labels and starting states (particle, row) of this
    member's.
    members: the communicator that shares it.
    followed: parameters that the guide is to follow, each with a step for finite differences.
    """

    base_states: Callable[[int], tuple[np.ndarray, np.ndarray]]
    stream: Stream
    members: MPI.Comm
    followed: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def shared(cls, start: Start, stream: Stream, members: MPI.Comm) -> "Pilot":
        def base_states(size: int) -> tuple[np.ndarray, np.ndarray]:
            labels = np.array_split(np.arange(size), members.size)[members.rank]
            return labels, start.base_states(stream.child("anchor"), labels)

        return cls(base_states, stream, members)

    @classmethod
    def alone(cls, start: Start, stream: Stream, followed: Mapping[str, float]) -> "Pilot":
        return replace(cls.shared(start, stream, MPI.COMM_SELF), followed=followed)


@dataclass(frozen=True)
class Affine:
    """The drift as `J x + offset` at the start of one step. `slopes` determine each term's share of `J`."""

    slopes: tuple[np.ndarray, ...]
    offset: np.ndarray  # (row, 1 + followed): the offset, then its derivative by each followed parameter


@dataclass(frozen=True)
class Fit:
    steps: dict[float, Affine] = field(default_factory=dict)  # by time
    stand_ins: dict[float, tuple[np.ndarray, np.ndarray]] = field(
        default_factory=dict
    )  # targets and variances
    reference: dict[str, float] = field(default_factory=dict)  # the values of the followed parameters

    def blended(self, old: "Fit", share: float) -> "Fit":
        """This fit, with a share of the old one wherever that has a say."""
        steps, stand_ins, slopes = dict(self.steps), dict(self.stand_ins), {}
        for time in steps.keys() & old.steps.keys():
            a, b = steps[time], old.steps[time]
            if (key := (id(a.slopes), id(b.slopes))) not in slopes:
                slopes[key] = tuple(x + share * (y - x) for x, y in zip(a.slopes, b.slopes, strict=True))
            steps[time] = Affine(slopes[key], a.offset + share * (b.offset - a.offset))
        for time in stand_ins.keys() & old.stand_ins.keys():
            (y, u), (z, v) = stand_ins[time], old.stand_ins[time]
            precision = (1 - share) / u + share / v
            stand_ins[time] = ((1 - share) * y / u + share * z / v) / precision, 1 / precision
        return Fit(steps, stand_ins, self.reference)

    def arrays(self) -> Arrays:
        """For a checkpoint."""
        fits = list(self.steps.values())
        shared = {id(affine.slopes): affine.slopes for affine in fits}
        rows = {key: row for row, key in enumerate(shared)}
        arrays = {
            "times": np.array(list(self.steps)),
            "rows": np.array([rows[id(affine.slopes)] for affine in fits]),
            "offsets": np.array([affine.offset for affine in fits]),
            "followed": np.array(list(self.reference), dtype=str),
            "reference": np.array(list(self.reference.values())),
        }
        arrays |= prefixed("slopes", {str(j): a for j, a in enumerate(zip(*shared.values(), strict=True))})
        return arrays | prefixed("stand_in", {repr(time): pair for time, pair in self.stand_ins.items()})

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Fit":
        slopes = list(zip(*section("slopes", arrays).values(), strict=True))
        steps = zip(arrays["times"].tolist(), arrays["rows"], arrays["offsets"], strict=True)
        return cls(
            {time: Affine(slopes[row], offset) for time, row, offset in steps},
            {float(time): (pair[0], pair[1]) for time, pair in section("stand_in", arrays).items()},
            dict(zip(arrays["followed"].tolist(), arrays["reference"].tolist(), strict=True)),
        )


@np.errstate(all="ignore")
def _stand_in(datum: Datum, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quadratic with the log likelihood's mean gradient and curvature in each sensor, by finite
    differences."""
    first = datum.dense_covariance().diagonal()
    centre, gradient, curvature = (
        datum.true_log_density(predicted),
        np.zeros(len(first)),
        np.zeros(len(first)),
    )
    for j, h in enumerate(np.sqrt(first) / 10):
        up, down = (
            datum.true_log_density(predicted + sign * h * (np.arange(len(first)) == j)[:, None])
            for sign in (1, -1)
        )
        gradient[j], curvature[j] = (up - down).mean() / (2 * h), (2 * centre - up - down).mean() / h**2
    variance = 1 / np.maximum(curvature, 0.02 / first)  # heavy tails have no curvature to offer at an outlier
    target, usable = predicted.mean(axis=1) + variance * gradient, np.isfinite(gradient + curvature)
    return np.where(usable, target, datum.target), np.where(usable, variance, first)


class PilotPaths:
    """The pilot's paths under one proposal: their log weights, and the fit along them if `fitting`.

    Consecutive steps share one Jacobian if the fit would otherwise take more than `memory` bytes.
    """

    @logged("pilot")
    @np.errstate(all="ignore")
    def __init__(self, proposal: Proposal, pilot: Pilot, size: int, memory: float, fitting: bool) -> None:
        self._proposal, self._pilot, stepper = proposal, pilot, proposal.stepper
        self._labels, base_states = pilot.base_states(size)
        self._states, self._logs = base_states.T.copy(), np.zeros(len(base_states))
        self._nudged = _nudged(stepper, pilot.followed) if fitting else {}
        self.fit = Fit(reference={name: float(stepper.model.parameters[name]) for name in self._nudged})
        entries = stepper.space.comm.allreduce(sum(term.slope_size() for term in stepper.terms), op=MPI.MAX)
        self._stride = int(8 * entries * proposal.offsets[-1] / memory) + 1
        for j, interval in enumerate(proposal.intervals):
            self._fly(j, fitting and bool(stepper.terms))
            if (
                fitting
                and (datum := interval.datum) is not None
                and datum.likelihood is not None
                and len(datum.values)
            ):
                predicted = total(stepper.space.comm, datum.rows @ self._states[:, np.isfinite(self._logs)])
                self.fit.stand_ins[datum.time] = _stand_in(
                    datum, np.hstack(pilot.members.allgather(predicted))
                )
        self.log_weights = np.concatenate(pilot.members.allgather(self._logs))

    def _fly(self, j: int, fitting: bool) -> None:
        proposal, stream, stepper = self._proposal, self._pilot.stream, self._proposal.stepper
        times, size = proposal.intervals[j].times[:-1].tolist(), stepper.space.size
        leaders = range(0, len(times), self._stride) if fitting else range(0)
        slopes = [np.zeros((len(leaders), term.slope_size())) for term in stepper.terms]
        sums, alive = np.zeros((len(times) * fitting, 2 + len(self._nudged), size)), 0
        for rows in chunks(len(self._labels), 8 * size * len(times), stepper.space.comm):
            labels = self._labels[rows]
            initial = proposal.start.noise(stream, labels) if proposal.start and j == 0 else labels
            noise = stepper.source.draw(stream, labels, range(*proposal.offsets[j : j + 2]))
            trace = proposal.run(
                self._states[:, rows], initial, noise, range(j, j + 1), "all" if fitting else "ends"
            )
            self._states[:, rows] = trace.ends[0]
            self._logs[rows] += trace.log_weights[0]
            if not (fitting and (kept := np.isfinite(self._logs[rows])).any()):
                continue
            path, alive = (
                trace.recorded[:-1] if kept.all() else trace.recorded[:-1, :, kept],
                alive + kept.sum(),
            )
            sums[:, 0] += path @ np.ones(path.shape[2])
            sums[:, 1] += stepper.drift_sums(times, path)
            for column, (name, nudged) in enumerate(self._nudged.items(), 2):
                with stepper.assembler.restoring():
                    stepper.assembler.assign({name: self.fit.reference[name] + self._pilot.followed[name]})
                    sums[:, column] += nudged.drift_sums(times, path)
            for term, slope in zip(stepper.terms, slopes, strict=True):
                for row, k in enumerate(leaders):
                    slope[row] += term.slope(times[k], path[k])
        if fitting and (alive := self._pilot.members.allreduce(alive)):
            sums, *slopes = (total(self._pilot.members, array) / alive for array in (sums, *slopes))
            sums[:, 2:] = (sums[:, 2:] - sums[:, 1:2]) / np.array(
                [self._pilot.followed[n] for n in self._nudged]
            )[:, None]
            for row, first in enumerate(leaders):
                shared, steps = tuple(slope[row] for slope in slopes), slice(first, first + self._stride)
                sums[steps, 1] -= stepper.jacobian(shared, sums[steps, 0].T).T
                self.fit.steps.update(
                    {
                        t: Affine(shared, s[1:].T.copy())
                        for t, s in zip(times[steps], sums[steps], strict=True)
                    }
                )


def _nudged(stepper: Stepper, followed: Mapping[str, float]) -> dict[str, Stepper]:
    """For each followed parameter of `F`, the stepper a small step away in it."""
    result = {}
    for name, step in followed.items():
        if (constant := stepper.model.parameters[name]) in stepper.assembler.in_F:
            with stepper.assembler.restoring():
                stepper.assembler.assign({name: float(constant) + step})
                result[name] = stepper.after_change({constant})
    return result
