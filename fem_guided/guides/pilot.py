"""A pilot ensemble of paths, and what is fitted along it: the drift, `G`, and the stand-ins."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..data.datum import Datum
from ..runtime.events import logged
from ..runtime.parallel import chunks, total
from ..runtime.random import Stream
from ..runtime.team import Team
from ..stepping.averages import extended
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .fit import Affine, Fit, StandIn
from .model_at import ModelAt
from .proposal import Proposal, Record
from .stand_ins import fit_stand_ins

_FREE_PATHS = 128
_PATHS_FOR_G = 32
# From the size of the whole pilot to the labels and the starting states (particle, row) of this member's.
Starts = Callable[[int], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Pilot:
    """Where a guide may draw paths to learn from."""

    starts: Starts
    stream: Stream
    members: MPI.Comm  # they share the paths, the fit and the guide
    followed: Mapping[str, float] = field(default_factory=dict)  # parameters, each with a small step in it
    refits: int = 8  # the most fits to try, unless the guide says otherwise
    stand_ins: dict[float, StandIn] | None = None  # if they are known already
    newest_starts: Starts | None = None  # where the last interval begins, if the others may keep their fit
    lasting_team: Team | None = None  # of the members; one that serves many pilots can reuse its memory

    @cached_property
    def team(self) -> Team:
        return self.lasting_team or Team(self.members)

    @classmethod
    def shared(cls, start: Start, stream: Stream, members: MPI.Comm) -> "Pilot":
        """A pilot whose paths start from `X₀`, and are shared among these members."""

        def starts(size: int) -> tuple[np.ndarray, np.ndarray]:
            labels = np.array_split(np.arange(size), members.size)[members.rank]
            return labels, start.base_states(stream.child("anchor"), labels)

        return cls(starts, stream, members)

    @classmethod
    def alone(cls, start: Start, stream: Stream, followed: Mapping[str, float]) -> "Pilot":
        return replace(cls.shared(start, stream, MPI.COMM_SELF), followed=followed)

    def own_starts(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """As `starts`, but shared out evenly."""
        return self.team.dealt(*self.starts(size))


@dataclass(frozen=True)
class PilotRun:
    log_weights: np.ndarray  # of all the pilot's paths
    fit: Fit


@logged("pilot")
@np.errstate(all="ignore")
def run_pilot(proposal: Proposal, pilot: Pilot, size: int, memory: float, fitting: bool) -> PilotRun:
    """Draw `size` paths and, if `fitting`, fit along them. Consecutive steps share one Jacobian if the fit
    would otherwise take more than `memory` bytes."""
    stepper = proposal.stepper
    space = stepper.space
    labels, states = pilot.own_starts(size)
    states = extended(states.T, proposal.rows).copy()
    log_weights = np.zeros(len(labels))
    nudges = _nudges(stepper, pilot.followed) if fitting else []
    reference = {nudge.name: nudge.reference for nudge in nudges}
    fit = Fit({}, proposal.guide.pilot_fit.stand_ins, reference)
    entries = space.comm.allreduce(sum(term.slope_size() for term in stepper.terms), op=MPI.MAX)
    stride = int(8 * entries * len(proposal.steps) / memory) + 1
    most_paths = -(-size // pilot.team.size)
    for j, interval in enumerate(proposal.intervals):
        drift = None
        if fitting and stepper.terms and not stepper.is_implicit:
            drift = _DriftSums(stepper, interval.times, stride, nudges, pilot.team)
        amplitude = (
            _AmplitudeSums(stepper, interval.times) if fitting and stepper.stand_in_reads_state else None
        )
        record: Record = "ends" if drift is None and amplitude is None else "all"
        for rows in chunks(most_paths, 8 * space.size * interval.steps, space.comm):
            path = np.empty((interval.steps, space.size, 0))
            if len(labels[rows]):
                paths = proposal.draw(j, states[:, rows], pilot.stream, labels[rows], record)
                states[:, rows] = paths.ends[0]
                log_weights[rows] += paths.log_weights[0]
                alive = np.isfinite(log_weights[rows])
                path = paths.recorded[:-1, : space.size]
                path = path if alive.all() else path[..., alive]
            if drift is not None:
                drift.add(path)
            if amplitude is not None and path.shape[2]:
                amplitude.add(path)
        if drift is not None:
            fit.steps.update(drift.affine_fits())
        if amplitude is not None:
            fit.amplitudes.update(amplitude.means(pilot.members))
    return PilotRun(pilot.team.joined(log_weights), fit)


@logged("pilot")
@np.errstate(all="ignore")
def learn_amplitudes(free: Proposal, pilot: Pilot) -> dict[float, np.ndarray]:
    """The mean of `G` along the paths of `free`."""
    space = free.stepper.space
    labels, states = pilot.own_starts(_PATHS_FOR_G)
    states = extended(states.T, free.rows).copy()
    alive = np.ones(len(labels), dtype=bool)
    amplitudes: dict[float, np.ndarray] = {}
    for j, interval in enumerate(free.intervals):
        sums = _AmplitudeSums(free.stepper, interval.times)
        for rows in chunks(len(labels), 8 * space.size * interval.steps, space.comm):
            paths = free.draw(j, states[:, rows], pilot.stream.child("free"), labels[rows], "all")
            states[:, rows] = paths.ends[0]
            alive[rows] &= np.isfinite(paths.log_weights[0])
            if alive[rows].any():
                sums.add(paths.recorded[:-1, : space.size, alive[rows]])
        amplitudes |= sums.means(pilot.members)
    return amplitudes


@logged("pilot")
def learn_stand_ins(free: Proposal, data: Sequence[Datum | None], pilot: Pilot) -> dict[float, StandIn]:
    """Fit stand-ins for the observations that end the intervals of `free`, to what its paths predict."""
    space = free.stepper.space
    labels, states = pilot.own_starts(_FREE_PATHS)
    states = extended(states.T, free.rows).copy()
    alive = np.ones(len(labels), dtype=bool)
    seen = []
    predictions = []
    for j, datum in enumerate(data):
        for rows in chunks(len(labels), 4 * free.stepper.source.size * free.intervals[j].steps, space.comm):
            paths = free.draw(j, states[:, rows], pilot.stream.child("free"), labels[rows])
            states[:, rows] = paths.ends[0]
            alive[rows] &= np.isfinite(paths.log_weights[0])
        if datum is not None and datum.needs_stand_in:
            seen.append(datum)
            predictions.append(total(space.comm, datum.rows @ states))
    survivors = [pilot.team.joined(predicted[:, alive].T).T for predicted in predictions]
    if survivors[0].shape[1] < 2:
        return {}
    return fit_stand_ins(seen, survivors)


@dataclass(frozen=True)
class _Nudge:
    """The model a small step away in one parameter, for a finite difference."""

    name: str
    reference: float
    step: float
    model: ModelAt

    def drift_sums(self, times: list[float], path: np.ndarray) -> np.ndarray:
        with self.model.in_force():
            return self.model.stepper.drift_sums(times, path)


def _nudges(stepper: Stepper, followed: Mapping[str, float]) -> list[_Nudge]:
    """A nudge for each followed parameter that stands in `F`. The stepper's values must be in force."""
    nudges = []
    for name, step in followed.items():
        constant = stepper.model.parameters[name]
        if constant in stepper.assembler.in_F:
            reference = float(constant)
            nudges.append(_Nudge(name, reference, step, ModelAt(stepper).at({name: reference + step})))
    return nudges


class _AmplitudeSums:
    """Sums of `G` over paths, at the start of each step of an interval."""

    def __init__(self, stepper: Stepper, times: np.ndarray) -> None:
        self.stepper = stepper
        self.times = times[:-1].tolist()
        self.count = 0
        self.sums = np.zeros((len(self.times), stepper.assumption_size))

    def add(self, path: np.ndarray) -> None:
        """`path` has the shape (step, row, particle)."""
        self.count += path.shape[2]
        if self.times:
            self.sums += self.stepper.assumption_sums(self.times, path)

    def means(self, members: MPI.Comm) -> dict[float, np.ndarray]:
        count = members.allreduce(self.count)
        return dict(zip(self.times, total(members, self.sums) / count, strict=True)) if count else {}


class _DriftSums:
    """Sums over all the pilot's paths, at the start of this member's share of the steps of an interval.
    Slopes are taken every `stride` steps."""

    def __init__(
        self, stepper: Stepper, times: np.ndarray, stride: int, nudges: list[_Nudge], team: Team
    ) -> None:
        self.stepper = stepper
        self.times = times[:-1].tolist()
        self.stride = stride
        self.nudges = nudges
        self.team = team
        self.own = team.share(len(self.times))
        self.bounds = team.bounds(len(self.times))
        self.slope_bounds = -(-self.bounds // stride)
        self.own_slopes = slice(*self.slope_bounds[team.rank : team.rank + 2])
        size = stepper.space.size
        self.count = 0
        self.states = np.zeros((len(self.times[self.own]), size))
        self.slopes = team.arrays(
            [((self.slope_bounds[-1], term.slope_size()), float) for term in stepper.terms]
        )
        for slopes in self.slopes.arrays:
            slopes[self.own_slopes] = 0
        self.offsets = team.arrays([((len(self.times), size, 1 + len(nudges)), float)])
        self.drifts = self.offsets.arrays[0][self.own]  # as it is, then under each nudge
        self.drifts[:] = 0

    def add(self, path: np.ndarray) -> None:
        """`path` has the shape (step, row, particle), and holds any number of this member's paths."""
        path = self.team.transposed(path)
        self.count += path.shape[2]
        times = self.times[self.own]
        if not times or not path.shape[2]:
            return
        self.states += path @ np.ones(path.shape[2])
        self.drifts[..., 0] += self.stepper.drift_sums(times, path)
        for column, nudge in enumerate(self.nudges, 1):
            self.drifts[..., column] += nudge.drift_sums(times, path)
        for term, slopes in zip(self.stepper.terms, self.slopes.arrays, strict=True):
            for row in range(self.own_slopes.start, self.own_slopes.stop):
                k = row * self.stride - self.own.start
                slopes[row] += term.slope(times[k], path[k])

    def affine_fits(self) -> dict[float, Affine]:
        """The mean Jacobian, with the offset that matches the mean drift."""
        if not self.count:
            return {}
        for slopes in self.slopes.arrays:
            slopes[self.own_slopes] /= self.count
        self.slopes.publish(self.slope_bounds)
        by_row = list(zip(*self.slopes.arrays, strict=True))
        states = self.states / self.count
        offsets = self.drifts
        offsets /= self.count
        offsets[..., 1:] = (offsets[..., 1:] - offsets[..., :1]) / [nudge.step for nudge in self.nudges]
        first = self.own.start
        for row in sorted({k // self.stride for k in range(first, self.own.stop)}):
            steps = slice(max(row * self.stride - first, 0), (row + 1) * self.stride - first)
            offsets[steps, :, 0] -= self.stepper.jacobian(by_row[row], states[steps].T).T
        self.offsets.publish(self.bounds)
        return {
            time: Affine(by_row[k // self.stride], offset)
            for k, (time, offset) in enumerate(zip(self.times, self.offsets.arrays[0], strict=True))
        }
