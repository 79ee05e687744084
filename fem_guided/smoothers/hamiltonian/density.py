"""The target of Hamiltonian moves, `N(noise) × prior(θ) × weight`, with `θ` in the coordinates of
`Bounds`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...forms.c_code import NotPointwise
from ...gradients.observed import PathLikelihood
from ...gradients.weight import PathEvaluation, PathInputs, PathModel, PathNoise, PathWeight
from ...learning.fields import FieldLaw, joined
from ...runtime.parallel import total
from ...stepping.compiled_terms import is_differentiable
from ..target import TargetDensity
from .bounds import Bounds

_NUDGE = 1e-7  # of a parameter's size
_FAR = 10  # widths of the prior


def obstacle(target: TargetDensity) -> str | None:
    """Why this target has no gradients, if it has none."""
    problem = target.problem
    stepper = problem.stepper
    if stepper.solver is not None:
        return "the model has its own step="
    if stepper.operators.part.bounds is not None:
        return "the model has bounds="
    if not all(map(is_differentiable, stepper.terms)):
        return "a term of F is not compiled"
    if stepper.mass is not None and not is_differentiable(stepper.mass):
        return "M is not compiled"
    if problem.start.log_density is not None:
        return "x0 has a log_density"
    try:
        target.field_gradients  # noqa: B018
    except NotPointwise as error:
        return f"a field among {target.fields.names} meets {error}"
    return None


@dataclass(frozen=True)
class ChainPosition:
    noise: PathNoise
    free: np.ndarray  # the parameters' coordinates


@dataclass(frozen=True)
class EvaluatedPosition:
    """A position, with the logarithm of the target's density against the Gaussian, and the gradient of
    that."""

    position: ChainPosition
    log_weight: float
    log_density: float
    gradient: ChainPosition
    states: np.ndarray  # (time, row), at the observations and then at the extra times
    fields: list[np.ndarray]  # their coefficients


@dataclass(frozen=True)
class _Prepared:
    """`field_slopes` has, for each field, its derivative by each scalar in its prior, by number."""

    inputs: PathInputs
    laws: list[FieldLaw]
    field_slopes: list[dict[int, np.ndarray]]


class Density:
    """It evaluates the density and its gradient at positions, under the guide of a `PathWeight`."""

    def __init__(self, target: TargetDensity) -> None:
        problem = target.problem
        self.target = target
        self.coordinates = Bounds(target.priors)
        observed = PathLikelihood(problem.data, problem.space.comm)
        self._users_model = PathModel(
            problem.stepper, intervals=problem.intervals, start=problem.start, observed=observed
        )

    def model(self, free: np.ndarray, field_noise: np.ndarray | None = None) -> PathModel:
        return self._users_model.at(self.target.named(self.coordinates.values(free), field_noise))

    def _prepared(self, position: ChainPosition) -> _Prepared:
        values = self.target.named(self.coordinates.values(position.free), position.noise.fields)
        with self.target.problem.stepper.assembler.assigned(values):
            return self._with_nudges(position, self._users_model.at(values))

    def _with_nudges(self, position: ChainPosition, model: PathModel) -> _Prepared:
        """The model's values must be in force. A nudge of a scalar leaves the fields as they are, even if it
        stands in their priors."""
        priors = self.target.priors
        laws = [field.law(model.values) for field in self.target.fields]
        field_slopes: list[dict[int, np.ndarray]] = [{} for _ in laws]
        nudged = {}
        for name, width, upper in zip(priors.names, priors.widths, self.coordinates.upper, strict=True):
            value = model.values[name]
            nudge = _NUDGE * (abs(value) + width / 100)
            nudged[name] = near = model.at({name: value + nudge if value + nudge < upper else value - nudge})
            for field, slopes in zip(self.target.fields, field_slopes, strict=True):
                if name in field.scalars:
                    change = field.coefficients(near.values, position.noise.fields) - model.values[field.name]
                    slopes[priors.names.index(name)] = change / (near.values[name] - value)
        changed = {model.stepper.model.parameters[name] for name in model.values}
        gradients = [gradient.refreshed(changed) for gradient in self.target.field_gradients]
        return _Prepared(PathInputs(position.noise, model, nudged, gradients), laws, field_slopes)

    def _gradient(self, prepared: _Prepared, weighed: PathEvaluation) -> tuple[PathNoise, np.ndarray]:
        """The gradient by the noise and by the scalars, with what passes through the fields' priors."""
        assert weighed.by_noise is not None
        by_parameters = weighed.by_parameters.copy()
        by_sources = []
        for field, law, slopes, by_field in zip(
            self.target.fields, prepared.laws, prepared.field_slopes, weighed.by_fields, strict=True
        ):
            by_sources.append(law.root.T @ by_field)
            for j, slope in slopes.items():
                by_parameters[j] += field.space.comm.allreduce(by_field @ slope)
        return replace(weighed.by_noise, fields=joined(by_sources)), by_parameters

    def at(self, weight: PathWeight, positions: Sequence[ChainPosition]) -> list[EvaluatedPosition | None]:
        """An entry is None where the density is zero, or where the linear part blows up as a path would."""
        priors = [self.coordinates.log_prior(position.free) for position in positions]
        inputs = {}
        for j, position in enumerate(positions):
            if priors[j][0] > -np.inf:
                inputs[j] = self._usable_inputs(weight, position)
        usable = {j: own for j, own in inputs.items() if own is not None}
        points: list[EvaluatedPosition | None] = [None] * len(positions)
        weighings = weight.weigh([own.inputs for own in usable.values()]) if usable else []
        for j, weighed in zip(usable, weighings, strict=True):
            log_prior, by_prior = priors[j]
            if weighed.by_noise is not None:
                by_noise, by_parameters = self._gradient(usable[j], weighed)
                by_free = by_prior + by_parameters * self.coordinates.slopes(positions[j].free)
                log_density = weighed.log_weight + log_prior
                gradient = ChainPosition(by_noise, by_free)
                fields = self.target.fields.of(usable[j].inputs.model)
                points[j] = EvaluatedPosition(
                    positions[j], weighed.log_weight, log_density, gradient, weighed.states, fields
                )
        return points

    def _usable_inputs(self, weight: PathWeight, position: ChainPosition) -> _Prepared | None:
        try:
            prepared = self._prepared(position)
            for model in (prepared.inputs.model, *prepared.inputs.nudged.values()):
                for dt in weight.step_sizes:
                    model.stepper.operators.transition(dt)
        except (np.linalg.LinAlgError, OverflowError):
            return None
        except ValueError as error:
            values = self.coordinates.values(position.free)
            if self._has_far_fields(position):
                return None
            distances = abs(position.free - self.coordinates.middles)
            if not np.all(distances < _FAR * np.maximum(self.coordinates.widths, 1)):
                return None  # a trajectory that diverges has overflowed, or reached a bound by rounding
            error.add_note(f"The priors allow {self.target.priors.named(values)}; the model does not.")
            raise
        return prepared

    def _has_far_fields(self, position: ChainPosition) -> bool:
        """Whether a trajectory has thrown some source far beyond its prior."""
        fields = self.target.fields
        noise = position.noise.fields
        own = np.array([noise @ fields.covariance_times(noise, inverse=True), len(noise)])
        squares, count = total(self.target.problem.space.comm, own)
        return not squares <= 2 * count + _FAR**2
