"""One Markov chain on the noise, that of `X₀` and the parameters: the paper's Algorithms 3 to 5."""

import math
from dataclasses import dataclass

import numpy as np

from ..guides.base import Guide
from ..guides.linearised import Linearised, Pilot, fit_arrays, propose, with_fit
from ..guides.proposal import Proposal, Trace
from ..runtime.random import Stream
from ..runtime.store import Arrays, prefixed, section
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from . import smc
from .moments import Moments
from .parameters import TARGET_ACCEPTANCE, Kernel, Priors, adaptation_rate, mover
from .problem import Problem

_ONE = np.zeros(1, dtype=int)
_STARTING_PARTICLES = 32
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

    def begin(self) -> None:
        problem = self.problem
        self._fit(self.values, None)
        steps = range(self.proposal.offsets[-1])
        if isinstance(self.plan.guide, Linearised):
            self._settle(
                *smc.draw_noise(problem, self.proposal, self.stream.child("start"), _STARTING_PARTICLES)
            )
            return
        for attempt in range(50):
            stream = self.stream.child("start", attempt)
            self._settle(problem.start.noise(stream, _ONE), problem.stepper.source.draw(stream, _ONE, steps))
            if self.log_weight > -math.inf:
                return
        raise FloatingPointError(
            "every starting path blew up, or met a likelihood of zero or NaN. F is explicit: try a smaller dt"
        )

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
        self.proposal = Proposal(stepper, start, self.problem.legs, guide, self.plan.guide_memory)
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
            self.plan.guide, stepper, start, self.problem.legs, pilot, self.plan.guide_memory, previous
        )

    def _refit(self) -> None:
        """At the recent mean of the parameters. The same noise then drives a slightly different path."""
        old = self.proposal, self.fitted_at
        self._fit(self.history[3 * self.iteration // 4 : self.iteration].mean(axis=0), self.proposal.guide)
        self._resume(self.proposal.guide, self.initial, self.noise)
        if self.log_weight == -math.inf:
            self.proposal, self.fitted_at = old
            self._settle(self.initial, self.noise)

    def _run(self, proposal: Proposal, initial: np.ndarray, noise: np.ndarray) -> Trace:
        assert proposal.start is not None
        return proposal.run(proposal.start.mean[:, None], initial, noise, record="marks")

    def _try(
        self, proposal: Proposal, initial: np.ndarray, noise: np.ndarray, log_ratio: float, uniform: float
    ) -> float:
        """A Metropolis step, and its chance of acceptance."""
        trace = self._run(proposal, initial, noise)
        log_weight = float(trace.log_weights.sum())
        chance = math.exp(min(0.0, log_weight - self.log_weight + log_ratio))
        if uniform < chance:
            self.proposal, self.initial, self.noise, self.trace, self.log_weight = (
                proposal,
                initial,
                noise,
                trace,
                log_weight,
            )
        return chance

    def step(self) -> None:
        plan, i = self.plan, self.iteration
        if i in self._refits:
            self._refit()
        self._assign(self.values)
        stream = self.stream.child(i)
        generator = stream.generator()
        self._move_noise(0, stream, generator.random())
        if self.problem.start.source is not None:
            self._move_noise(1, stream, generator.random())
        for block in self.mover:
            self._move_parameters(block, generator)
        self.history[i], self.log_weights[i], self.iteration = self.values, self.log_weight, i + 1
        if i >= plan.burn_in:
            states = self.trace.states(len(self.problem.times))
            self.moments.add(states, np.ones(1))
            if plan.thin and (i - plan.burn_in) % plan.thin == 0:
                self.paths.append(states[..., 0].copy())
        if i % 20 == 0:
            self.problem.team.collect_garbage()

    def _count(self, which: np.ndarray | int, accepted: bool) -> None:
        if self.iteration >= self.plan.burn_in:
            self.tried[which] += 1
            self.accepted[which] += accepted

    def _move_noise(self, which: int, stream: Stream, uniform: float) -> None:
        initial, noise, beta = self.initial, self.noise, self.betas[which]
        if which == 0:
            noise = self.problem.stepper.source.draw(stream, _ONE, range(noise.shape[1]), noise, beta)
        else:
            initial = self.problem.start.noise(stream, _ONE, initial, beta)
        chance = self._try(self.proposal, initial, noise, 0.0, uniform)
        self._count(which, uniform < chance)
        if self.iteration < self.plan.burn_in and (self.plan.beta, self.plan.beta0)[which] is None:
            self.betas[which] = min(
                1.0, beta * math.exp(adaptation_rate(self.iteration) * (chance - TARGET_ACCEPTANCE))
            )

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
            except np.linalg.LinAlgError:  # the linear part blows up there, as a path would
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
