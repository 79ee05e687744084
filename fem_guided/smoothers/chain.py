"""The paper's Markov chain: a list of moves, which an iteration makes in turn."""

import math

import numpy as np

from ..runtime.state import Stateful
from ..runtime.store import Arrays, prefixed, section
from .moves import make_moves
from .moves.base import Iteration
from .settings import ChainSettings
from .starting import first_state
from .target import ChainState, TargetDensity
from .trace import Trace

_ITERATIONS_BETWEEN_CLEAN_UPS = 20


class Chain(Stateful):
    """A chain of pCN and random-walk moves, with a guide of its own."""

    stored = {"": "trace", "moves.*": "moves"}
    state: ChainState  # from `begin` or `restore`

    def __init__(self, target: TargetDensity, settings: ChainSettings, number: int) -> None:
        self.target = target
        self.settings = settings
        self.number = number
        self.stream = target.problem.stream.child(number)
        self.moves = make_moves(target, settings)
        self.trace = Trace(target, settings)
        self._refits = _refit_iterations(target, settings)

    def begin(self, values: np.ndarray) -> None:
        self.state = first_state(self.target, self.settings, values, self.stream)

    def step(self) -> None:
        """One iteration of Algorithm 3, 4 or 5, as the moves have it."""
        trace = self.trace
        i = trace.length
        if i in self._refits:
            self._refit_guide()
        stream = self.stream.child(i)
        iteration = Iteration(i, not trace.is_burnt_in, stream, stream.generator(), trace.history[:i])
        with self.state.parameters.model.in_force():  # so that each move assigns only what it changes
            for move in self.moves.values():
                self.state = move.step(self.state, iteration)
        observed = slice(len(self.target.problem.times))
        states = self.state.path.states(observed)[..., 0] if trace.is_burnt_in else None
        fields = self.target.fields.of(self.state.parameters.model)
        trace.add(self.state.parameters.values, self.state.log_weight, states, fields)
        if i % _ITERATIONS_BETWEEN_CLEAN_UPS == 0:
            self.target.problem.ranks.collect_garbage()

    def acceptance(self) -> dict[str, float]:
        return {name: rate for move in self.moves.values() for name, rate in move.acceptance().items()}

    def betas(self) -> dict[str, float]:
        return {name: beta for move in self.moves.values() for name, beta in move.betas().items()}

    def _refit_guide(self) -> None:
        """Fit the guide at the recent mean of the scalars and at the present fields. The same noise then
        drives a slightly different path."""
        old = self.state
        iteration = self.trace.length
        recent = self.trace.history[3 * iteration // 4 : iteration].mean(axis=0)
        stream = self.stream.child("pilot", iteration)
        field_noise = old.parameters.field_noise
        fitted = self.target.with_fitted_guide(recent, old.parameters.proposal.guide, stream, field_noise)
        guide = fitted.proposal.guide
        del fitted
        parameters = self.target.with_guide(old.parameters.values, guide, recent, field_noise, field_noise)
        new = self.target.evaluate(old.noise, old.x0_noise, parameters)
        if new.log_weight > -math.inf:
            self.state = new

    def arrays(self) -> Arrays:
        parameters = self.state.parameters
        own = {
            "noise": self.state.noise,
            "initial": self.state.x0_noise,
            "values": parameters.values,
            "fitted_at": parameters.guide_fitted_at,
            "field_noise": parameters.field_noise,
            "guide_field_noise": parameters.guide_field_noise,
        }
        fit = parameters.proposal.guide.pilot_fit
        return super().arrays() | prefixed("chain", own) | prefixed("fit", fit.arrays())

    def restore(self, arrays: Arrays) -> None:
        """The guide is solved again from its fit, and the path is run again from its noise."""
        for name in self.moves:
            if not section(f"moves.{name}", arrays):
                raise ValueError(f"the checkpoint was made by a chain without the move {name!r}")
        super().restore(arrays)
        own = section("chain", arrays)
        fitted_at, guide_field_noise = own["fitted_at"], own["guide_field_noise"]
        guide = self.target.restored_guide(
            self.settings.guide, section("fit", arrays), fitted_at, guide_field_noise
        )
        parameters = self.target.with_guide(
            own["values"], guide, fitted_at, own["field_noise"], guide_field_noise
        )
        self.state = self.target.evaluate(own["noise"], own["initial"], parameters)


class PcnChains:
    """A member's chains, each with a guide of its own. `numbers` are theirs among all the chains."""

    def __init__(self, target: TargetDensity, settings: ChainSettings, numbers: range) -> None:
        self.chains = [Chain(target, settings, number) for number in numbers]

    def begin(self, starts: np.ndarray) -> None:
        for chain in self.chains:
            chain.begin(starts[chain.number])

    def step(self, iteration: int) -> None:
        for chain in self.chains:
            chain.step()

    def restore(self, parts: dict[int, Arrays]) -> None:
        """`parts` has each chain's arrays, by its number. They are removed as they are used."""
        for chain in self.chains:
            chain.restore(parts.pop(chain.number))


def _refit_iterations(target: TargetDensity, settings: ChainSettings) -> set[int]:
    """The iterations before which the guide is fitted again. The rest of burn-in adapts to the last fit."""
    has_stand_ins = any(datum.needs_stand_in for datum in target.problem.data)
    learns = settings.guide.learns_drift or has_stand_ins or target.problem.stepper.stand_in_reads_state
    if not learns or not (target.priors.names or target.fields):
        return set()
    last = int(0.6 * settings.burn_in)
    return {last >> halvings for halvings in range(6) if last >> halvings >= 20}
