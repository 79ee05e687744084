"""The log evidence and the particle smoother, from one sweep of `smc.py`."""

from typing import Any

import numpy as np

from ..data.observations import Observations
from ..equation.spde import SPDE
from ..guides.base import Guide
from ..guides.linearised import Pilot, propose
from ..guides.proposal import GUIDE_MEMORY
from ..runs import memory_estimates, weights
from ..runs.moments import Moments
from ..runs.problem import Problem
from ..runs.results import SmootherResult
from ..runtime import checks
from ..runtime.random import Stream
from .smc import Sweep

_STEPS_BETWEEN_CHECKS = 10


def _sweep(problem: Problem, particles: int, guide: Guide | None, memory: float, paths: bool) -> Sweep:
    problem.record(particles=checks.count("particles", particles))
    intervals = [piece for interval in problem.intervals for piece in interval.pieces(_STEPS_BETWEEN_CHECKS)]
    members, guide = problem.ranks.members, problem.guide(guide, memory)
    memory_estimates.check_sweep(
        problem.ranks, problem.stepper, guide, intervals, memory, particles=particles, paths=paths
    )
    pilot = Pilot.shared(problem.start, problem.stream.child("pilot"), members)
    proposal = propose(guide, problem.stepper, problem.start, intervals, pilot, memory)
    return Sweep(problem, proposal, problem.stream, particles, members)


def log_evidence(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    particles: int = 100,
    seed: int | None = None,
    ensemble: Any = None,
    guide: Guide | None = None,
    t0: float = 0.0,
    guide_memory: float = GUIDE_MEMORY,
) -> float:
    """`log p(y)`, constants included, for comparing models. Its exponential is unbiased; repeat it with other
    seeds to see its error. The arguments are those of `particle_filter` and `smooth`."""
    problem = Problem("particle smoother", model, data, x0, dt=dt, t0=t0, seed=seed, ensemble=ensemble)
    return _sweep(problem, particles, guide, guide_memory, paths=False).log_evidence


def particle_smoother(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    particles: int = 100,
    moves: int = 10,
    seed: int | None = None,
    ensemble: Any = None,
    guide: Guide | None = None,
    t0: float = 0.0,
    extra_times: Any = None,
    guide_memory: float = GUIDE_MEMORY,
) -> SmootherResult:
    """The SMC of `log_evidence`, followed by `moves` pCN steps on each whole path, which restore the variety
    that resampling took from early times. For fixed parameters; the arguments are those of `smooth`."""
    problem = Problem(
        "particle smoother",
        model,
        data,
        x0,
        dt=dt,
        t0=t0,
        seed=seed,
        ensemble=ensemble,
        extra_times=extra_times,
    )
    problem.record(moves=checks.count("moves", moves, 0))
    sweep = _sweep(problem, particles, guide, guide_memory, paths=True)
    cloud, stream = sweep.cloud, problem.stream.child("move")
    count, size = len(problem.times) + len(problem.extra_times), problem.space.size
    noise_bytes = 4 * sweep.proposal.offsets[-1] * sweep.source.size
    groups = [
        cloud.labels[rows] for rows in cloud.chunks(noise_bytes + 8 * (count + len(sweep.lineage)) * size)
    ]
    fresh = cloud.gather(np.concatenate([_fresh_log_weights(sweep, stream, labels) for labels in groups]))
    spread = float(fresh[np.isfinite(fresh)].std())
    beta, moments, accepted = min(1.0, 2 / max(spread, 1)), Moments((count, size)), 0
    for labels in groups:
        states, taken = _moved(sweep, [stream.child(k) for k in range(moves)], labels, beta)
        moments.add(states, weights.normalised(sweep.log_weights)[labels])
        accepted += taken
    observed, extra = problem.estimates(*moments.pooled(cloud.comm))
    return SmootherResult(
        observed.times, observed.mean, observed.variance, sweep.log_evidence, spread,
        len(set(sweep.lineage[0])), cloud.comm.allreduce(accepted) / max(moves * particles, 1), extra,
        problem.settings, _ensemble=problem.ranks.ensemble,
    )  # fmt: skip


def _fresh_log_weights(sweep: Sweep, stream: Stream, labels: np.ndarray) -> np.ndarray:
    base_states, initial = sweep.start.base_states(stream, labels), sweep.start.noise(stream, labels)
    noise = sweep.source.draw(stream, labels, range(sweep.proposal.offsets[-1]))
    return sweep.proposal.run(base_states.T, initial, noise).log_weights.sum(axis=0)


def _moved(sweep: Sweep, moves: list[Stream], labels: np.ndarray, beta: float) -> tuple[np.ndarray, int]:
    """These particles' states after a pCN step with each stream, and how many steps were accepted."""
    observed = [j for j, interval in enumerate(sweep.proposal.intervals) if interval.datum is not None]
    base_states, initial, noise = sweep.noise(labels)

    def run(initial: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        trace = sweep.proposal.run(base_states.T, initial, noise, record="marks")
        return trace.states(observed), trace.log_weights.sum(axis=0)

    (states, logs), accepted = run(initial, noise), 0
    for move in moves:
        new_initial = sweep.start.noise(move, labels, initial, beta)
        new_noise = sweep.source.draw(move, labels, range(noise.shape[1]), noise, beta)
        new_states, new_logs = run(new_initial, new_noise)
        take = new_logs > logs - move.generator().standard_exponential(sweep.cloud.size)[labels]
        initial[take], noise[take], logs[take] = new_initial[take], new_noise[take], new_logs[take]
        states[..., take], accepted = new_states[..., take], accepted + int(take.sum())
    return states, accepted
