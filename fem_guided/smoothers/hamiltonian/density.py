"""The target of Hamiltonian moves, `N(noise) × prior(θ) × weight`, with `θ` on the real line."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...gradients.observed import Observed
from ...gradients.operators import is_differentiable
from ...gradients.weight import Inputs, Model, Noise, PathWeight
from ...runs.problem import Problem
from ...stepping.start import Start
from ..target import Target
from .unconstrained import Unconstrained

_NUDGE = 1e-7  # of a parameter's size
_FAR = 10  # widths of the prior


def obstacle(problem: Problem) -> str | None:
    """Why this problem has no gradients, if it has none."""
    if not all(map(is_differentiable, problem.stepper.terms)):
        return "a term of F is not compiled"
    if problem.start.log_density is not None:
        return "x0 has a log_density"
    return None


@dataclass(frozen=True)
class Position:
    noise: Noise
    free: np.ndarray  # the parameters' coordinates


@dataclass(frozen=True)
class Point:
    """A position, with the logarithm of the target's density against the Gaussian, and the gradient of
    that."""

    position: Position
    log_weight: float
    log_density: float
    gradient: Position
    states: np.ndarray  # (time, row), at the observations and then at the extra times


class Density:
    """It leaves the model's Constants at whatever values it has evaluated."""

    def __init__(self, target: Target) -> None:
        problem = target.problem
        self.target = target
        self.coordinates = Unconstrained(target.priors)
        self._first = Model({}, problem.stepper, problem.start, Observed(problem.data, problem.space.comm))

    def _changed(self, model: Model, values: dict[str, float]) -> Model:
        """It shares with `model` whatever these parameters do not reach."""
        model.stepper.assembler.assign(model.values | values)
        changed = {model.stepper.model.parameters[name] for name in values}
        stepper = model.stepper.after_change(changed)
        start = Start(model.start.x0, stepper) if changed & model.start.depends_on else model.start
        return Model(model.values | values, stepper, start, model.observed.now())

    def model(self, free: np.ndarray) -> Model:
        values = self.coordinates.values(free).tolist()
        return self._changed(self._first, dict(zip(self.target.priors.names, values, strict=True)))

    def _inputs(self, position: Position) -> Inputs:
        priors = self.target.priors
        model = self.model(position.free)
        nudged = {}
        for name, width, upper in zip(priors.names, priors.widths, self.coordinates.upper, strict=True):
            value = model.values[name]
            nudge = _NUDGE * (abs(value) + width / 100)
            nudged[name] = self._changed(
                model, {name: value + nudge if value + nudge < upper else value - nudge}
            )
        return Inputs(position.noise, model, nudged)

    def at(self, weight: PathWeight, positions: Sequence[Position]) -> list[Point | None]:
        """None where the density is zero, or the linear part blows up as a path would."""
        priors = [self.coordinates.log_prior(position.free) for position in positions]
        inputs = {}
        for j, position in enumerate(positions):
            if priors[j][0] > -np.inf:
                inputs[j] = self._usable_inputs(weight, position)
        usable = {j: own for j, own in inputs.items() if own is not None}
        points: list[Point | None] = [None] * len(positions)
        for j, weighed in zip(usable, weight.weigh(list(usable.values())) if usable else [], strict=True):
            log_prior, by_prior = priors[j]
            if weighed.by_noise is not None:
                by_free = by_prior + weighed.by_parameters * self.coordinates.slopes(positions[j].free)
                log_density = weighed.log_weight + log_prior
                gradient = Position(weighed.by_noise, by_free)
                points[j] = Point(positions[j], weighed.log_weight, log_density, gradient, weighed.states)
        return points

    def _usable_inputs(self, weight: PathWeight, position: Position) -> Inputs | None:
        try:
            inputs = self._inputs(position)
            for model in (inputs.model, *inputs.nudged.values()):
                for dt in weight.step_sizes:
                    model.stepper.schemes.at(dt)
        except (np.linalg.LinAlgError, OverflowError):
            return None
        except ValueError as error:
            values = self.coordinates.values(position.free)
            if not np.all(abs(position.free) < _FAR * np.maximum(self.coordinates.widths, 1)):
                return None  # a trajectory that diverges has overflowed, or reached a bound by rounding
            named = dict(zip(self.target.priors.names, values.tolist(), strict=True))
            error.add_note(f"The priors allow {named}; the model does not.")
            raise
        return inputs
