"""One Markov chain: a list of moves, and what is kept of the states that they visit."""

import math

import numpy as np

from ..guides.fit import Fit
from ..runtime.store import Arrays, prefixed, section
from .moves import make_moves
from .moves.base import Iteration
from .settings import ChainSettings
from .starting import first_state
from .target import State, Target

_ITERATIONS_BETWEEN_CLEAN_UPS = 20


class Chain:
    state: State  # from `begin` or `restore`

    def __init__(self, target: Target, settings: ChainSettings, number: int) -> None:
        self.target = target
        self.settings = settings
        self.number = number
        self.stream = target.problem.stream.child(number)
        self.moves = make_moves(target, settings)
        self.iteration = 0
        self.history = np.zeros((settings.iterations, len(target.priors.names)))
        self.log_weights = np.zeros(settings.iterations)
        self.moments = target.problem.moments()
        self.paths: list[np.ndarray] = []
        self._refits = _refit_iterations(target, settings)

    def begin(self, values: np.ndarray) -> None:
        self.state = first_state(self.target, self.settings, values, self.stream)

    def step(self) -> None:
        """One iteration of Algorithm 3, 4 or 5, as the moves have it."""
        i = self.iteration
        if i in self._refits:
            self._refit_guide()
        self.target.assign(self.state.parameters.values)
        stream = self.stream.child(i)
        iteration = Iteration(i, i < self.settings.burn_in, stream, stream.generator(), self.history[:i])
        for move in self.moves:
            self.state = move.step(self.state, iteration)
        self._save_state()
        self.iteration += 1
        if i % _ITERATIONS_BETWEEN_CLEAN_UPS == 0:
            self.target.problem.ranks.collect_garbage()

    def _save_state(self) -> None:
        self.history[self.iteration] = self.state.parameters.values
        self.log_weights[self.iteration] = self.state.log_weight
        draw = self.iteration - self.settings.burn_in
        if draw >= 0:
            states = self.state.path.states(slice(len(self.target.problem.times)))
            self.moments.add(states, np.ones(1))
            if self.settings.thin and draw % self.settings.thin == 0:
                self.paths.append(states[..., 0].copy())

    def _refit_guide(self) -> None:
        """At the recent mean of the parameters. The same noise then drives a slightly different path."""
        old = self.state
        recent = self.history[3 * self.iteration // 4 : self.iteration].mean(axis=0)
        stream = self.stream.child("pilot", self.iteration)
        guide = self.target.with_fitted_guide(recent, old.parameters.proposal.guide, stream).proposal.guide
        parameters = self.target.with_guide(old.parameters.values, guide, guide_fitted_at=recent)
        new = self.target.evaluate(old.noise, old.x0_noise, parameters)
        if new.log_weight > -math.inf:
            self.state = new

    def arrays(self) -> Arrays:
        """All that a checkpoint needs."""
        parameters = self.state.parameters
        own = {
            "noise": self.state.noise,
            "initial": self.state.x0_noise,
            "values": parameters.values,
            "fitted_at": parameters.guide_fitted_at,
            "history": self.history[: self.iteration],
            "log_weights": self.log_weights[: self.iteration],
            "paths": self.paths,
        }
        arrays = prefixed("chain", own)
        arrays |= prefixed("moments", self.moments.arrays())
        arrays |= prefixed("fit", parameters.proposal.guide.pilot_fit.arrays())
        for move in self.moves:
            arrays |= prefixed(f"moves.{move.name}", move.arrays())
        return arrays

    def restore(self, arrays: Arrays) -> None:
        own = section("chain", arrays)
        self.iteration = len(own["history"])
        self.history[: self.iteration] = own["history"]
        self.log_weights[: self.iteration] = own["log_weights"]
        self.paths = list(own["paths"])
        self.moments.restore(section("moments", arrays))
        moves = _moves_of_version_1(arrays) if "betas" in own else section("moves", arrays)
        for move in self.moves:
            stored = section(move.name, moves)
            if not stored:
                raise ValueError(f"the checkpoint was made by a chain without the move {move.name!r}")
            move.restore(stored)
        stepper, _ = self.target.operators(own["fitted_at"])
        guide = self.settings.guide.with_pilot_fit(Fit.from_arrays(section("fit", arrays)), stepper)
        parameters = self.target.with_guide(own["values"], guide, own["fitted_at"])
        self.state = self.target.evaluate(own["noise"], own["initial"], parameters)


def _refit_iterations(target: Target, settings: ChainSettings) -> set[int]:
    """Those before which the guide is fitted again. The end of burn-in is left to adapt to the last fit."""
    has_stand_ins = any(datum.needs_stand_in for datum in target.problem.data)
    learns = settings.guide.learns_drift or has_stand_ins or target.problem.stepper.noise_reads_state
    if not learns or not target.priors.names:
        return set()
    last = int(0.6 * settings.burn_in)
    return {last >> halvings for halvings in range(6) if last >> halvings >= 20}


def _moves_of_version_1(arrays: Arrays) -> Arrays:
    """Checkpoints of version 1 hold the counts of all the moves in one array: path, X₀, parameters."""
    moves = prefixed("parameters.walk", section("mover", arrays))
    for name, entries in {"path": slice(0, 1), "x0": slice(1, 2), "parameters": slice(2, None)}.items():
        moves[f"{name}.tried"] = arrays["chain.tried"][entries]
        moves[f"{name}.accepted"] = arrays["chain.accepted"][entries]
    moves["path.beta"], moves["x0.beta"] = arrays["chain.betas"]
    return moves
