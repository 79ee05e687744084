"""The sweeps of `sweeps.py` under the implicit scheme, whose steps are solved in Python.

The guide's part of each step is as in `runtime/c/sweeps.h`, and `shifts.py` has its symbols.
"""

from typing import Any

import numpy as np

from ..runtime.parallel import everywhere, total
from .averages import AFTER, BEFORE, KEEP, begin_step, end_step
from .shifts import Shift
from .stepper import Stepper
from .sweeps import Duals, GuideSegment, PathSegment


class ImplicitSegment(PathSegment):
    """A segment of one path of a model with the implicit scheme."""

    def __init__(
        self, guide: GuideSegment, stepper: Stepper, followed: np.ndarray, noise: np.ndarray
    ) -> None:
        super().__init__(guide, followed, noise, stepper.space.size, stages=1)
        self._stepper = stepper
        self._transitions: list[Any] = guide.transitions(stepper, None)

    @staticmethod
    def forward(segments: Any, knows_shifted: bool = False) -> None:
        for segment in segments:
            segment._forward(knows_shifted)

    @staticmethod
    def backward(segments: Any, duals: Any) -> None:
        for segment, own in zip(segments, duals, strict=True):
            segment._backward(own)

    def _forward(self, knows_shifted: bool) -> None:
        stepper = self._stepper
        nonlinear = stepper.nonlinear_part()
        self.states[1:] = np.nan
        for k, (shift, transition) in enumerate(zip(self.guide.shifts, self._transitions, strict=True)):
            state = self.states[k, :, None]
            self.averages[k + 1] = self.averages[k]
            averages = self.averages[k + 1].reshape(self.guide.fields, len(state))
            begin_step(shift.averaging, state[:, 0], averages)
            loads = transition.load(nonlinear, shift.time, state)
            self._shift_source(k, shift, transition, loads[:, 0], knows_shifted)
            amplitude = None if stepper.amplitude is None else stepper.amplitude(shift.time, state)
            loads += transition.multiplied(amplitude, transition.noise @ self.shifted[k, :, None])
            if not everywhere(stepper.space.comm, np.isfinite(loads).all()):
                return
            self.states[k + 1] = transition.end(nonlinear, shift.time, loads, state)[:, 0]
            end_step(shift.averaging, self.states[k + 1], averages)

    def _shift_source(
        self, k: int, shift: Shift, transition: Any, load: np.ndarray, knows_shifted: bool
    ) -> None:
        known = self.shifted[k] if knows_shifted else self.noise[k]
        by_load, by_source = total(transition.space.comm, np.array([shift.basis @ load, shift.seen @ known]))
        by_sensors, slopes = np.split(shift.target[1:], [len(shift.open_sensors or ())])
        gain = shift.target[0] + self.followed[: len(slopes)] @ slopes - by_load - shift.damping * by_source
        if shift.open_sensors is not None:
            gain += (
                total(transition.space.comm, shift.open_sensors.matrix @ self.averages[k + 1]) @ by_sensors
            )
        if knows_shifted:
            gain /= np.maximum(1 / shift.damping - 1, 1e-3)
        dual = gain @ shift.seen
        change = transition.source_covariance @ dual
        if knows_shifted:
            self.noise[k] = self.shifted[k] - change
        self.shifted[k] = self.noise[k] + change
        self.gains[k, : len(gain)] = gain
        self.own_log_weight -= dual @ (self.noise[k] + change / 2)

    def _backward(self, duals: Duals) -> None:
        nonlinear = self._stepper.nonlinear_part()
        for k in reversed(range(len(self.noise))):
            shift, transition = self.guide.shifts[k], self._transitions[k]
            state, end = self.states[k, :, None], self.states[k + 1, :, None]
            weights = np.zeros((3, 0)) if shift.averaging is None else shift.averaging
            averages = duals.averages[k + 1].reshape(self.guide.fields, len(state))
            duals.stage_states[k + 1] += weights[AFTER] @ averages
            load = transition.end_adjoint(nonlinear, shift.time, end, duals.stage_states[k + 1, :, None])
            duals.loads[k] = load[:, 0]
            source = self._noise_adjoint(k, shift.time, transition, load, duals)
            unshifted = transition.source_covariance @ source - self.shifted[k]
            gain = total(transition.space.comm, shift.seen @ unshifted)
            by_sensors, by_followed = np.split(shift.target[1:] @ gain, [len(shift.open_sensors or ())])
            duals.followed[: len(by_followed)] += by_followed
            if shift.open_sensors is not None:
                duals.averages[k + 1] += by_sensors @ shift.open_sensors.matrix
            duals.averages[k] += (weights[KEEP, :, None] * averages).ravel()
            duals.stage_states[k] += weights[BEFORE] @ averages
            duals.noise[k] = source - (self.gains[k, : len(gain)] + shift.damping * gain) @ shift.seen
            duals.guided[k] = -gain @ shift.basis
            duals.stage_states[k] += transition.load_adjoint(
                nonlinear, state, load + duals.guided[k, :, None]
            )[:, 0]

    def _noise_adjoint(
        self, k: int, time: float, transition: Any, load: np.ndarray, duals: Duals
    ) -> np.ndarray:
        """The dual of the shifted source. What passes through `G` is added to the dual of the state."""
        term = self._stepper.amplitude
        if term is not None:
            state = self.states[k, :, None]
            multiplier = transition.multiplier
            noise = multiplier.to_points @ (transition.noise @ self.shifted[k, :, None])
            by_values = noise * (multiplier.from_points.T @ load)
            duals.stage_states[k] += term.jacobian(term.slope(time, state), by_values, transposed=True)[:, 0]
            load = transition.seen_by_noise(term(time, state), load)
        return transition.noise.T @ load[:, 0]
