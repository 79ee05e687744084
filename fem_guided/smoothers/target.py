"""The density that a chain samples: `N(noise) N(noise of X₀) × prior(θ) × weight of the guided path`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..guides.base import Guide
from ..guides.pilot import Pilot
from ..guides.proposal import Paths, Proposal
from ..runs.problem import Problem
from ..runtime.random import Stream
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .priors import Priors

ONE_LABEL = np.array([0])  # a chain is one particle


@dataclass(frozen=True)
class Parameters:
    """The paper's `θ`, with the map `Γ_θ` that goes with it."""

    values: np.ndarray
    log_priors: np.ndarray
    proposal: Proposal
    guide_fitted_at: np.ndarray  # the values at which the proposal's guide learnt from its pilot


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
    """It keeps the model's Constants at whatever values it is evaluating."""

    def __init__(self, problem: Problem, priors: Priors, guide_memory: float) -> None:
        self.problem = problem
        self.priors = priors
        self.guide_memory = guide_memory

    def evaluate(self, noise: np.ndarray, x0_noise: np.ndarray, parameters: Parameters) -> State:
        return State(noise, x0_noise, parameters, self.paths(noise, x0_noise, parameters))

    def paths(self, noises: np.ndarray, x0_noise: np.ndarray, parameters: Parameters) -> Paths:
        """A path for each of several noises, all from the same `X₀`."""
        proposal = parameters.proposal
        assert proposal.start is not None
        means = proposal.start.mean[:, None].repeat(len(noises), axis=1)
        return proposal.run(means, x0_noise.repeat(len(noises), axis=0), noises, record="extra")

    def assign(self, values: np.ndarray) -> None:
        self.problem.stepper.assembler.assign(dict(zip(self.priors.names, values, strict=True)))

    def operators(self, values: np.ndarray, old: Parameters | None = None) -> tuple[Stepper, Start]:
        """At these values. They share with `old` whatever the parameters that differ do not reach."""
        self.assign(values)
        source = self.problem if old is None else old.proposal
        differing = range(len(values)) if old is None else np.flatnonzero(values != old.values)
        changed = {source.stepper.model.parameters[self.priors.names[j]] for j in differing}
        stepper = source.stepper.after_change(changed)
        assert source.start is not None
        if changed & source.start.depends_on:
            return stepper, Start(source.start.x0, stepper)
        return stepper, source.start

    def with_guide(self, values: np.ndarray, guide: Guide, guide_fitted_at: np.ndarray) -> Parameters:
        """Under a guide that is taken as it is."""
        prior = None if self.problem.start.scheme is None else self.operators(guide_fitted_at)[1].scheme
        stepper, start = self.operators(values)
        proposal = Proposal(stepper, start, self.problem.intervals, guide, self.guide_memory, prior)
        return Parameters(values, self.priors.log_densities(values), proposal, guide_fitted_at)

    def with_fitted_guide(self, values: np.ndarray, guide: Guide, stream: Stream) -> Parameters:
        """Under a guide that first learns from a pilot at these values, and follows the parameters."""
        stepper, start = self.operators(values)
        followed = dict(zip(self.priors.names, 1e-4 * self.priors.widths, strict=True))
        pilot = Pilot.alone(start, stream, followed)
        proposal = guide.make_proposal(stepper, start, self.problem.intervals, pilot, self.guide_memory)
        return Parameters(values, self.priors.log_densities(values), proposal, values)

    def moved(self, old: Parameters, values: np.ndarray, log_priors: np.ndarray) -> Parameters | None:
        """Under the same guide. None if the linear part blows up, as a path would."""
        try:
            proposal = old.proposal.moved(*self.operators(values, old))
        except (np.linalg.LinAlgError, OverflowError):
            return None
        except ValueError as error:
            named = dict(zip(self.priors.names, values.tolist(), strict=True))
            error.add_note(f"The priors allow {named}; the model does not.")
            raise
        return Parameters(values, log_priors, proposal, old.guide_fitted_at)
