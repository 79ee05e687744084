"""One Markov chain on the noise, that of `X₀` and the parameters: the paper's Algorithms 3 to 5."""

import math
from dataclasses import dataclass

import numpy as np

from ..guides.base import Guide
from ..guides.linear import OrnsteinUhlenbeck
from ..guides.linearised import Linearised, Pilot, fit_arrays, propose, with_fit
from ..guides.proposal import Paths, Proposal
from ..runs.moments import Moments
from ..runs.problem import Problem
from ..runtime.random import Stream
from ..runtime.store import Arrays, prefixed, section
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from . import smc
from .priors import TARGET_ACCEPTANCE, Kernel, Priors, adaptation_rate, mover

_ONE = np.zeros(1, dtype=int)
_STARTING_PARTICLES = 32
_SCOUTING_BURN_IN, _SCOUTING_ROUNDS, _CLEARLY_BETTER = 100, 50, 20.0
_MOST_PATH_MOVES = 8  # in an iteration: one tile of the compiled loop
_SPECULATION_BYTES = 2**25  # the largest path of which several proposals are held at once
_STORED = ("values", "fitted_at", "betas", "tried", "accepted", "initial", "noise")


@dataclass(frozen=True)
class Plan:
    """What all the chains of a run share."""

    problem: Problem
    priors: Priors
    guide: Guide
    guide_memory: float
    proposal: str | Kernel
    iterations: int
    burn_in: int
    beta: float | None
    beta0: float | None
    thin: int | None

    def refits(self) -> set[int]:
        """The iterations before which a linearised guide is fitted again. The end of burn-in is left to adapt
        to it."""
        if not isinstance(self.guide, Linearised) or not self.priors.names:
            return set()
        return {at for halvings in range(6) if (at := int(0.6 * self.burn_in) >> halvings) >= 20}


class Chain:
    """It keeps the model's Constants at whatever values it is evaluating."""

    def __init__(self, plan: Plan, number: int, values: np.ndarray) -> None:
        self.plan, self.problem, self.priors = plan, plan.problem, plan.priors
        self.number, self.stream = number, self.problem.stream.child(number)
        self.mover, self._refits = mover(plan.priors, plan.proposal), plan.refits()
        self.iteration, self.values, count = 0, values.copy(), len(values)
        self.history, self.log_weights = np.zeros((plan.iterations, count)), np.zeros(plan.iterations)
        self.betas = np.array([plan.beta or 0.2, plan.beta0 or 0.2])
        self.tried, self.accepted = np.zeros((2, 2 + count))  # the path, X₀, then the parameters
        self.moments = Moments(
            (len(self.problem.times) + len(self.problem.extra_times), self.problem.space.size)
        )
        self.paths: list[np.ndarray] = []
        stepper, steps = self.problem.stepper, sum(interval.steps for interval in self.problem.intervals)
        small = 4 * stepper.source.size * steps + self.moments.mean.nbytes <= _SPECULATION_BYTES
        self._block = _MOST_PATH_MOVES if stepper.compiled_terms is not None and small else 1

    def begin(self) -> None:
        if not isinstance(self.plan.guide, Linearised):
            self._begin_from_prior(self.plan.guide)
            return
        score = self._begin_from_smc()
        if (
            self.priors.names
            and isinstance(self.plan.proposal, str)
            and self.plan.burn_in >= _SCOUTING_BURN_IN
        ):
            self._scout(score)

    def _begin_from_prior(self, guide: Guide) -> None:
        problem, self.fitted_at = self.problem, self.values
        self.proposal = Proposal(*self._at(self.values), problem.intervals, guide, self.plan.guide_memory)
        for attempt in range(50):
            stream, steps = self.stream.child("start", attempt), range(self.proposal.offsets[-1])
            self._settle(problem.start.noise(stream, _ONE), problem.stepper.source.draw(stream, _ONE, steps))
            if self.log_weight > -math.inf:
                return
        raise FloatingPointError(
            "every starting path blew up, or met a likelihood of zero or NaN. F is explicit: try a smaller dt"
        )

    def _begin_from_smc(self) -> float:
        """It returns the log posterior density of the parameters, roughly and up to a constant."""
        self._fit(self.values, None)
        initial, noise, evidence = smc.draw_noise(
            self.problem, self.proposal, self.stream.child("start"), _STARTING_PARTICLES
        )
        self._settle(initial, noise)
        return evidence + self.log_priors.sum()

    def _scout(self, score: float) -> None:
        """A path that is fitted to wrong parameters holds them fast. So they first walk with the paper's
        guide and with noise from the prior, and the chain starts where they end if that is clearly better."""
        before, generator = dict(vars(self)), self.stream.child("scout").generator()
        self.mover = mover(self.priors, "single")
        try:
            self._begin_from_prior(OrnsteinUhlenbeck())
            for turn in range(_SCOUTING_ROUNDS):
                if (
                    2 * turn < _SCOUTING_ROUNDS
                ):  # steps as wide as the prior, before they adapt to a local mode
                    self.mover.state["log_scales"] = np.log(self.priors.widths)
                for block in self.mover:
                    self._move_parameters(block, generator)
            better = self._begin_from_smc() > score + _CLEARLY_BETTER
        except (FloatingPointError, np.linalg.LinAlgError):
            better = False
        vars(self).update({"mover": before["mover"]} if better else before)

    def state(self) -> Arrays:
        """All that a checkpoint needs."""
        own = {name: getattr(self, name) for name in _STORED}
        own |= {"history": self.history[: self.iteration], "log_weights": self.log_weights[: self.iteration]}
        return (
            prefixed("chain", own | {"paths": self.paths})
            | prefixed("moments", vars(self.moments))
            | prefixed("mover", self.mover.state)
            | prefixed("fit", fit_arrays(self.proposal.guide))
        )

    def restore(self, state: Arrays) -> None:
        own, moments, done = section("chain", state), section("moments", state), len(state["chain.history"])
        vars(self).update({name: own[name] for name in _STORED}, iteration=done, paths=list(own["paths"]))
        self.history[:done], self.log_weights[:done] = own["history"], own["log_weights"]
        vars(self.moments).update(moments, weight=moments["weight"].item())
        self.mover.state = section("mover", state)
        guide = with_fit(self.plan.guide, section("fit", state), self._at(self.fitted_at)[0])
        self._resume(guide, self.initial, self.noise)

    def _resume(self, guide: Guide, initial: np.ndarray, noise: np.ndarray) -> None:
        stepper, start = self._at(self.values)
        self.proposal = Proposal(stepper, start, self.problem.intervals, guide, self.plan.guide_memory)
        self._settle(initial, noise)

    def _settle(self, initial: np.ndarray, noise: np.ndarray) -> None:
        self.initial, self.noise = initial, noise
        self.trace = self._run(self.proposal, initial, noise)
        self.log_weight = float(self.trace.log_weights.sum())
        self.log_priors = np.array([self.priors.log_density(j, value) for j, value in enumerate(self.values)])

    def _assign(self, values: np.ndarray) -> None:
        self.problem.stepper.assembler.assign(dict(zip(self.priors.names, values, strict=True)))

    def _at(self, values: np.ndarray, old: Proposal | None = None) -> tuple[Stepper, Start]:
        """The operators at these values, shared with `old` where the parameters that differ do not reach."""
        self._assign(values)
        stepper, start = (old.stepper, old.start) if old else (self.problem.stepper, self.problem.start)
        names = [
            name
            for name, a, b in zip(self.priors.names, values, self.values, strict=True)
            if old is None or a != b
        ]
        changed = {stepper.model.parameters[name] for name in names}
        stepper = stepper.after_change(changed)
        assert start is not None
        return stepper, Start(start.x0, stepper) if changed & start.depends_on else start

    def _fit(self, values: np.ndarray, previous: Guide | None) -> None:
        (stepper, start), self.fitted_at = self._at(values), values
        followed = dict(zip(self.priors.names, 1e-4 * self.priors.widths, strict=True))
        pilot = Pilot.alone(start, self.stream.child("pilot", self.iteration), followed)
        self.proposal = propose(
            self.plan.guide, stepper, start, self.problem.intervals, pilot, self.plan.guide_memory, previous
        )

    def _refit(self) -> None:
        """At the recent mean of the parameters. The same noise then drives a slightly different path."""
        old = self.proposal, self.fitted_at
        self._fit(self.history[3 * self.iteration // 4 : self.iteration].mean(axis=0), self.proposal.guide)
        self._resume(self.proposal.guide, self.initial, self.noise)
        if self.log_weight == -math.inf:
            self.proposal, self.fitted_at = old
            self._settle(self.initial, self.noise)

    def _run(self, proposal: Proposal, initial: np.ndarray, noise: np.ndarray) -> Paths:
        assert proposal.start is not None
        states, initial = (
            np.tile(proposal.start.mean[:, None], len(noise)),
            initial.repeat(len(noise), axis=0),
        )
        return proposal.run(states, initial, noise, record="marks")

    def _try(
        self, proposal: Proposal, initial: np.ndarray, noise: np.ndarray, log_ratio: float, uniform: float
    ) -> float:
        """A Metropolis step, and its chance of acceptance."""
        return self._judge(proposal, initial, noise, self._run(proposal, initial, noise), log_ratio, uniform)

    def _judge(
        self,
        proposal: Proposal,
        initial: np.ndarray,
        noise: np.ndarray,
        trace: Paths,
        log_ratio: float,
        uniform: float,
    ) -> float:
        log_weight = float(trace.log_weights.sum())
        chance = math.exp(min(0.0, log_weight - self.log_weight + log_ratio))
        if uniform < chance:
            self.proposal, self.initial, self.noise = proposal, initial, noise
            self.trace, self.log_weight = trace, log_weight
        return chance

    def step(self) -> None:
        plan, i = self.plan, self.iteration
        if i in self._refits:
            self._refit()
        self._assign(self.values)
        stream = self.stream.child(i)
        generator = stream.generator()
        self._move_path(stream, generator)
        if self.problem.start.source is not None:
            self._move_start(stream, generator.random())
        for block in self.mover:
            self._move_parameters(block, generator)
        self.history[i], self.log_weights[i], self.iteration = self.values, self.log_weight, i + 1
        if i >= plan.burn_in:
            states = self.trace.states(len(self.problem.times))
            self.moments.add(states, np.ones(1))
            if plan.thin and (i - plan.burn_in) % plan.thin == 0:
                self.paths.append(states[..., 0].copy())
        if i % 20 == 0:
            self.problem.ranks.collect_garbage()

    def _count(self, which: np.ndarray | int, accepted: bool) -> None:
        if self.iteration >= self.plan.burn_in:
            self.tried[which] += 1
            self.accepted[which] += accepted

    def _move_path(self, stream: Stream, generator: np.random.Generator) -> None:
        """If β adapts, about 1/β² pCN steps, since the parameters mix no faster than the path.

        Most are rejected, so those that remain are all proposed from the present path, in one block. After
        one that is accepted, the rest are proposed again: the chain is that of one step after the other.
        """
        beta, source, steps = self.betas[0], self.problem.stepper.source, range(self.noise.shape[1])
        count = 1 if self.plan.beta else min(round(beta**-2), _MOST_PATH_MOVES)
        uniforms, chances = generator.random(count), np.zeros(0)
        while len(chances) < count:
            labels = np.arange(len(chances), count)[: self._block]
            noise = source.draw(stream, labels, steps, self.noise.repeat(len(labels), axis=0), beta)
            trace = self._run(self.proposal, self.initial, noise)
            for j, uniform in enumerate(uniforms[labels]):
                chance = self._judge(
                    self.proposal, self.initial, noise[j : j + 1], trace.particle(j), 0.0, uniform
                )
                chances = np.append(chances, chance)
                self._count(0, uniform < chance)
                if uniform < chance:
                    break
        self._adapt(0, chances.mean())

    def _move_start(self, stream: Stream, uniform: float) -> None:
        initial = self.problem.start.noise(stream, _ONE, self.initial, self.betas[1])
        chance = self._try(self.proposal, initial, self.noise, 0.0, uniform)
        self._count(1, uniform < chance)
        self._adapt(1, chance)

    def _adapt(self, which: int, chance: float) -> None:
        if self.iteration < self.plan.burn_in and (self.plan.beta, self.plan.beta0)[which] is None:
            factor = math.exp(adaptation_rate(self.iteration) * (chance - TARGET_ACCEPTANCE))
            self.betas[which] = min(1.0, self.betas[which] * factor)

    def _move_parameters(self, block: int, generator: np.random.Generator) -> None:
        values, log_ratio = self.mover.propose(block, self.values, generator)
        moved, log_priors, uniform, chance = (
            np.flatnonzero(values != self.values),
            self.log_priors.copy(),
            generator.random(),
            0.0,
        )
        log_priors[moved] = [self.priors.log_density(j, values[j]) for j in moved.tolist()]
        if (log_ratio := log_ratio + log_priors.sum() - self.log_priors.sum()) > -math.inf:
            try:
                proposal = self.proposal.moved(*self._at(values, self.proposal))
            except (np.linalg.LinAlgError, OverflowError):  # the linear part blows up, as a path would
                pass
            except ValueError as error:
                error.add_note(
                    f"The priors allow {dict(zip(self.priors.names, values.tolist(), strict=True))}; "
                    "the model does not."
                )
                raise
            else:
                chance = self._try(proposal, self.initial, self.noise, log_ratio, uniform)
        if uniform < chance:
            self.values, self.log_priors = values, log_priors
        else:
            self._assign(self.values)
        self._count(2 + moved, uniform < chance)
        if self.iteration < self.plan.burn_in:
            self.mover.adapt(block, self.iteration, chance, self.history)
