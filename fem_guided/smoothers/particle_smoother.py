"""The log evidence and the particle smoother, from one pass of `smc.py`."""

from typing import Any

import numpy as np

from ..data.observations import Observations
from ..equation.spde import SPDE
from ..guides import pcn
from ..guides.base import Guide
from ..guides.pilot import Pilot
from ..guides.proposal import GUIDE_MEMORY
from ..runs import memory_estimates
from ..runs.blow_ups import explaining_blow_ups
from ..runs.problem import Keep, Problem
from ..runs.results import SmootherResult
from ..runs.samples import LastState, PrioritySampler, Sample
from ..runtime import checks
from ..runtime.random import Stream
from .exact_evidence import exact_log_evidence, is_linear_gaussian, most_columns
from .smc import PathSmc, evidence_trouble, paths_trouble, pieces_of


def _run_smc(problem: Problem, particles: int, guide: Guide | None, memory: float, paths: bool) -> PathSmc:
    problem.record(particles=checks.count("particles", particles))
    pieces = pieces_of(problem.intervals)
    guide = problem.guide(guide, memory)
    memory_estimates.check_smc(problem, guide, pieces, memory, particles=particles, paths=paths)
    pilot = Pilot.shared(problem.start, problem.stream.child("pilot"), problem.ranks.members)
    proposal = guide.make_proposal(problem.stepper, problem.start, pieces, pilot, memory)
    with explaining_blow_ups(problem, problem.data):
        smc = PathSmc(problem, proposal, problem.stream, particles, problem.ranks.members)
    problem.ranks.raise_failure()
    return smc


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
    """`log p(y)`, constants included, for comparing models; by SMC under a guide that sees all the data.

    Its exponential is unbiased for the stepped model. Repeat it with other seeds to see its error.
    For a linear model with Gaussian data it is exact and takes no particles, unless a guide is given or the
    factors outgrow `guide_memory`.

    Parameters
    ----------
    model, data, x0, dt, particles, seed, ensemble, guide, t0, guide_memory
        As for `particle_filter`.

    Returns
    -------
    float

    Warns
    -----
    InferenceWarning
        If the weights have collapsed. The value may then be far too low, even if other seeds agree with it.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([1.0, 2.0], [[0.1, 0.1], [0.3, 0.3]], L, covariance=0.001)
    >>> exact = fg.kalman_filter(model, data, 0.0, dt=0.25).log_evidence
    >>> abs(fg.log_evidence(model, data, 0.0, dt=0.25, seed=1) - exact) < 1e-6
    True
    """
    problem = Problem("particle smoother", model, data, x0, dt=dt, t0=t0, seed=seed, ensemble=ensemble)
    checks.count("particles", particles)
    if guide is None and is_linear_gaussian(problem.stepper, problem.start, problem.intervals):
        columns = most_columns(problem.stepper, checks.positive("guide_memory", guide_memory))
        exact = exact_log_evidence(problem.stepper, problem.start, problem.intervals, columns)
        if exact is not None:
            return problem.ranks.world.bcast(exact)
    smc = _run_smc(problem, particles, guide, guide_memory, paths=False)
    trouble = evidence_trouble(smc)
    if trouble:
        problem.ranks.warn(trouble)
    return smc.log_evidence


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
    keep: Keep = "auto",
    guide_memory: float = GUIDE_MEMORY,
) -> SmootherResult:
    """The law of the whole path given all the data, `p(X | y)`, for fixed parameters.

    It is the SMC of `log_evidence`, followed by pCN steps on each whole path, which restore the variety that
    resampling took from early times.

    Parameters
    ----------
    model, data, x0, dt, particles, seed, ensemble, guide, t0, keep, guide_memory
        As for `particle_filter`.
    moves : int
        The pCN steps of each particle.
    extra_times : array_like, optional
        Other times, later ones too, at which `result.extra` gives estimates.

    Returns
    -------
    SmootherResult
        `mean[i]` and `variance[i]` are Functions at `times[i]`. It also has `log_evidence`.

    Warns
    -----
    InferenceWarning
        If the paths are worth only a few independent ones after the moves, or the weights have collapsed.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([1.0, 2.0], [[0.1, 0.1], [0.3, 0.3]], L, covariance=0.001)
    >>> L(fg.particle_smoother(model, data, 0.0, dt=0.25, seed=1).mean[0]).round(1)
    array([0.1, 0.1])
    """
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
    problem.plan_draws(keep, problem.estimates_shape[0], checks.count("particles", particles))
    smc = _run_smc(problem, particles, guide, guide_memory, paths=True)
    stream = problem.stream.child("move")
    members = problem.ranks.members
    times, size = problem.estimates_shape
    path_bytes = 4 * len(smc.proposal.steps) * smc.source.size + 8 * (times + len(smc.lineage)) * size
    labels = smc.particles.labels
    groups = smc.particles.chunks(path_bytes)
    fresh = smc.particles.gather(
        np.concatenate([_fresh_log_weights(smc, stream, labels[rows]) for rows in groups])
    )
    spread = float(fresh[np.isfinite(fresh)].std())
    beta = min(1.0, 2 / max(spread, 1))
    moments = problem.moments()
    accepted = np.zeros(len(labels))
    weights = smc.particles.own_weights
    thinning = PrioritySampler(members, labels, weights, problem.kept, times, size)
    last = Sample(np.empty((len(labels), size)), weights, labels)
    for rows in groups:
        states, accepted[rows] = _moved(smc, [stream.child(k) for k in range(moves)], labels[rows], beta)
        moments.add(states, weights[rows])
        thinning.add(rows, states)
        last.states[rows] = states[len(problem.times) - 1].T
    accepted = smc.particles.gather(accepted)
    trouble = paths_trouble(smc, (1 - beta**2) ** (accepted / 2)) or evidence_trouble(smc)
    if trouble:
        problem.ranks.warn(trouble)
    observed, extra = problem.estimates(*moments.pooled(members), thinning.samples())
    return SmootherResult(
        times=observed.times,
        mean=observed.mean,
        variance=observed.variance,
        log_evidence=smc.log_evidence,
        log_weight_sd=spread,
        ancestors=len(set(smc.lineage[0])),
        acceptance=float(accepted.sum()) / max(moves * particles, 1),
        extra=extra,
        settings=problem.settings,
        _ensemble=problem.ranks.ensemble,
        _kept=observed._kept,
        _last=LastState(last),
    )


def _fresh_log_weights(smc: PathSmc, stream: Stream, labels: np.ndarray) -> np.ndarray:
    """The log weights of whole paths from the guide, with no resampling."""
    base_states = smc.start.base_states(stream, labels)
    noise = smc.source.draw(stream, labels, smc.proposal.steps)
    return smc.proposal.run(base_states.T, smc.start.noise(stream, labels), noise).log_weights.sum(axis=0)


def _moved(
    smc: PathSmc, streams: list[Stream], labels: np.ndarray, beta: float
) -> tuple[np.ndarray, np.ndarray]:
    """These particles' states after a pCN step with each stream, and how many steps each accepted."""
    observed = [j for j, interval in enumerate(smc.proposal.intervals) if interval.datum is not None]
    inputs = smc.inputs(labels)
    proposal = smc.proposal
    base_states = inputs.base_states.T
    paths = proposal.run(base_states, inputs.x0_noise, inputs.noise, record="extra")
    states = paths.states(observed)
    log_weights = paths.log_weights.sum(axis=0)
    del paths
    accepted = np.zeros(len(labels))
    for stream in streams:
        new = pcn.propose(
            proposal, base_states, inputs.x0_noise, inputs.noise, stream, labels, beta, record="extra"
        )
        new_log_weights = new.paths.log_weights.sum(axis=0)
        taken = new_log_weights > log_weights + pcn.log_uniforms(stream, smc.particles.size, labels)
        inputs.x0_noise[taken] = new.x0_noise[taken]
        inputs.noise[taken] = new.noise[taken]
        log_weights[taken] = new_log_weights[taken]
        states[..., taken] = new.paths.states(observed)[..., taken]
        accepted += taken
    return states, accepted
