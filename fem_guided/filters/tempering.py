"""The paper's Algorithm 2: an observation comes in by stages, with resampling and moves after each."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..runs.weights import largest_rise
from ..runtime import checks
from ..runtime.random import Stream
from ..runtime.state import Stateful
from .window import LagWindow

_FIRST_BETA = 0.3
_TARGET_ACCEPTANCE = 0.3


@dataclass(frozen=True)
class Tempering:
    """The settings of Algorithm 2, whose stages target `weight^ψ` for `0 < ψ ≤ 1`. The defaults are the
    paper's.

    Parameters
    ----------
    moves : int
        pCN steps for each particle in each stage.
    beta : float or None
        Their size; None adapts it to the acceptance rate.
    ess : float
        Each stage lets the effective sample size fall to this fraction.
    max_stages : int
        After so many the rest of the observation comes in at once, with a warning.

    Examples
    --------
    >>> fg.Tempering(moves=4, beta=None)
    Tempering(moves=4, beta=None, ess=0.75, max_stages=200)
    """

    moves: int = 30
    beta: float | None = 0.1
    ess: float = 0.75
    max_stages: int = 200

    def __post_init__(self) -> None:
        checks.count("moves", self.moves, 0)
        checks.count("max_stages", self.max_stages)
        checks.fraction("ess", self.ess, zero=False, one=False)
        if self.beta is not None:
            checks.fraction("beta", self.beta, zero=False)


@dataclass
class Stages:
    """What tempering has done so far with one observation."""

    origins: np.ndarray  # of each particle, among those before the first stage
    log_evidence: float = 0.0
    temperatures: list[float] = field(default_factory=list)
    acceptance: list[float] = field(default_factory=list)
    least_ess: float = math.inf
    stalled_at: float | None = None  # the temperature that `max_stages` reached, if that was not 1

    @property
    def temperature(self) -> float:
        return self.temperatures[-1] if self.temperatures else 0.0

    def add(self, rise: float, log_evidence: float, ess: float) -> None:
        is_last = rise == 1 - self.temperature
        self.temperatures.append(1.0 if is_last else self.temperature + rise)
        self.log_evidence += log_evidence
        self.least_ess = min(self.least_ess, ess)


class StageMoves(Protocol):
    """What moves the particles in each stage: `Moves`, or the default filter's `Tuning`."""

    settings: Tempering

    def __call__(self, window: LagWindow, temperature: float, stream: Stream) -> float:
        """Move every particle, and return the acceptance rate."""


class Moves(Stateful):
    """The pCN steps of one stage. Their size `beta` is carried from one observation to the next."""

    stored = {"beta": "beta"}

    def __init__(self, settings: Tempering) -> None:
        self.settings = settings
        self.beta = settings.beta or _FIRST_BETA

    def __call__(self, window: LagWindow, temperature: float, stream: Stream) -> float:
        rates = []
        for k in range(self.settings.moves):
            rates.append(window.move(stream.child(k), self.beta, temperature))
            if self.settings.beta is None:
                self.adapt(rates[-1])
        return float(np.mean(rates))

    def adapt(self, acceptance: float) -> None:
        self.beta = min(1.0, max(1e-4, self.beta * math.exp(acceptance - _TARGET_ACCEPTANCE)))


def temper(window: LagWindow, moves: StageMoves, stream: Stream) -> Stages:
    """Algorithm 2: bring an observation in by stages that each keep a share of the ESS."""
    settings = moves.settings
    particles = window.particles
    stages = Stages(origins=np.arange(particles.size))
    while stages.temperature < 1:
        stage = stream.child("stage", len(stages.temperatures))

        # 1. Compute the next ψ.
        log_ratios = window.log_ratios()
        rest = 1 - stages.temperature
        rise = largest_rise(particles.log_weights, log_ratios, rest, settings.ess)
        if rise < rest and len(stages.temperatures) + 1 == settings.max_stages:
            stages.stalled_at = stages.temperature + rise
            rise = rest

        # 2. Weigh and resample.
        log_evidence = particles.reweigh(rise * log_ratios)
        stages.add(rise, log_evidence, particles.ess)
        ancestors = particles.draw_ancestors(stage.child("resample"))
        window.resample(ancestors)
        stages.origins = stages.origins[ancestors]

        # 3. Move the particles.
        if settings.moves:
            stages.acceptance.append(moves(window, stages.temperature, stage))
    return stages
