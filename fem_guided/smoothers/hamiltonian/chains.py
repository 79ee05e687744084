"""A member's chains under Hamiltonian moves.

Chains fall into groups, each with one guide and one metric. All that decides these is known to every member,
so the draws do not depend on how the chains are dealt to the members.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...gradients.weight import PathInputs, PathNoise
from ...runs.ranks import BlowUp
from ...runtime.state import Stateful
from ...runtime.store import Arrays, prefixed, section
from ..settings import ChainSettings
from ..starting import NO_START, first_state
from ..target import ONE_LABEL, TargetDensity
from ..trace import Trace
from .density import ChainPosition, Density, EvaluatedPosition
from .groups import FittedGuide, Group, Numbers, overlapping
from .likelihood_move import in_likelihood, step_in_likelihood
from .trajectory import NoiseLaw, Trajectory, integrate
from .tuning import IntegratorStep, Jumps, Metric, window_ends

STATISTICS = ("diverging", "energy", "energy_error", "acceptance_rate", "step_size", "n_steps")
_CURVATURE_NUDGE = 1e-3  # of a prior's width
_STRETCHES = (0.5, 1.5)  # of the duration, so that no trajectory closes on itself time after time
_SHRINKS = (0.4, 1.2)  # of the step size, so that a chain can enter and leave where the posterior is stiff


class HamiltonianChain(Stateful):
    """One chain's position, its record, and what it adapts by itself."""

    stored = {
        "": "trace",
        "hamiltonian.step_size": ("step_size.present", "step_size.averaged", "step_size.count"),
        "hamiltonian.jump_sums": "jumps.sums",
        "hamiltonian.jump_counts": "jumps.counts",
    }
    point: EvaluatedPosition
    group: Group

    def __init__(self, target: TargetDensity, settings: ChainSettings, number: int) -> None:
        self.number = number
        self.stream = target.problem.stream.child(number)
        self.trace = Trace(target, settings, STATISTICS)
        self.step_size = IntegratorStep()
        self.jumps = Jumps(len(target.priors.names))
        self._noises = ["path"] if target.problem.start.source is None else ["path", "x0"]
        self._noises += target.fields.names
        self._names = [*self._noises, *target.priors.names]

    def acceptance(self) -> dict[str, float]:
        """All the names have the same rate, since everything moves together."""
        chances = self.trace.statistics["acceptance_rate"][self.trace.settings.burn_in :]
        return dict.fromkeys(self._names, float(chances.mean()))

    def betas(self) -> dict[str, float]:
        """The pCN step size that turns the noise as far as one step does."""
        return dict.fromkeys(self._noises, math.sin(self.step_size.averaged))

    def arrays(self) -> Arrays:
        """`HamiltonianChains.restore` rebuilds the group and the point, since chains share their groups."""
        noise, free = self.point.position.noise, self.point.position.free
        own = {"noise": noise.steps, "x0_noise": noise.x0, "field_noise": noise.fields, "free": free}
        return super().arrays() | prefixed("hamiltonian", own) | self.group.arrays()


class HamiltonianChains:
    """The chains of one ensemble member, whose `numbers` are theirs among all the chains.

    Every member calls each method, whether it has any chains or not.
    """

    def __init__(self, target: TargetDensity, settings: ChainSettings, numbers: range) -> None:
        problem = target.problem
        self.target = target
        self.settings = settings
        self.chains = [HamiltonianChain(target, settings, number) for number in numbers]
        self._members = problem.ranks.members
        self._density = Density(target)
        x0_transition = problem.start.transition
        roots = problem.stepper.operators.root, None if x0_transition is None else x0_transition.root
        self._noise_law = NoiseLaw(problem.space, roots, target.fields)
        self._steps = range(sum(interval.steps for interval in problem.intervals))
        self._window_ends = window_ends(settings.burn_in)
        self._step_sizes = np.zeros(0)  # of all the chains
        self._in_likelihood = in_likelihood(target)

    def _of_all_chains(self, own: list[Any]) -> list[Any]:
        """From an entry for each of this member's chains, one for each of all the chains."""
        numbered = [(chain.number, entry) for chain, entry in zip(self.chains, own, strict=True)]
        pairs = [pair for share in self._members.allgather(numbered) for pair in share]
        return [entry for _, entry in sorted(pairs, key=lambda pair: pair[0])]

    def _by_group(self) -> dict[Group, list[HamiltonianChain]]:
        groups: dict[Group, list[HamiltonianChain]] = {}
        for chain in self.chains:
            groups.setdefault(chain.group, []).append(chain)
        return groups

    def begin(self, starts: np.ndarray) -> None:
        for chain in self.chains:
            self._begin_alone(chain, starts[chain.number])
        frees = np.array(self._of_all_chains([chain.point.position.free for chain in self.chains]))
        groups = [numbers for numbers in overlapping(frees[:, None]) if len(numbers) > 1]
        metrics = self._of_all_chains([chain.group.metric for chain in self.chains])
        self._regroup({numbers: metrics[numbers[0]] for numbers in groups}, frees[:, None], 0)

    def _begin_alone(self, chain: HamiltonianChain, values: np.ndarray) -> None:
        state = first_state(self.target, self.settings, values, chain.stream)
        parameters = state.parameters
        noise = PathNoise(
            state.noise[0].astype(float), state.x0_noise[0].astype(float), parameters.field_noise
        )
        fitted = FittedGuide.of(parameters)
        chain.point = self._point(
            fitted, ChainPosition(noise, self._density.coordinates.free(parameters.values))
        )
        metric = Metric.first(self._variances(fitted, chain.point), bool(self._window_ends))
        chain.group = Group((chain.number,), fitted, metric)

    def _point(self, fitted: FittedGuide, position: ChainPosition) -> EvaluatedPosition:
        """If the path blows up under this guide, it starts again without noise where the guide was fitted."""
        (point,) = self._density.at(fitted.weight, [position])
        if point is None:
            noise = position.noise
            no_noise = PathNoise(np.zeros(noise.steps.shape), np.zeros(noise.x0.shape), fitted.field_noise)
            free = self._density.coordinates.free(fitted.values)
            (point,) = self._density.at(fitted.weight, [ChainPosition(no_noise, free)])
        if point is None:
            raise BlowUp(NO_START)
        return point

    def _variances(self, fitted: FittedGuide, point: EvaluatedPosition) -> np.ndarray:
        """The variance of each parameter given all else, from the curvature. It is at most its prior's."""
        widths = self._density.coordinates.widths
        inwards = np.where(point.position.free < self._density.coordinates.middles, 1, -1)
        curvatures = self._density.coordinates.prior_widths**-2.0
        for j, nudge in enumerate(np.diag(_CURVATURE_NUDGE * widths * inwards)):
            (near,) = self._density.at(
                fitted.weight, [replace(point.position, free=point.position.free + nudge)]
            )
            if near is not None:
                curvature = abs((near.gradient.free[j] - point.gradient.free[j]) / nudge[j])
                curvatures[j] = np.fmax(curvatures[j], curvature)
        return 1 / curvatures

    def step(self, iteration: int) -> None:
        if iteration in self._window_ends:
            self._end_window(iteration)
        adapting = iteration < self.settings.burn_in
        if iteration <= self.settings.burn_in or not len(self._step_sizes):
            own = [chain.step_size.used(adapting) for chain in self.chains]
            self._step_sizes = np.array(self._of_all_chains(own))
        generator = self.target.problem.stream.child("length", iteration).generator()
        stretch = generator.uniform(*_STRETCHES)
        shrink = generator.uniform(*_SHRINKS)
        for group, chains in self._by_group().items():
            sizes = shrink * self._step_sizes
            steps = group.metric.steps(float(np.median(sizes[list(group.numbers)])), stretch)
            trajectories = [self._trajectory(chain, iteration, sizes[chain.number]) for chain in chains]
            integrate(trajectories, steps, partial(self._density.at, group.fitted.weight))
            for chain, trajectory in zip(chains, trajectories, strict=True):
                self._conclude(chain, trajectory, steps, iteration)
        self.target.problem.ranks.collect_garbage()

    def _trajectory(self, chain: HamiltonianChain, iteration: int, step_size: float) -> Trajectory:
        problem = self.target.problem
        stream = chain.stream.child(iteration)
        velocity = PathNoise(
            problem.stepper.source.draw(stream, ONE_LABEL, self._steps)[0].astype(float),
            problem.start.noise(stream, ONE_LABEL)[0].astype(float),
            self.target.fields.draw(stream),
        )
        root = chain.group.metric.root
        momentum = stream.generator().standard_normal(len(root))
        return Trajectory(
            self._noise_law, self._density.coordinates, chain.point, velocity, momentum, root, step_size
        )

    def _conclude(self, chain: HamiltonianChain, trajectory: Trajectory, steps: int, iteration: int) -> None:
        """Accept or reject a trajectory that was to have so many steps, learn from it, and record it."""
        chance = trajectory.chances[-1]
        accepted = chain.stream.child(iteration, "accept").generator().random() < chance
        if accepted:
            chain.point = trajectory.point
        if iteration < self.settings.burn_in:
            chain.step_size.adapt(sum(trajectory.chances) / steps)
            chain.jumps.add(trajectory.step_size, steps, trajectory.chances, trajectory.jumps)
        if self._in_likelihood.any():
            self._move_likelihood(chain, iteration)
        error = trajectory.energy_error if accepted else 0.0
        chain.trace.add(
            self._density.coordinates.values(chain.point.position.free),
            chain.point.log_weight,
            chain.point.states,
            chain.point.fields,
            diverging=trajectory.diverged,
            energy=trajectory.first_energy + error,
            energy_error=error,
            acceptance_rate=chance,
            step_size=trajectory.step_size,
            n_steps=len(trajectory.chances),
        )

    def _move_likelihood(self, chain: HamiltonianChain, iteration: int) -> None:
        group = chain.group
        generator = chain.stream.child(iteration, "likelihood").generator()
        position = step_in_likelihood(
            self._density, group, chain.point.position, self._in_likelihood, generator
        )
        if position is not None:
            chain.point = self._density.at(group.fitted.weight, [position])[0] or chain.point

    def _end_window(self, iteration: int) -> None:
        if not self.target.priors.names and not self.target.fields:
            return
        histories = self._of_all_chains(
            [chain.trace.history[iteration // 2 : iteration] for chain in self.chains]
        )
        frees = self._density.coordinates.free(np.array(histories))
        latest = frees[:, frees.shape[1] // 2 :]
        jumps = self._of_all_chains([chain.jumps for chain in self.chains])
        old = self._of_all_chains([chain.group.metric for chain in self.chains])
        metrics = {
            numbers: old[numbers[0]].adapted(
                frees[list(numbers)], [jumps[number] for number in numbers], ~self._in_likelihood
            )
            for numbers in overlapping(latest)
        }
        for chain in self.chains:
            chain.step_size.restart()
            chain.jumps = Jumps(frees.shape[2])
        self._regroup(metrics, latest, iteration)

    def _regroup(self, metrics: dict[Numbers, Metric], frees: np.ndarray, iteration: int) -> None:
        """Each of these groups fits a guide in the middle of its draws (chain, iteration, parameter), with
        the fields at the mean of its chains. If that fails, the chains stay as they were."""
        field_noises = np.array(
            self._of_all_chains([chain.point.position.noise.fields for chain in self.chains])
        )
        old_numbers = self._of_all_chains([chain.group.numbers for chain in self.chains])
        stream = self.target.problem.stream.child("pilot", iteration)
        for numbers, metric in metrics.items():
            chains = [chain for chain in self.chains if chain.number in numbers]
            if not chains:
                continue
            is_unchanged = all(old_numbers[number] == numbers for number in numbers)
            guide = chains[0].group.fitted.guide if is_unchanged else self.settings.guide
            values = self._density.coordinates.values(np.median(np.concatenate(frees[list(numbers)]), axis=0))
            field_noise = field_noises[list(numbers)].mean(axis=0)
            try:
                parameters = self.target.with_fitted_guide(values, guide, stream, field_noise)
            except np.linalg.LinAlgError:
                continue
            group = Group(numbers, FittedGuide.of(parameters), metric)
            for chain in chains:
                self._transfer(chain, group)

    def _transfer(self, chain: HamiltonianChain, group: Group) -> None:
        """The chain keeps its path, which other noise drives under the new guide."""
        position = chain.point.position
        inputs = PathInputs(position.noise, self._density.model(position.free, position.noise.fields))
        noise = chain.group.fitted.weight.translated(inputs, group.fitted.weight)
        chain.group = group
        chain.point = self._point(group.fitted, ChainPosition(noise, position.free))

    def restore(self, parts: dict[int, Arrays]) -> None:
        """`parts` has each chain's arrays, by its number. They are removed as they are used."""
        groups: dict[Numbers, Group] = {}
        for chain in self.chains:
            arrays = parts.pop(chain.number)
            numbers = Group.numbers_in(arrays)
            if numbers not in groups:
                groups[numbers] = Group.from_arrays(arrays, self.target, self.settings.guide)
            chain.group = groups[numbers]
            own = section("hamiltonian", arrays)
            chain.restore(arrays)
            noise = PathNoise(own["noise"], own["x0_noise"], own["field_noise"])
            chain.point = self._point(chain.group.fitted, ChainPosition(noise, own["free"]))
