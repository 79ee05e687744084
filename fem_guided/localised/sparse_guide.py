"""The guide of one interval in sparse form, at a cost that grows with the area.

It is the paper's covariance form `g(t, x) = N(y; L_t x + α_t, R_t)`, for the stepped auxiliary process.
Row `j` of `L_t` is sensor `j` carried back in time, which stays near that sensor. The weights are exact for
the steps that result, whatever is cut off here; only their common constant rests on the Gram matrices.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from ..data.datum import Datum
from ..fem.places import DofPositions
from ..guides.auxiliary import AuxiliaryDrift
from ..guides.intervals import Interval
from ..guides.proposal import x0_step
from ..runtime.events import logged
from ..runtime.parallel import everywhere, total
from ..stepping.averages import AFTER, BEFORE, KEEP, OpenSensors, begin_step, end_step, extended
from ..stepping.conditioning import LocalConditioning, LocalGains
from ..stepping.grid import step_sizes
from ..stepping.start import Start
from ..stepping.step import Step
from ..stepping.stepper import Stepper
from ..stepping.transition import AffineDrift, Transition
from .colours import Colouring, Rows, stacked

_FEW_SENSORS = 32  # up to so many, each has a colour of its own
_PROBES = 6  # sensors whose reach is measured
_FIELD_TOLERANCE = 1e-3
_COVARIANCE_TOLERANCE = 1e-6
_NEGLIGIBLE_GAIN = 1e-4  # with each sensor in units of its predicted spread
_KNOT_RATIO = 1.6  # of the numbers of steps to go at which Gram matrices are computed


@dataclass(frozen=True)
class _Stage:
    """One step of the auxiliary process, or the draw of `X₀`."""

    step: Step
    drift: AuxiliaryDrift | None
    shares: np.ndarray | None = None  # of the states before and after it in each sensor's average
    open_sensors: OpenSensors | None = None  # with an empty row for a sensor that averages nothing yet

    @property
    def time(self) -> float:
        return self.step.time

    @property
    def transition(self) -> Transition:
        return self.step.stand_in

    def adjoint(self, basis: np.ndarray) -> np.ndarray:
        """Given the sensors as they see the step's `u`, return how they see the state at its start."""
        drift = AffineDrift() if self.drift is None else self.drift.slope_at(self.time)
        return self.step.adjoint(drift, basis)[0]

    def mean(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step's `u` from the state `x`, and the state at its end, without noise."""
        u = self.step.tangent(AffineDrift() if self.drift is None else self.drift.at(self.time), x[:, None])
        end = self.transition.solve @ u[:, 0]
        return u[:, 0], end if self.step.lift is None else end + self.step.lift


@dataclass(frozen=True)
class _Backward:
    """What a backward pass finds, for each stage from the last. None of it depends on the observed values."""

    datum: Datum
    transitions: list[Transition]
    gains: LocalGains
    constants: list[float]


class LocalGuide:
    """It keeps what a filter with fixed sensors and regular times would compute at every observation."""

    def __init__(self, stepper: Stepper, places: DofPositions) -> None:
        self.stepper = stepper
        self.places = places
        self._kept: deque[_Backward] = deque(maxlen=2)  # a filter and its trials may differ in their noise
        self._colourings: dict[float, Colouring] = {}

    @logged("guide")
    def steps(
        self,
        interval: Interval,
        datum: Datum,
        start: Start | None,
        drift: AuxiliaryDrift,
        reference: np.ndarray,
        exact: bool,
    ) -> list[Step]:
        """The guided steps towards `datum`, with the draw of a Gaussian `X₀` first.

        `reference` is a typical state at the start. Unless the weights' common constant is to be `exact`,
        most Gram matrices are interpolated.
        """
        sizes = step_sizes(interval.times)
        stages = [
            _Stage(self.stepper.free_step(time, dt, drift.amplitudes), drift)
            for time, dt in zip(interval.times[:-1].tolist(), sizes, strict=True)
        ]
        if interval.averaging is not None:
            stages = _with_averages(stages, interval.averaging, datum)
        if start is not None and start.transition is not None:
            stages.insert(0, _Stage(x0_step(start.transition, interval), None))
        if not stages:
            return []
        may_recur = drift.is_zero and self.stepper.amplitude is None and not self.stepper.is_implicit
        backward = self._recall(stages, datum) if may_recur else None
        if backward is None:
            backward = self._backward(stages, datum, exact)
            if may_recur:
                self._kept.append(backward)
        count = len(datum.values)
        reference = extended(reference, datum.rows.shape[1])
        targets = self._targets(stages, backward.gains, datum, reference)
        steps = []
        for k, stage in enumerate(reversed(stages)):
            parts = (k * count, targets[k], backward.constants[k], stage.open_sensors)
            conditioning = LocalConditioning(backward.gains, *parts)
            steps.append(replace(stage.step, conditioning=conditioning))
        return steps[::-1]

    def _targets(self, stages: list[_Stage], gains: LocalGains, datum: Datum, x: np.ndarray) -> np.ndarray:
        """Return the targets as (stage, sensor), beginning with the last stage.

        The sensors are predicted from the distance to the auxiliary process's mean path from `x`. So what
        is cut off of their fields does not multiply the state's whole size.
        """
        means: list[np.ndarray] = []
        seen = np.zeros((len(stages), len(datum.values)))  # what the sensors have averaged so far
        state, averages = np.split(x.copy(), [self.stepper.space.size])
        fields = averages.reshape(stages[0].step.fields, len(state))
        for stage, own in zip(stages, seen[::-1], strict=True):
            begin_step(stage.step.averaging, state, fields)
            if stage.open_sensors is not None:
                own[:] = stage.open_sensors.matrix @ averages
            u, state = stage.mean(state)
            end_step(stage.step.averaging, state, fields)
            means.insert(0, u)
        seen += _stage_products(gains.basis, np.array(means)) - datum.rows @ np.concatenate([state, averages])
        gaps = total(self.places.comm, seen)
        return _stage_products(gains.residual_gain, datum.target + gaps)

    def _recall(self, stages: list[_Stage], datum: Datum) -> _Backward | None:
        transitions = [stage.step.transition for stage in reversed(stages)]
        for kept in self._kept:
            same = kept.transitions == transitions and np.array_equal(kept.datum.covariance, datum.covariance)
            same = same and np.array_equal(kept.datum.windows, datum.windows)
            same = same and kept.datum.footprint.shape == datum.footprint.shape
            if everywhere(self.places.comm, same and not (kept.datum.footprint != datum.footprint).nnz):
                return kept
        return None

    def _backward(self, stages: list[_Stage], datum: Datum, exact: bool) -> _Backward:
        field_colouring, gram_colouring = self._colour(stages, datum)

        def summed(shares: np.ndarray) -> np.ndarray:
            return field_colouring.summed(sp.csr_array(sp.diags_array(shares) @ datum.footprint))

        fields = (
            summed(1.0 * (datum.windows == 0))
            if datum.is_averaged
            else field_colouring.summed(datum.footprint)
        )
        bases = []
        for stage in reversed(stages):
            if stage.shares is not None:
                fields = fields + summed(stage.shares[1])
            basis = stage.transition.solve.T @ fields
            bases.append(field_colouring.split(basis))
            fields = stage.adjoint(basis)
            if stage.shares is not None:
                fields += summed(stage.shares[0])
        transitions = [stage.step.transition for stage in reversed(stages)]
        grams = _grams(bases, [stage.step for stage in reversed(stages)], gram_colouring, exact)
        residual_gains, noise_gains, constants = zip(*_gains(grams, datum.dense_covariance()), strict=True)
        count = len(datum.values)
        matrices = stacked(bases, len(fields)), stacked(residual_gains, count), stacked(noise_gains, count)
        gains = LocalGains(*matrices, self.places.comm)
        return _Backward(datum, transitions, gains, list(constants))

    def _colour(self, stages: list[_Stage], datum: Datum) -> tuple[Colouring, Colouring]:
        """Colour the sensors for their fields, and for the noise's covariance applied to those. A few fields
        are tried first."""
        sensors = self.places.of(datum.footprint)
        field_reach = covariance_reach = np.inf
        if len(sensors) > _FEW_SENSORS:
            probes = np.linspace(0, len(sensors) - 1, _PROBES).astype(int)
            fields = datum.footprint[probes].T.toarray(order="C")
            for stage in reversed(stages):
                basis = stage.transition.solve.T @ fields
                fields = stage.adjoint(basis)
            spread = stages[-1].transition.solve @ stages[-1].transition.load_covariance(None, basis)
            field_reach = self.places.reach(basis, sensors[probes], _FIELD_TOLERANCE)
            covariance_reach = field_reach + self.places.reach(spread, sensors[probes], _COVARIANCE_TOLERANCE)
            if stages[0].drift is None:  # X₀ may be correlated over a longer range than the noise
                spread = stages[0].transition.covariance @ basis
                x0_reach = self.places.reach(spread, sensors[probes], _COVARIANCE_TOLERANCE)
                covariance_reach = max(covariance_reach, field_reach + x0_reach)
            widest = self.places.reach_of_rows(datum.footprint, sensors)
            field_reach = max(field_reach, widest)
            covariance_reach = max(covariance_reach, widest)
        return self._colouring(sensors, field_reach), self._colouring(sensors, covariance_reach)

    def _colouring(self, sensors: np.ndarray, reach: float) -> Colouring:
        """Reaches are rounded up to a few values, so that fixed sensors keep their colours."""
        diameter = self.places.diameter
        if 2 * reach > diameter:
            reach = np.inf
        else:
            reach = diameter * 1.2 ** np.ceil(np.log(reach / diameter + 1e-9) / np.log(1.2))
        known = self._colourings.get(reach)
        if known is None or not np.array_equal(known.sensors, sensors):
            self._colourings = dict(list(self._colourings.items())[-3:])
            self._colourings[reach] = known = Colouring(self.places, sensors, reach)
        return known


def _with_averages(stages: list[_Stage], weights: np.ndarray, datum: Datum) -> list[_Stage]:
    """The stages of an interval, with what each adds to the averages of the sensors that end it."""
    stages = [
        replace(stage, step=replace(stage.step, averaging=own))
        for stage, own in zip(stages, weights, strict=True)
    ]
    fields = np.maximum(datum.fields - 1, 0)
    is_open = datum.windows > 0
    sensors = None
    for k in reversed(range(len(stages))):
        if not is_open.any():
            break
        if sensors is None:
            rows = sp.csr_array(sp.diags_array(1.0 * is_open) @ datum.footprint)
            sensors = OpenSensors(rows, fields, weights.shape[2])
        stages[k] = replace(
            stages[k], shares=is_open * weights[k][[BEFORE, AFTER]][:, fields], open_sensors=sensors
        )
        begins = is_open & (weights[k, KEEP, fields] == 0)
        if begins.any():
            is_open, sensors = is_open & ~begins, None
    return stages


def _stage_products(matrices: sp.csr_array, vectors: np.ndarray) -> np.ndarray:
    """Multiply each stage's rows with its own vector."""
    stages, size = vectors.shape
    entries = np.diff(matrices.indptr[:: matrices.shape[0] // stages])
    index_type = np.promote_types(matrices.indices.dtype, np.min_scalar_type(-vectors.size))
    columns = np.repeat(size * np.arange(stages, dtype=index_type), entries)
    columns += matrices.indices
    side_by_side = sp.csr_array((matrices.data, columns, matrices.indptr), (matrices.shape[0], vectors.size))
    return (side_by_side @ vectors.ravel()).reshape(stages, -1)


def _grams(bases: list[Rows], steps: list[Step], colouring: Colouring, exact: bool) -> Iterator[np.ndarray]:
    """`basis C basisᵀ` of each stage, from the last."""
    transitions = [step.transition for step in steps]
    count = len(colouring.sensors)
    is_nearest = colouring.nearest(colouring.sensors)[:, colouring.colours] == np.arange(count)

    def computed(k: int) -> np.ndarray:
        basis = stacked(bases[k : k + 1], transitions[k].space.size)
        spread = transitions[k].load_covariance(steps[k].amplitude, colouring.summed(basis))
        by_colour = total(colouring.places.comm, basis @ spread)
        gram = by_colour[:, colouring.colours] * (is_nearest & is_nearest.T)
        if colouring.count < count:  # to stay positive definite in spite of the other sensors of a colour
            gram[np.diag_indices(count)] *= 1 + 10 * _COVARIANCE_TOLERANCE
        return (gram + gram.T) / 2

    gram = computed(0)
    yield gram
    for knot, next_knot in itertools.pairwise(range(len(bases)) if exact else _knots(transitions)):
        next_gram = computed(next_knot)
        for k in range(knot + 1, next_knot + 1):
            yield gram + (k - knot) / (next_knot - knot) * (next_gram - gram)
        gram = next_gram


def _knots(transitions: list[Transition]) -> list[int]:
    """Stages that lie further apart the further the observation is, and either side of a change of step."""
    knots = [0]
    for k in range(1, len(transitions)):
        at_a_change = (
            k + 1 == len(transitions) or not transitions[k - 1] is transitions[k] is transitions[k + 1]
        )
        if at_a_change or k >= _KNOT_RATIO * knots[-1]:
            knots.append(k)
    return knots


def _gains(grams: Iterator[np.ndarray], covariance: np.ndarray) -> Iterator[tuple[Rows, Rows, float]]:
    """The two gains and the constant of each stage, from the last, whose `R` is the sensors' `covariance`.

    With `R = T Tᵀ` after a step and `R + gram = S Sᵀ` before it, the square-root form of the Kalman update is
    `k = S⁻ᵀ (S⁻¹ residual − (S + T)⁻¹ p)`.
    """
    after = _cholesky(covariance)
    for gram in grams:
        covariance = covariance + gram
        before = _cholesky(covariance)
        inverse = lapack.dtrtri(before, lower=1)[0]
        residual_gain = inverse.T @ inverse
        noise_gain = inverse.T @ lapack.dtrtri(before + after, lower=1)[0]
        scales = np.sqrt(covariance.diagonal())
        kept = (abs(residual_gain) + abs(noise_gain)) * scales * scales[:, None] > _NEGLIGIBLE_GAIN
        columns = np.nonzero(kept)[1].astype(np.int32)
        lengths = kept.sum(axis=1)
        constant = float(np.log(after.diagonal() / before.diagonal()).sum())
        yield Rows(residual_gain[kept], columns, lengths), Rows(noise_gain[kept], columns, lengths), constant
        after = before


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    root, failed = lapack.dpotrf(matrix, lower=1, clean=1)
    if failed or not np.isfinite(root.diagonal()).all():
        raise np.linalg.LinAlgError("the guide's factors overflowed: A is too unstable, or Σ too small")
    return root
