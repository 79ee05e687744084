"""What is kept of the states that chains visit.

Beside moments, a posterior keeps some draws: paths for its quantiles, and last states for a forecast.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI

from ..runs import samples
from ..runs.moments import Moments
from ..runs.problem import Keep, Problem
from ..runs.samples import FieldDraws, LastState, Reservoir, Sample
from ..runtime.parallel import total
from ..runtime.state import Stateful
from ..runtime.store import Arrays
from .settings import ChainSettings
from .target import TargetDensity

_MOST_PATHS = 1000  # for keep="auto"
_MOST_LAST_STATES = 400  # a forecast builds the operators again for each
_SHARE_OF_LAST_STATES = 0.25  # of the budget, and beside it
_ROUNDING = 1e-20  # of a variance, against the largest


class Trace(Stateful):
    """The record of one chain.

    `history`, `log_weights`, `field_summaries` and `statistics` have a row for each iteration. The last are
    further numbers, by their names in ArviZ. The moments and the draws are of the iterations after burn-in.
    """

    stored = {
        "chain.paths": "paths",
        "moments": "moments",
        "field.*": "field_moments",
        "kept": "kept_paths",
        "last": "last_states",
    }

    def __init__(
        self, target: TargetDensity, settings: ChainSettings, statistics: tuple[str, ...] = ()
    ) -> None:
        self.settings = settings
        self.length = 0
        self.history = np.zeros((settings.iterations, len(target.priors.names)))
        self.log_weights = np.zeros(settings.iterations)
        self.statistics = {name: np.zeros(settings.iterations) for name in statistics}
        self.moments = target.problem.moments()
        self._fields = target.fields
        self.field_summaries = [
            np.zeros((settings.iterations, len(own.summaries.names))) for own in target.fields
        ]
        self.field_moments = [Moments(field.space, 1) for field in target.fields]
        self.paths: list[np.ndarray] = []
        self.kept_paths = Reservoir(settings.kept_paths)
        self.last_states = Reservoir(settings.kept_last_states)  # each followed by the fields' coefficients
        self._last_time = len(target.problem.times) - 1

    @property
    def is_burnt_in(self) -> bool:
        return self.length >= self.settings.burn_in

    def add(
        self,
        values: np.ndarray,
        log_weight: float,
        states: np.ndarray | None,
        fields: Sequence[np.ndarray],
        **statistics: float,
    ) -> None:
        """`states` (time, row) are needed once it `is_burnt_in`."""
        self.history[self.length] = values
        self.log_weights[self.length] = log_weight
        for name, value in statistics.items():
            self.statistics[name][self.length] = value
        for j, (field, coefficients) in enumerate(zip(self._fields, fields, strict=True)):
            self.field_summaries[j][self.length] = field.summaries(coefficients)
            if self.is_burnt_in:
                self.field_moments[j].add(coefficients[None, :, None], np.ones(1))
        if self.is_burnt_in:
            assert states is not None
            self.moments.add(states[..., None], np.ones(1))
            if self.settings.thin and (self.length - self.settings.burn_in) % self.settings.thin == 0:
                self.paths.append(states.copy())
            self._keep(self.length - self.settings.burn_in, states, fields)
        self.length += 1

    def _keep(self, number: int, states: np.ndarray, fields: Sequence[np.ndarray]) -> None:
        self.kept_paths.add(number, states)
        if self.last_states.wants(number):
            self.last_states.add(number, np.concatenate([states[self._last_time], *fields]))

    def _by_iteration(self) -> Arrays:
        """The arrays of which a checkpoint holds only the rows that are filled, by their keys."""
        return {
            "chain.history": self.history,
            "chain.log_weights": self.log_weights,
            **{f"field.{j}.summaries": rows for j, rows in enumerate(self.field_summaries)},
            **{f"statistics.{name}": rows for name, rows in self.statistics.items()},
        }

    def arrays(self) -> Arrays:
        return super().arrays() | {key: rows[: self.length] for key, rows in self._by_iteration().items()}

    def restore(self, arrays: Arrays) -> None:
        super().restore(arrays)
        self.length = len(arrays["chain.history"])
        for key, rows in self._by_iteration().items():
            rows[: self.length] = arrays[key]


def largest_rhat(traces: Sequence[Trace], variance: np.ndarray, members: MPI.Comm, mesh: MPI.Comm) -> float:
    """The largest R̂ of the state over the times, from this member's traces and all the chains' variance.

    It comes from the share of the variance that lies between the chains, averaged over the nodes that vary.
    """
    squares = sum((trace.moments.squares for trace in traces), np.zeros(variance.shape))
    within = total(members, squares) / members.allreduce(sum(trace.moments.weight for trace in traces))
    varies = variance > _ROUNDING * mesh.allreduce(variance.max(initial=0), op=MPI.MAX)
    between = np.where(varies, 1 - within / np.where(varies, variance, 1), 0)
    sums, counts = total(mesh, np.array([between.sum(axis=1), varies.sum(axis=1)]))
    largest_share = np.max(sums / np.maximum(counts, 1))
    return float(max(1 - largest_share, _ROUNDING) ** -0.5)


def plan_draws(target: TargetDensity, keep: Keep, chains: int, draws: int) -> tuple[int, int]:
    """How many paths and last states each chain may keep. Neither depends on its number of `draws`, so a
    chain that is lengthened keeps what a long one would."""
    problem = target.problem
    problem.plan_draws(keep, problem.estimates_shape[0], _MOST_PATHS, is_limit=False)
    paths = math.ceil(problem.kept / chains)
    own_chains = math.ceil(chains / problem.ranks.members.size)
    # They are held twice while the result or a checkpoint is made.
    problem.kept_bytes = 16 * math.prod(problem.estimates_shape) * own_chains * min(paths, draws)
    dofs = problem.space.V.dim() + sum(field.space.V.dim() for field in target.fields)
    affordable = int(_SHARE_OF_LAST_STATES * samples.BUDGET / (8 * dofs))
    last_states = max(
        min(affordable, _MOST_LAST_STATES), samples.FEWEST, 0 if keep == "auto" else problem.kept
    )
    return paths, math.ceil(last_states / chains)


def _labels(problem: Problem, numbers: list[tuple[int, int]]) -> np.ndarray:
    """The places of draws, given as (chain, draw), in a flattened array of the parameters."""
    draws = problem.settings["iterations"] - problem.settings["burn_in"]
    return np.array([chain * draws + draw for chain, draw in numbers], dtype=int)


def kept_paths(problem: Problem, traces: Mapping[int, Trace]) -> list[Sample | None]:
    """The draws at the observation times and then at the extra times, from this member's traces by chain."""
    times, size = problem.estimates_shape
    paths = {(c, j): path for c, trace in traces.items() for j, path in trace.kept_paths.draws().items()}
    if not problem.ranks.members.allreduce(len(paths)):
        return [None] * times
    states = np.stack(list(paths.values()), axis=1) if paths else np.empty((times, 0, size))
    labels = _labels(problem, list(paths))
    weights = np.ones(len(labels))
    return [Sample(own, weights, labels) for own in states]


def last_state(target: TargetDensity, traces: Mapping[int, Trace]) -> LastState | None:
    """The draws that a forecast starts from, or None if they would come from a checkpoint that has none."""
    problem = target.problem
    draws = {(c, j): draw for c, trace in traces.items() for j, draw in trace.last_states.draws().items()}
    if not problem.ranks.members.allreduce(len(draws)):
        return None
    sizes = [problem.space.size, *(field.space.size for field in target.fields)]
    joint = np.array(list(draws.values())).reshape(len(draws), sum(sizes))
    states, *fields = np.split(joint, np.cumsum(sizes[:-1], dtype=int), axis=1)
    burn_in = problem.settings["burn_in"]
    scalars = {
        name: np.array([traces[chain].history[burn_in + draw, k] for chain, draw in draws])
        for k, name in enumerate(target.priors.names)
    }
    return LastState(
        Sample(states, np.ones(len(draws)), _labels(problem, list(draws))),
        scalars,
        {
            own.name: FieldDraws(own.space.V, values)
            for own, values in zip(target.fields, fields, strict=True)
        },
    )
