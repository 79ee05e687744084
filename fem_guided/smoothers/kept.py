"""The draws that a posterior keeps of its chains: paths for its quantiles, and last states for a forecast."""

import math
from collections.abc import Mapping

import numpy as np

from ..runs import samples
from ..runs.problem import Keep, Problem
from ..runs.samples import FieldDraws, LastState, Sample
from .target import Target
from .trace import Trace

_MOST_PATHS = 1000  # for keep="auto"
_MOST_LAST_STATES = 400  # a forecast builds the operators again for each
_SHARE_OF_LAST_STATES = 0.25  # of the budget, and beside it


def plan_draws(target: Target, keep: Keep, chains: int, draws: int) -> tuple[int, int]:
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
    """Of draws (chain, draw): their places in a flattened array of the parameters."""
    draws = problem.settings["iterations"] - problem.settings["burn_in"]
    return np.array([chain * draws + draw for chain, draw in numbers], dtype=int)


def kept_paths(problem: Problem, traces: Mapping[int, Trace]) -> list[Sample | None]:
    """At the observation times and then at the extra times. `traces` are this member's, by chain."""
    times, size = problem.estimates_shape
    paths = {(c, j): path for c, trace in traces.items() for j, path in trace.kept_paths.draws().items()}
    if not problem.ranks.members.allreduce(len(paths)):
        return [None] * times
    states = np.stack(list(paths.values()), axis=1) if paths else np.empty((times, 0, size))
    labels = _labels(problem, list(paths))
    weights = np.ones(len(labels))
    return [Sample(own, weights, labels) for own in states]


def last_state(target: Target, traces: Mapping[int, Trace]) -> LastState | None:
    """None for finished chains from a checkpoint that holds no draws."""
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
