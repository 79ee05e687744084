"""The density that a chain samples: `N(noise) N(noise of X₀) × prior(θ) × weight of the guided path`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..equation.held_values import Value
from ..gradients.fields import FieldGradient
from ..guides.base import Guide
from ..guides.fit import Fit
from ..guides.model_at import ModelAt
from ..guides.pilot import Pilot
from ..guides.proposal import Paths, Proposal
from ..learning.fields import UnknownFields
from ..learning.priors import Priors
from ..runs.problem import Problem
from ..runtime.parallel import everywhere
from ..runtime.random import Stream
from ..runtime.store import Arrays

ONE_LABEL = np.array([0])  # a chain is one particle


@dataclass(frozen=True)
class Parameters:
    """The paper's `θ`, with the map `Γ_θ` that goes with it."""

    values: np.ndarray
    log_priors: np.ndarray
    model: ModelAt
    proposal: Proposal
    guide_fitted_at: np.ndarray  # the values at which the proposal's guide learnt from its pilot
    field_noise: np.ndarray
    guide_field_noise: np.ndarray  # the field noise at which it learnt

    def base_states(self, count: int) -> np.ndarray:
        """A block with the mean of `X₀` in each of so many columns."""
        assert self.model.start is not None
        return self.model.start.mean[:, None].repeat(count, axis=1)


@dataclass(frozen=True)
class ChainState:
    """The paper's `(V, X₀, θ)`, and the path `Γ_θ(X₀, V)`."""

    noise: np.ndarray  # of shape (1, step, source)
    x0_noise: np.ndarray
    parameters: Parameters
    path: Paths

    @cached_property
    def log_weight(self) -> float:
        """The paper's `log(ρ g Ψ)`."""
        return float(self.path.log_weights.sum())


class TargetDensity:
    """It builds the model and its guide at any parameters, and weighs paths under them.

    Where no `field_noise` is given, the fields are at their priors' means.
    """

    def __init__(self, problem: Problem, priors: Priors, guide_memory: float) -> None:
        self.problem = problem
        self.priors = priors
        self.fields = UnknownFields(priors.fields, problem.stepper.model)
        self.guide_memory = guide_memory
        self._users_model = ModelAt(problem.stepper, problem.start, problem.intervals)

    @cached_property
    def field_gradients(self) -> list[FieldGradient]:
        """It raises `NotPointwise` if a field has no gradient."""
        problem = self.problem
        return [FieldGradient(own.function, own.space, problem.stepper, problem.start) for own in self.fields]

    def evaluate(self, noise: np.ndarray, x0_noise: np.ndarray, parameters: Parameters) -> ChainState:
        with parameters.model.in_force():
            path = parameters.proposal.run(parameters.base_states(1), x0_noise, noise, record="extra")
        return ChainState(noise, x0_noise, parameters, path)

    def _given(self, field_noise: np.ndarray | None) -> np.ndarray:
        return np.zeros(self.fields.size) if field_noise is None else field_noise

    def named(self, values: np.ndarray, field_noise: np.ndarray | None = None) -> dict[str, Value]:
        """The values of the scalars and the coefficients of the fields, by name."""
        scalars = self.priors.named(values)
        return scalars | {
            own.name: own.coefficients(scalars, self._given(field_noise)) for own in self.fields
        }

    def model(self, values: np.ndarray, field_noise: np.ndarray | None = None) -> ModelAt:
        return self._users_model.at(self.named(values, field_noise))

    def _changes(self, old: Parameters, values: np.ndarray, field_noise: np.ndarray) -> dict[str, Value]:
        """What `named` gives, but only for the parameters that differ from the old ones."""
        scalars = self.priors.named(values)
        changes: dict[str, Value] = {
            name: value for name, value in scalars.items() if value != old.model.values[name]
        }
        for field in self.fields:
            is_same = np.array_equal(field_noise[field.rows], old.field_noise[field.rows])
            if changes.keys() & field.scalars.keys() or not everywhere(field.space.comm, is_same):
                changes[field.name] = field.coefficients(scalars, field_noise)
        return changes

    def with_guide(
        self,
        values: np.ndarray,
        guide: Guide,
        guide_fitted_at: np.ndarray,
        field_noise: np.ndarray | None = None,
        guide_field_noise: np.ndarray | None = None,
    ) -> Parameters:
        """These parameters, under a guide that is taken as it is."""
        field_noise = self._given(field_noise)
        guide_field_noise = self._given(guide_field_noise)
        prior = None
        if self.problem.start.transition is not None:
            start = self.model(guide_fitted_at, guide_field_noise).start
            prior = None if start is None else start.transition
        model = self.model(values, field_noise)
        with model.in_force():
            proposal = Proposal(model.stepper, model.start, model.intervals, guide, self.guide_memory, prior)
        log_priors = self.priors.log_densities(values)
        return Parameters(
            values, log_priors, model, proposal, guide_fitted_at, field_noise, guide_field_noise
        )

    def restored_guide(
        self, unfitted: Guide, fit: Arrays, fitted_at: np.ndarray, field_noise: np.ndarray | None
    ) -> Guide:
        """The guide with a fit from a checkpoint, which a pilot made at these parameters."""
        model = self.model(fitted_at, field_noise)
        with model.in_force():
            return unfitted.with_pilot_fit(Fit.from_arrays(fit), model.stepper)

    def with_fitted_guide(
        self, values: np.ndarray, guide: Guide, stream: Stream, field_noise: np.ndarray | None = None
    ) -> Parameters:
        """These parameters, under a guide that first learns from a pilot at them and then follows them."""
        field_noise = self._given(field_noise)
        model = self.model(values, field_noise)
        assert model.start is not None
        pilot = Pilot.alone(model.start, stream, self.priors.named(1e-4 * self.priors.widths))
        with model.in_force():
            proposal = guide.make_proposal(
                model.stepper, model.start, model.intervals, pilot, self.guide_memory
            )
        log_priors = self.priors.log_densities(values)
        return Parameters(values, log_priors, model, proposal, values, field_noise, field_noise)

    def moved(
        self, old: Parameters, values: np.ndarray, log_priors: np.ndarray, field_noise: np.ndarray
    ) -> Parameters | None:
        """Other parameters under the same guide, or None if the linear part blows up as a path would."""
        try:
            changes = self._changes(old, values, field_noise)
            with self.problem.stepper.assembler.assigned({**old.model.values, **changes}):
                model = old.model.at(changes)
                proposal = old.proposal.moved(model.stepper, model.start)
        except (np.linalg.LinAlgError, OverflowError):
            return None
        except ValueError as error:
            if self.priors.are_absurd(values):
                return None
            error.add_note(f"The priors allow {self.priors.named(values)}; the model does not.")
            raise
        return Parameters(
            values, log_priors, model, proposal, old.guide_fitted_at, field_noise, old.guide_field_noise
        )
