"""The density that a chain samples: `N(noise) N(noise of X₀) × prior(θ) × weight of the guided path`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gradients.fields import FieldGradient
from ..guides.base import Guide
from ..guides.pilot import Pilot
from ..guides.proposal import Paths, Proposal
from ..runs.problem import Problem
from ..runtime.parallel import everywhere
from ..runtime.random import Stream
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .fields import Fields
from .priors import Priors

ONE_LABEL = np.array([0])  # a chain is one particle


@dataclass(frozen=True)
class Parameters:
    """The paper's `θ`, with the map `Γ_θ` that goes with it."""

    values: np.ndarray
    log_priors: np.ndarray
    proposal: Proposal
    guide_fitted_at: np.ndarray  # the values at which the proposal's guide learnt from its pilot
    field_noise: np.ndarray
    guide_field_noise: np.ndarray  # likewise


@dataclass(frozen=True)
class State:
    """The paper's `(V, X₀, θ)`, and the path `Γ_θ(X₀, V)`."""

    noise: np.ndarray  # of shape (1, step, source)
    x0_noise: np.ndarray
    parameters: Parameters
    path: Paths

    @cached_property
    def log_weight(self) -> float:
        """The paper's `log(ρ g Ψ)`."""
        return float(self.path.log_weights.sum())


class Target:
    """It keeps the model's parameters at whatever values it is evaluating.

    Where no `field_noise` is given, the fields are at their priors' means.
    """

    def __init__(self, problem: Problem, priors: Priors, guide_memory: float) -> None:
        self.problem = problem
        self.priors = priors
        self.fields = Fields(priors.fields, problem.stepper.model)
        self.guide_memory = guide_memory

    @cached_property
    def field_gradients(self) -> list[FieldGradient]:
        """Raises `NotPointwise` if a field has none."""
        problem = self.problem
        return [FieldGradient(own.function, own.space, problem.stepper, problem.start) for own in self.fields]

    def evaluate(self, noise: np.ndarray, x0_noise: np.ndarray, parameters: Parameters) -> State:
        return State(noise, x0_noise, parameters, self.paths(noise, x0_noise, parameters))

    def paths(self, noises: np.ndarray, x0_noise: np.ndarray, parameters: Parameters) -> Paths:
        """A path for each of several noises, all from the same `X₀`."""
        proposal = parameters.proposal
        assert proposal.start is not None
        means = proposal.start.mean[:, None].repeat(len(noises), axis=1)
        return proposal.run(means, x0_noise.repeat(len(noises), axis=0), noises, record="extra")

    def _given(self, field_noise: np.ndarray | None) -> np.ndarray:
        return np.zeros(self.fields.size) if field_noise is None else field_noise

    def assign(self, values: np.ndarray, field_noise: np.ndarray | None = None) -> None:
        self.problem.stepper.assembler.assign(dict(zip(self.priors.names, values, strict=True)))
        self.fields.assign(self._given(field_noise))

    def operators(
        self, values: np.ndarray, old: Parameters | None = None, field_noise: np.ndarray | None = None
    ) -> tuple[Stepper, Start]:
        """At these values. They share with `old` whatever the parameters that differ do not reach."""
        field_noise = self._given(field_noise)
        self.assign(values, field_noise)
        source = self.problem if old is None else old.proposal
        differing = range(len(values)) if old is None else np.flatnonzero(values != old.values)
        changed = {source.stepper.model.parameters[self.priors.names[j]] for j in differing}
        for field in self.fields:
            is_same = old is not None and np.array_equal(field_noise[field.rows], old.field_noise[field.rows])
            if changed & field.scalars or not everywhere(field.space.comm, is_same):
                changed.add(field.function)
        stepper = source.stepper.after_change(changed)
        assert source.start is not None
        if changed & source.start.depends_on:
            return stepper, Start(source.start.x0, stepper)
        return stepper, source.start

    def with_guide(
        self,
        values: np.ndarray,
        guide: Guide,
        guide_fitted_at: np.ndarray,
        field_noise: np.ndarray | None = None,
        guide_field_noise: np.ndarray | None = None,
    ) -> Parameters:
        """Under a guide that is taken as it is."""
        field_noise = self._given(field_noise)
        guide_field_noise = self._given(guide_field_noise)
        prior = None
        if self.problem.start.transition is not None:
            prior = self.operators(guide_fitted_at, field_noise=guide_field_noise)[1].transition
        stepper, start = self.operators(values, field_noise=field_noise)
        proposal = Proposal(stepper, start, self.problem.intervals, guide, self.guide_memory, prior)
        log_priors = self.priors.log_densities(values)
        return Parameters(values, log_priors, proposal, guide_fitted_at, field_noise, guide_field_noise)

    def with_fitted_guide(
        self, values: np.ndarray, guide: Guide, stream: Stream, field_noise: np.ndarray | None = None
    ) -> Parameters:
        """Under a guide that first learns from a pilot at these values, and follows the parameters."""
        field_noise = self._given(field_noise)
        stepper, start = self.operators(values, field_noise=field_noise)
        followed = dict(zip(self.priors.names, 1e-4 * self.priors.widths, strict=True))
        pilot = Pilot.alone(start, stream, followed)
        proposal = guide.make_proposal(stepper, start, self.problem.intervals, pilot, self.guide_memory)
        return Parameters(
            values, self.priors.log_densities(values), proposal, values, field_noise, field_noise
        )

    def moved(
        self, old: Parameters, values: np.ndarray, log_priors: np.ndarray, field_noise: np.ndarray
    ) -> Parameters | None:
        """Under the same guide. None if the linear part blows up, as a path would."""
        try:
            proposal = old.proposal.moved(*self.operators(values, old, field_noise))
        except (np.linalg.LinAlgError, OverflowError):
            return None
        except ValueError as error:
            if self.priors.are_absurd(values):
                return None
            named = dict(zip(self.priors.names, values.tolist(), strict=True))
            error.add_note(f"The priors allow {named}; the model does not.")
            raise
        return Parameters(
            values, log_priors, proposal, old.guide_fitted_at, field_noise, old.guide_field_noise
        )
