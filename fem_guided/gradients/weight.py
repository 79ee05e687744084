"""The log weight of whole guided paths, and its gradient."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..equation.held_values import Value
from ..guides.model_at import ModelAt
from ..guides.proposal import Proposal
from ..runtime.events import logged
from ..runtime.parallel import total
from ..stepping.averages import extended
from ..stepping.grid import step_sizes
from ..stepping.implicit_sweeps import ImplicitSegment
from ..stepping.shifts import shift_of
from ..stepping.start import Start
from ..stepping.sweeps import CompiledSegment, Duals, GuideSegment, PathSegment
from .fields import FieldGradient
from .observed import PathLikelihood
from .parameters import HeldImplicitPath, HeldPath

_ARRAYS = 12  # the states' worth of numbers that a backward sweep holds for a stage
SEGMENT_BYTES = 2**22
KEPT_BYTES = 2**28  # of a path; a longer one is swept forwards again, segment by segment


@dataclass(frozen=True, eq=False, kw_only=True)
class PathModel(ModelAt):
    """A model whose paths begin at `X₀`, with the likelihood of all its observations in one piece.

    Only compiled terms have gradients, and these hold their own values. So the sweeps need none in force.
    """

    start: Start
    observed: PathLikelihood

    def at(self, changes: Mapping[str, Value]) -> Self:
        new = super().at(changes)
        if new.intervals is self.intervals:
            return new
        return replace(new, observed=self.observed.with_laws(new.data))

    def log_likelihood(self, predicted: np.ndarray) -> float:
        with self._for_likelihood():
            return self.observed.log_likelihood(predicted)

    def log_likelihood_gradient(self, predicted: np.ndarray) -> np.ndarray:
        with self._for_likelihood():
            return self.observed.gradient(predicted)

    def _for_likelihood(self) -> AbstractContextManager[None]:
        """Only a likelihood that is not Gaussian can read the Constants itself."""
        return nullcontext() if self.observed.is_gaussian else self.in_force()


@dataclass(frozen=True)
class PathNoise:
    """The source of each step, and that of a Gaussian `X₀`, a row each, and those of the fields in one
    vector. The same holds their duals."""

    steps: np.ndarray
    x0: np.ndarray
    fields: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class PathInputs:
    """What determines a path, and what its gradient needs.

    `nudged` has the model with each scalar parameter in turn a little changed, and `field_gradients` has an
    entry for each Function among the parameters.
    """

    noise: PathNoise
    model: PathModel
    nudged: dict[str, PathModel] = field(default_factory=dict)
    field_gradients: Sequence[FieldGradient] = ()


@dataclass
class PathEvaluation:
    """A path's log weight, which is −∞ after a blow-up, and then there is no gradient."""

    log_weight: float
    states: np.ndarray  # (time, row), at the observations and then at the extra times
    by_noise: PathNoise | None = None
    by_parameters: np.ndarray = field(default_factory=lambda: np.zeros(0))
    by_fields: list[np.ndarray] = field(default_factory=list)  # by their coefficients


class PathWeight:
    """It weighs paths under the guide of a proposal from `X₀`. The guide stays, whatever their parameters."""

    def __init__(self, proposal: Proposal) -> None:
        space = proposal.stepper.space
        intervals = proposal.intervals
        count = len(proposal.steps)
        self.comm = space.comm
        self.rows = proposal.rows
        self.reference = proposal.guide.pilot_fit.reference
        shifts = [shift_of(step, count + 1) for step in proposal.all_steps()]
        self.guide_segments = [GuideSegment([shifts.pop(0)], None)] if len(shifts) > count else []
        sizes = [dt for interval in intervals for dt in step_sizes(interval.times)]
        self.step_sizes = set(sizes)
        stages = proposal.stepper.operators.transition(sizes[0]).stage_count if sizes else 1
        step_bytes = 8 * _ARRAYS * stages * space.V.dim() // space.comm.size
        length = max(SEGMENT_BYTES // step_bytes, 1)
        for first in range(0, count, length):
            self.guide_segments.append(
                GuideSegment(shifts[first : first + length], sizes[first : first + length], first)
            )
        self.keeps_segments = count * step_bytes / 4 <= KEPT_BYTES
        pairs = list(zip(proposal.offsets, intervals, strict=False))
        observed = [offset + interval.steps for offset, interval in pairs if interval.datum is not None]
        self.observations = len(observed)
        self.wanted = np.concatenate(
            [observed, *(offset + interval.extra_steps for offset, interval in pairs)]
        ).astype(int)

    def weigh(self, inputs: Sequence[PathInputs], gradient: bool = True) -> list[PathEvaluation]:
        """The paths go through each step of the guide together."""
        paths = [_SweptPath(self, own) for own in inputs]
        self._forward(paths)
        alive = [path for path in paths if path.weigh()]
        if gradient and alive:
            self._backward(alive)
        return [path.result for path in paths]

    @logged("propagate")
    @np.errstate(all="ignore")
    def _forward(self, paths: list["_SweptPath"]) -> None:
        for number in range(len(self.guide_segments)):
            segments = [path.segment(number) for path in paths]
            segments[0].forward(segments)
            for path, segment in zip(paths, segments, strict=True):
                path.take(segment)

    @logged("gradient")
    @np.errstate(all="ignore")
    def _backward(self, paths: list["_SweptPath"]) -> None:
        for path in paths:
            path.begin_backward()
        for number in reversed(range(len(self.guide_segments))):
            segments = [path.kept.pop() if self.keeps_segments else path.segment(number) for path in paths]
            if not self.keeps_segments:
                segments[0].forward(segments)
            duals = [path.duals(segment) for path, segment in zip(paths, segments, strict=True)]
            segments[0].backward(segments, duals)
            for path, segment, own in zip(paths, segments, duals, strict=True):
                path.take_duals(segment, own)
        for path in paths:
            path.end_backward()

    def translated(self, inputs: PathInputs, other: "PathWeight") -> PathNoise:
        """The noise that gives the same path under the other's guide."""
        own = _SweptPath(self, inputs)
        noise = PathNoise(inputs.noise.steps.copy(), inputs.noise.x0.copy(), inputs.noise.fields)
        theirs = _SweptPath(other, PathInputs(noise, inputs.model))
        for number in range(len(self.guide_segments)):
            known, sought = own.segment(number), theirs.segment(number)
            known.forward([known])
            sought.shifted[...] = known.shifted
            sought.forward([sought], knows_shifted=True)
            own.take(known)
            theirs.take(sought)
        return noise


class _SweptPath:
    """One path, while it is swept."""

    def __init__(self, weight: PathWeight, inputs: PathInputs) -> None:
        self.weight = weight
        self.inputs = inputs
        self.model = model = inputs.model
        self.followed = np.array([model.values[name] - value for name, value in weight.reference.items()])
        self.size = len(model.start.mean)
        self.starts = [extended(model.start.mean, weight.rows)]  # the extended state before each segment
        self.kept: list[PathSegment] = []
        self.result = PathEvaluation(0.0, np.tile(self.starts[0], (len(weight.wanted), 1)))
        self._own_log_weight = 0.0

    def segment(self, number: int) -> PathSegment:
        guide = self.weight.guide_segments[number]
        noise = _rows(self.inputs.noise, guide)
        stepper = self.model.stepper
        segment: PathSegment
        if stepper.is_implicit and guide.sizes is not None:
            segment = ImplicitSegment(guide, stepper, self.followed, noise)
        else:
            segment = CompiledSegment(guide, stepper, self.model.start.transition, self.followed, noise)
        segment.states[0], segment.averages[0] = np.split(self.starts[number], [self.size])
        return segment

    def _places(self, guide: GuideSegment) -> tuple[np.ndarray, np.ndarray]:
        """Which of the wanted states end a step of the segment, and their rows among its states."""
        rows = self.weight.wanted + 1 if guide.sizes is None else self.weight.wanted - guide.rows.start
        inside = np.flatnonzero((rows > 0) & (rows <= len(guide.times)))
        return inside, rows[inside]

    def take(self, segment: PathSegment) -> None:
        wanted, rows = self._places(segment.guide)
        self.result.states[wanted] = np.hstack([segment.states[rows], segment.averages[rows]])
        self.starts.append(np.concatenate([segment.states[-1], segment.averages[-1]]))
        self._own_log_weight += segment.own_log_weight[0]
        if self.weight.keeps_segments:
            self.kept.append(segment)

    @np.errstate(all="ignore")
    def weigh(self) -> bool:
        """Complete the log weight with the likelihood, and return whether it is finite."""
        weight = self.weight
        own = np.array([self._own_log_weight, self.starts[-1] @ self.starts[-1]])
        log_weight, size = total(weight.comm, own)
        self.result.log_weight = -np.inf
        if size < 1e150 and np.isfinite(log_weight):
            self._predicted = self.model.observed.predicted(self.result.states[: weight.observations])
            self._log_likelihood = self.model.log_likelihood(self._predicted)
            log_weight += self._log_likelihood + sum(guide.constant for guide in weight.guide_segments)
            if np.isfinite(log_weight):
                self.result.log_weight = float(log_weight)
        self.result.states = self.result.states[:, : self.size]
        return self.result.log_weight > -np.inf

    def begin_backward(self) -> None:
        noise = self.inputs.noise
        self._sources = np.zeros((len(self.result.states), self.weight.rows))
        self._sources[: self.weight.observations] = self.model.log_likelihood_gradient(self._predicted)
        self._dual = np.zeros(self.weight.rows)  # of the state that the later segments start from
        self._by_followed = np.zeros(len(self.followed))
        self._changes = np.zeros(len(self.inputs.nudged))  # this rank's share
        self._by_noise = PathNoise(np.empty(noise.steps.shape), np.empty(noise.x0.shape))
        self._by_fields = [np.zeros(gradient.size) for gradient in self.inputs.field_gradients]
        self._by_lift = np.zeros(self.size)  # what the mean of X₀ gets through the lift of its step

    def duals(self, segment: PathSegment) -> Duals:
        stage_states = np.zeros(segment.stage_states.shape)
        states = stage_states[:: segment.stages]
        averages = np.zeros(segment.averages.shape)
        states[-1], averages[-1] = self._dual[: self.size], self._dual[self.size :]
        wanted, rows = self._places(segment.guide)
        for source, row in zip(wanted, rows, strict=True):
            states[row] += self._sources[source, : self.size]
            averages[row] += self._sources[source, self.size :]
        loads, guided = np.empty(stage_states[1:].shape), np.empty(states[1:].shape)
        return Duals(
            stage_states, averages, loads, guided, _rows(self._by_noise, segment.guide), self._by_followed
        )

    def take_duals(self, segment: PathSegment, duals: Duals) -> None:
        self._dual = np.concatenate([duals.stage_states[0], duals.averages[0]])
        if segment.guide.sizes is None:
            self._by_lift = duals.stage_states[1] - duals.loads[0]
        if self.inputs.nudged or self._by_fields:
            kind = HeldImplicitPath if isinstance(segment, ImplicitSegment) else HeldPath
            held = kind(segment, duals, self.model.stepper, self.model.start.transition)
            for by_field, gradient in zip(self._by_fields, self.inputs.field_gradients, strict=True):
                by_field += gradient.of_segment(held)
            self._changes += [
                held.change(other.stepper, other.start.transition) for other in self.inputs.nudged.values()
            ]

    def end_backward(self) -> None:
        model = self.model
        nudged = self.inputs.nudged
        if model.start.transition is None:
            self._dual += self._sources[self.weight.wanted == 0].sum(axis=0)
        self._dual = self._dual[: self.size]
        self._changes += [self._dual @ (other.start.mean - model.start.mean) for other in nudged.values()]
        changes = total(self.weight.comm, self._changes)
        by_followed = dict(zip(self.weight.reference, self._by_followed, strict=True))
        slopes = []
        for change, (name, other) in zip(changes, nudged.items(), strict=True):
            if other.observed is not model.observed or not model.observed.is_gaussian:
                change += other.log_likelihood(self._predicted) - self._log_likelihood
            slopes.append(change / (other.values[name] - model.values[name]) + by_followed.get(name, 0.0))
        for by_field, gradient in zip(self._by_fields, self.inputs.field_gradients, strict=True):
            by_field += gradient.of_start(model.stepper, self._dual + self._by_lift)
        self.result.by_fields = self._by_fields
        self.result.by_noise = self._by_noise
        self.result.by_parameters = np.array(slopes)


def _rows(noise: PathNoise, guide: GuideSegment) -> np.ndarray:
    return noise.x0 if guide.sizes is None else noise.steps[guide.rows]
