"""The first state of a chain."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..guides import Guide, OrnsteinUhlenbeck
from ..runs import weights
from ..runs.ranks import BlowUp
from ..runtime.random import Stream
from .moves.parameters import update_parameters
from .moves.random_walks import OneAtATime
from .settings import ChainSettings
from .smc import PathSmc
from .target import ONE_LABEL, ChainState, TargetDensity

NO_START = "every starting path blew up, or met a likelihood of zero or NaN"
_ATTEMPTS = 50  # at a path from the prior that does not blow up
_SMC_PARTICLES = 32
_BURN_IN_FOR_A_SEARCH = 100
_SEARCH_ROUNDS = 50
_CLEARLY_BETTER = 20.0  # in the log posterior


def first_state(
    target: TargetDensity, settings: ChainSettings, values: np.ndarray, stream: Stream
) -> ChainState:
    """A path that was drawn under wrong parameters fits them so well that the chain cannot leave them.

    So under a guide that learns the drift, the parameters first search with the paper's guide, and the chain
    starts where they end if that is clearly better.
    """
    if not settings.guide.learns_drift:
        return _from_prior(target, settings.guide, values, stream)
    given = _from_smc(target, settings.guide, values, stream)
    searches = (
        len(values) and isinstance(settings.proposal, str) and settings.burn_in >= _BURN_IN_FOR_A_SEARCH
    )
    if not searches:
        return given.state
    try:
        found = _from_smc(target, settings.guide, _search(target, values, stream), stream)
    except (FloatingPointError, np.linalg.LinAlgError):
        return given.state
    return found.state if found.log_posterior > given.log_posterior + _CLEARLY_BETTER else given.state


def _from_prior(target: TargetDensity, guide: Guide, values: np.ndarray, stream: Stream) -> ChainState:
    problem = target.problem
    parameters = target.with_fitted_guide(values, guide, stream.child("pilot", 0))
    for attempt in range(_ATTEMPTS):
        own = stream.child("start", attempt)
        noise = problem.stepper.source.draw(own, ONE_LABEL, parameters.proposal.steps)
        state = target.evaluate(noise, problem.start.noise(own, ONE_LABEL), parameters)
        if state.log_weight > -math.inf:
            return state
    raise BlowUp(NO_START)


@dataclass(frozen=True)
class _Candidate:
    state: ChainState
    log_posterior: float  # of its parameters, roughly and up to a constant


def _from_smc(target: TargetDensity, guide: Guide, values: np.ndarray, stream: Stream) -> _Candidate:
    """A state whose path comes roughly from the posterior given these values."""
    parameters = target.with_fitted_guide(values, guide, stream.child("pilot", 0))
    with parameters.model.in_force():
        smc = PathSmc(
            target.problem, parameters.proposal, stream.child("start"), _SMC_PARTICLES, MPI.COMM_SELF
        )
    generator = stream.child("start", "pick").generator()
    chosen = generator.choice(_SMC_PARTICLES, 1, p=weights.normalised(smc.particles.log_weights))
    inputs = smc.inputs(chosen)
    state = target.evaluate(inputs.noise, inputs.x0_noise, parameters)
    return _Candidate(state, smc.log_evidence + parameters.log_priors.sum())


def _search(target: TargetDensity, values: np.ndarray, stream: Stream) -> np.ndarray:
    """Where random walks in the parameters end, with the noise held at a draw from its prior."""
    generator = stream.child("scout").generator()
    walk = OneAtATime(target.priors)
    state = _from_prior(target, OrnsteinUhlenbeck(), values, stream)
    for turn in range(_SEARCH_ROUNDS):
        if 2 * turn < _SEARCH_ROUNDS:  # steps as wide as the prior, before they adapt to a local mode
            walk.widen()
        for block in walk.blocks():
            outcome, _ = update_parameters(target, state, walk, block, generator)
            walk.adapt(block, 0, outcome.chance, np.zeros((0, len(values))))
            state = outcome.state
    return state.parameters.values
