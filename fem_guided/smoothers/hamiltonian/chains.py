"""A member's chains under Hamiltonian moves.

All the chains of a run share one guide, which is fitted in the middle of their parameters, and one metric.
So the draws do not depend on how the chains are dealt to the members.
"""

import math
from collections.abc import Iterator
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np

from ...gradients.weight import Inputs, Noise, PathWeight
from ...guides.fit import Fit
from ...guides.proposal import Proposal
from ...runtime.random import Stream
from ...runtime.store import Arrays, prefixed, section
from ..chain import Chain
from ..settings import ChainSettings
from ..target import ONE_LABEL, State, Target
from ..trace import Trace
from .density import Density, Point, Position
from .trajectory import Gaussian, Trajectory, integrate
from .tuning import Jumps, Shared, StepSize, window_ends

STATISTICS = ("diverging", "energy", "energy_error", "acceptance_rate", "step_size", "n_steps")
_LONGEST_APPROACH = 200  # iterations of pCN
_CURVATURE_NUDGE = 1e-3  # of a prior's width


class HamiltonianChain:
    point: Point

    def __init__(self, target: Target, settings: ChainSettings, number: int) -> None:
        self.number = number
        self.stream = target.problem.stream.child(number)
        self.trace = Trace(target, settings, STATISTICS)
        self.step_size = StepSize()
        self.jumps = Jumps(len(target.priors.names))
        self._noises = ["path"] if target.problem.start.source is None else ["path", "x0"]
        self._noises += target.fields.names
        self._names = [*self._noises, *target.priors.names]

    def acceptance(self) -> dict[str, float]:
        """Everything moves together."""
        chances = self.trace.statistics["acceptance_rate"][self.trace.settings.burn_in :]
        return dict.fromkeys(self._names, float(chances.mean()))

    def betas(self) -> dict[str, float]:
        """The pCN step size that turns the noise as far as one step does."""
        return dict.fromkeys(self._noises, math.sin(self.step_size.averaged))


class HamiltonianChains:
    """`numbers` are those of this member's chains. Every member calls each method, whether it has any or
    not."""

    def __init__(self, target: Target, settings: ChainSettings, numbers: range) -> None:
        problem = target.problem
        self.target = target
        self.settings = settings
        self.chains = [HamiltonianChain(target, settings, number) for number in numbers]
        self._members = problem.ranks.members
        self._density = Density(target)
        x0_scheme = problem.start.scheme
        x0_is_white = x0_scheme is None or x0_scheme.root.colour is None
        steps_are_white = problem.stepper.schemes.root.colour is None
        self._gaussian = Gaussian(problem.space, steps_are_white, x0_is_white, target.fields)
        self._steps = range(sum(interval.steps for interval in problem.intervals))
        self._window_ends = window_ends(settings.burn_in)
        self._shared = Shared(np.zeros((0, 0)))

    def _everyones(self, own: list[Any]) -> list[Any]:
        """From an entry for each of this member's chains, one for each of all the chains."""
        numbered = [(chain.number, entry) for chain, entry in zip(self.chains, own, strict=True)]
        pairs = [pair for share in self._members.allgather(numbered) for pair in share]
        return [entry for _, entry in sorted(pairs, key=lambda pair: pair[0])]

    def _use(self, proposal: Proposal, fitted_at: np.ndarray, field_noise: np.ndarray) -> None:
        self._guide = proposal.guide
        self._fitted_at = fitted_at
        self._guide_field_noise = field_noise
        self._weight = PathWeight(proposal)

    def begin(self, starts: np.ndarray) -> None:
        """The guide is fitted where the middle chain has its parameters."""
        coordinates = self._density.coordinates
        positions = []
        own_guides = []
        for chain in self.chains:
            state = self._approach(chain, starts[chain.number])
            noise = Noise(
                state.noise[0].astype(float), state.x0_noise[0].astype(float), state.parameters.field_noise
            )
            positions.append(Position(noise, coordinates.free(state.parameters.values)))
            own_guides.append(PathWeight(state.parameters.proposal))
            del state
        frees = np.array(self._everyones([position.free for position in positions]))
        distances = np.linalg.norm((frees[:, None] - frees) / coordinates.widths, axis=2).sum(axis=1)
        middle = int(np.argmax(distances <= distances.min() * (1 + 1e-9)))
        values = coordinates.values(frees[middle])
        stream = self.target.problem.stream.child(middle, "pilot", 0)
        field_noise = self._everyones([position.noise.fields for position in positions])[middle]
        proposal = self.target.with_fitted_guide(values, self.settings.guide, stream, field_noise).proposal
        self._use(proposal, values, field_noise)
        self._move_to([self._translated(*pair) for pair in zip(positions, own_guides, strict=True)])
        del proposal, own_guides
        variances = np.median(
            self._everyones([self._variances(chain.point) for chain in self.chains]), axis=0
        )
        self._shared = Shared(np.diag(np.sqrt(variances)))

    def _approach(self, chain: HamiltonianChain, values: np.ndarray) -> State:
        """No one guide serves parameters that are far apart. So each chain first makes pCN moves, under a
        guide of its own that follows it."""
        length = min(self.settings.burn_in, _LONGEST_APPROACH) if len(values) else 0
        scout = Chain(self.target, replace(self.settings, iterations=length, burn_in=length, thin=None), 0)
        scout.stream = chain.stream.child("approach")
        scout.begin(values)
        for _ in range(length):
            scout.step()
        return scout.state

    def _move_to(self, positions: list[Position]) -> None:
        """A path that blows up under the shared guide starts again from no noise, where that was fitted."""
        for chain, position, point in zip(
            self.chains, positions, self._density.at(self._weight, positions), strict=True
        ):
            if point is None:
                silence = Noise(
                    np.zeros(position.noise.steps.shape),
                    np.zeros(position.noise.x0.shape),
                    self._guide_field_noise,
                )
                (point,) = self._density.at(
                    self._weight, [Position(silence, self._density.coordinates.free(self._fitted_at))]
                )
            if point is None:
                raise FloatingPointError(
                    "every starting path blew up, or met a likelihood of zero or NaN. F is explicit: try a "
                    "smaller dt"
                )
            chain.point = point

    def _variances(self, point: Point) -> np.ndarray:
        """Of each parameter given all else, from the curvature, and no wider than its prior."""
        widths = self._density.coordinates.widths
        curvatures = widths**-2.0
        for j, nudge in enumerate(np.diag(_CURVATURE_NUDGE * widths)):
            (near,) = self._density.at(
                self._weight, [replace(point.position, free=point.position.free + nudge)]
            )
            if near is not None:
                curvature = abs(near.gradient.free[j] - point.gradient.free[j]) / nudge[j]
                curvatures[j] = np.fmax(curvatures[j], curvature)
        return 1 / curvatures

    def step(self, iteration: int) -> None:
        if iteration in self._window_ends:
            self._end_window(iteration)
        adapting = iteration < self.settings.burn_in
        if iteration <= self.settings.burn_in:
            sizes = [
                chain.step_size.present if adapting else chain.step_size.averaged for chain in self.chains
            ]
            self._typical_step = float(np.median(self._everyones(sizes)))
        uniform = self.target.problem.stream.child("length", iteration).generator().random()
        steps = self._shared.steps(self._typical_step, uniform)
        trajectories = [
            self._trajectory(chain, chain.stream.child(iteration), adapting) for chain in self.chains
        ]
        integrate(trajectories, steps, partial(self._density.at, self._weight))
        for chain, trajectory in zip(self.chains, trajectories, strict=True):
            chance = trajectory.chances[-1]
            accepted = chain.stream.child(iteration, "accept").generator().random() < chance
            if accepted:
                chain.point = trajectory.point
            if adapting:
                chain.step_size.adapt(float(np.mean(trajectory.chances)) * len(trajectory.chances) / steps)
                chain.jumps.add(trajectory.step_size, steps, trajectory.chances, trajectory.jumps)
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
        self.target.problem.ranks.collect_garbage()

    def _trajectory(self, chain: HamiltonianChain, stream: Stream, adapting: bool) -> Trajectory:
        problem = self.target.problem
        velocity = Noise(
            problem.stepper.source.draw(stream, ONE_LABEL, self._steps)[0].astype(float),
            problem.start.noise(stream, ONE_LABEL)[0].astype(float),
            self.target.fields.draw(stream),
        )
        generator = stream.generator()
        momentum = generator.standard_normal(len(self._shared.root))
        step_size = chain.step_size.present if adapting else chain.step_size.averaged
        step_size *= generator.uniform(0.85, 1.15)  # so that no path of a fixed length closes on itself
        return Trajectory(self._gaussian, chain.point, velocity, momentum, self._shared.root, step_size)

    def _end_window(self, iteration: int) -> None:
        coordinates = self._density.coordinates
        if not len(coordinates.widths):
            if self.target.fields:
                for chain in self.chains:
                    chain.step_size.restart()
                self._refit_guide(self._fitted_at, iteration)
            return
        recent = slice(iteration // 4, iteration)  # one window has too few draws for a covariance
        values = np.array(self._everyones([chain.trace.history[recent] for chain in self.chains]))
        sums = np.sum(self._everyones([chain.jumps.sums for chain in self.chains]), axis=0)
        counts = np.sum(self._everyones([chain.jumps.counts for chain in self.chains]), axis=0)
        self._shared.adapt(coordinates.free(values), sums, counts)
        for chain in self.chains:
            chain.step_size.restart()
            chain.jumps = Jumps(len(coordinates.widths))
        self._refit_guide(np.median(values, axis=(0, 1)), iteration)

    def _refit_guide(self, values: np.ndarray, iteration: int) -> None:
        """With the fields at the mean of the chains. These keep their paths."""
        old = self._weight
        stream = self.target.problem.stream.child("pilot", iteration)
        field_noise = np.mean(
            self._everyones([chain.point.position.noise.fields for chain in self.chains]), axis=0
        )
        try:
            self._use(
                self.target.with_fitted_guide(values, self._guide, stream, field_noise).proposal,
                values,
                field_noise,
            )
        except np.linalg.LinAlgError:
            return
        self._move_to([self._translated(chain.point.position, old) for chain in self.chains])

    def _translated(self, position: Position, old: PathWeight) -> Position:
        """The same path, under the present guide."""
        inputs = Inputs(position.noise, self._density.model(position.free, position.noise.fields))
        return Position(old.translated(inputs, self._weight), position.free)

    def parts(self) -> Iterator[tuple[str, Arrays]]:
        """For a checkpoint, by name."""
        for chain in self.chains:
            position = chain.point.position
            own = {
                "noise": position.noise.steps,
                "x0_noise": position.noise.x0,
                "field_noise": position.noise.fields,
                "free": position.free,
                "step_size": np.array(astuple(chain.step_size)),
                "jump_sums": chain.jumps.sums,
                "jump_counts": chain.jumps.counts,
            }
            yield f"chain-{chain.number}", prefixed("hamiltonian", own) | chain.trace.arrays()
        if self._members.rank == 0:
            own = self._shared.arrays() | {
                "fitted_at": self._fitted_at,
                "field_noise": self._guide_field_noise,
            }
            yield "shared", prefixed("hamiltonian", own) | prefixed("fit", self._guide.pilot_fit.arrays())

    def part_names(self) -> list[str]:
        """Those that `restore` needs."""
        return ["shared", *(f"chain-{chain.number}" for chain in self.chains)]

    def restore(self, parts: dict[str, Arrays]) -> None:
        shared = section("hamiltonian", parts["shared"])
        self._shared = Shared(shared["root"], shared["duration"].item())
        fitted_at = shared["fitted_at"]
        field_noise = shared["field_noise"]
        stepper, _ = self.target.operators(fitted_at, field_noise=field_noise)
        guide = self.settings.guide.with_pilot_fit(Fit.from_arrays(section("fit", parts["shared"])), stepper)
        self._use(
            self.target.with_guide(fitted_at, guide, fitted_at, field_noise, field_noise).proposal,
            fitted_at,
            field_noise,
        )
        positions = []
        for chain in self.chains:
            arrays = parts[f"chain-{chain.number}"]
            own = section("hamiltonian", arrays)
            chain.trace.restore(arrays)
            chain.step_size = StepSize(*own["step_size"].tolist())
            chain.jumps.sums = own["jump_sums"]
            chain.jumps.counts = own["jump_counts"]
            positions.append(Position(Noise(own["noise"], own["x0_noise"], own["field_noise"]), own["free"]))
        self._move_to(positions)
        self._typical_step = float(
            np.median(self._everyones([chain.step_size.averaged for chain in self.chains]))
        )
