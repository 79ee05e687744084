"""Smoothing and parameter estimation by MCMC."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py.util import pkl5

from ..data.observations import Observations
from ..equation.spde import SPDE
from ..guides.base import Guide
from ..guides.proposal import GUIDE_MEMORY
from ..learning.priors import Priors
from ..runs import memory_estimates, old_formats
from ..runs.blow_ups import explaining_blow_ups
from ..runs.checkpoints import Checkpoints, Location
from ..runs.identity import identity
from ..runs.moments import Moments
from ..runs.posterior import FieldEstimate, Posterior, troubles
from ..runs.problem import Keep, Problem
from ..runs.results import split_path
from ..runtime import checks
from ..runtime.parallel import together
from ..runtime.store import Arrays, Store
from .chain import Chain, PcnChains
from .hamiltonian.chains import HamiltonianChain, HamiltonianChains
from .hamiltonian.density import obstacle
from .moves.random_walks import checked_proposal
from .settings import ChainSettings, Kernel
from .target import TargetDensity
from .trace import kept_paths, largest_rhat, last_state, plan_draws
from .unused_parameters import warn_of_unused_parameters

_SAMPLERS: dict[str, type[HamiltonianChains | PcnChains]] = {
    "hamiltonian": HamiltonianChains,
    "pcn": PcnChains,
}


def smooth(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    iterations: int = 2000,
    burn_in: int | None = None,
    seed: int | None = None,
    priors: Mapping[str, Any] | None = None,
    start: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    moves: str | None = None,
    proposal: str | Kernel | None = None,
    chains: int | None = None,
    ensemble: Any = None,
    guide: Guide | None = None,
    beta: float | None = None,
    beta0: float | None = None,
    t0: float = 0.0,
    extra_times: Any = None,
    thin: int | None = None,
    keep: Keep = "auto",
    guide_memory: float = GUIDE_MEMORY,
    progress: bool = False,
    checkpoint: Location = None,
    checkpoint_every: float = 600.0,
) -> Posterior:
    """Sample the path, `X₀` and the parameters `θ` given all the data.

    The target is `p(X, θ | y) ∝ prior(θ) p(X | θ) p(y | X)`, for the stepped model.

    Parameters
    ----------
    model, data, dt, seed, guide, t0, guide_memory, progress
        As for `particle_filter`.
    x0 : float, expression, Function or Gaussian
        A `Gaussian` if it is unknown.
    iterations : int
        For each chain, the burn-in included.
    burn_in : int, optional
        By default a third of the iterations. Nothing adapts after it.
    priors : dict, optional
        For the parameters to estimate, by name: a SciPy distribution for a Constant, and a `Gaussian` for a
        Function. Scalar parameters may stand in that Gaussian. The call leaves them all as they are.
    start : dict or list of dict, optional
        Values of the scalar parameters, or those of each chain; by default their present values. A Function
        starts at its prior's mean.
    moves : str, optional
        "hamiltonian" moves everything at once, along the gradient. "pcn" is the paper's Algorithms 3 to 5.
        The default is "hamiltonian" where gradients exist, unless `proposal`, `beta` or `beta0` is given.
    proposal : str or callable, optional
        Under pCN: "single" for the paper's random walks in one parameter at a time; "joint" for one with an
        adapted covariance, the default with a linearised guide; or a function of `(generator, values)` that
        returns new values, and with them `log q(old | new) − log q(new | old)` unless it is symmetric.
    chains : int, optional
        By default one for each ensemble member, or for each entry of `start`.
    ensemble : firedrake.Ensemble, optional
        Its members share the chains.
    beta, beta0 : float, optional
        The pCN step sizes for the path and for `X₀`; by default they adapt.
    extra_times : array_like, optional
        Other times, later ones too, at which `result.extra` gives estimates.
    thin : int, optional
        Keep every so-manyth path after burn-in, as Functions in `paths`.
    keep : int or "auto"
        As for `particle_filter`: so many paths, spread evenly over the chains' draws; "auto" is at most
        1,000. A forecast starts from last states that are kept in any case: `keep` of them or up to 400.
    checkpoint, checkpoint_every
        As for `particle_filter`. With more `iterations`, finished chains go on.

    Returns
    -------
    Posterior
        `mean[i]` and `variance[i]` are Functions at `times[i]`, and `parameters[name]` holds the draws.
        For a Function, `fields[name].mean` and `fields[name].variance` are Functions.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> sigma = fd.Constant(1.0)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, sigma, 2.0), parameters={"sigma": sigma})
    >>> data = fg.Observations([1.0], [[0.1, 0.2]], fg.point_values(V, [0.25, 0.75]), covariance=0.1)
    >>> chain = fg.smooth(model, data, 0.0, dt=0.5, iterations=9, priors={"sigma": stats.uniform(0, 3)})
    >>> chain.parameters["sigma"].shape
    (1, 6)
    """
    checkpoints = Checkpoints(checkpoint, checkpoint_every, model, ensemble, "smooth")
    seed = checkpoints.setting("seed", seed)
    burn_in = checkpoints.setting("burn_in", burn_in)
    chains = checkpoints.setting("chains", chains)
    problem = Problem(
        "smooth",
        model,
        data,
        x0,
        dt=dt,
        t0=t0,
        seed=seed,
        ensemble=ensemble,
        extra_times=extra_times,
        averages_series=checkpoints.stored("averages_series", True),
    )
    guide = problem.guide(guide, guide_memory)
    target = TargetDensity(problem, Priors(priors, model.parameters), guide_memory)
    if problem.start.is_sampled:
        raise TypeError(
            "smooth needs the density of x0, which a sampler or a result with draws lacks. Give "
            "fg.Gaussian(mean, covariance, log_density), or the result of a Kalman filter"
        )
    iterations = checks.count("iterations", iterations)
    burn_in = iterations // 3 if burn_in is None else checks.count("burn_in", burn_in, 0)
    if burn_in >= iterations:
        raise ValueError(f"iterations includes the burn-in, so {iterations} leaves no draws after {burn_in}")
    if chains is None:
        chains = len(start) if isinstance(start, Sequence) else problem.ranks.members.size
    starts = target.priors.starts(start, checks.count("chains", chains))
    target.priors.centre_on(np.median(starts, axis=0))
    has_pcn_settings = any(setting is not None for setting in (proposal, beta, beta0))
    paths_each, last_states_each = plan_draws(target, keep, len(starts), iterations - burn_in)
    settings = ChainSettings(
        moves=_chosen_moves(target, checkpoints.setting("moves", moves), has_pcn_settings),
        guide=guide,
        proposal=checked_proposal(proposal or ("joint" if guide.learns_drift else "single")),
        iterations=iterations,
        burn_in=burn_in,
        beta=None if beta is None else checks.fraction("beta", beta, zero=False),
        beta0=None if beta0 is None else checks.fraction("beta0", beta0, zero=False),
        thin=None if thin is None else checks.count("thin", thin),
        kept_paths=paths_each,
        kept_last_states=last_states_each,
    )
    _record(target, settings, starts)
    warn_of_unused_parameters(target, starts[0])
    run = _SamplerRun(target, settings, starts, stored=checkpoint is not None)
    with explaining_blow_ups(problem, problem.data):
        checkpoints.complete(run, progress)
    posterior = _posterior(target, run.sampler.chains)
    for warning in troubles(posterior):
        problem.ranks.warn(warning)
    return posterior


def _chosen_moves(target: TargetDensity, moves: str | None, has_pcn_settings: bool) -> str:
    """A likelihood of the user's own need not be smooth, so it gets Hamiltonian moves only on request."""
    if moves is None:
        is_smooth = all(datum.is_smooth for datum in target.problem.data)
        return "hamiltonian" if is_smooth and not has_pcn_settings and obstacle(target) is None else "pcn"
    if checks.choice("moves", moves, _SAMPLERS) == "hamiltonian":
        if has_pcn_settings:
            raise ValueError('proposal, beta and beta0 are settings of moves="pcn"')
        reason = obstacle(target)
        if reason:
            raise ValueError(f'there are no gradients, because {reason}: use moves="pcn"')
    return moves


def _record(target: TargetDensity, settings: ChainSettings, starts: np.ndarray) -> None:
    priors = target.priors
    target.problem.record(
        moves=settings.moves,
        iterations=settings.iterations,
        burn_in=settings.burn_in,
        chains=len(starts),
        beta=settings.beta,
        beta0=settings.beta0,
        thin=settings.thin,
        proposal=settings.proposal if isinstance(settings.proposal, str) else "a function",
        start=starts.tolist(),
        prior_quartiles=dict(zip(priors.names, priors.quartiles.tolist(), strict=True)),
        field_priors={field.name: field.fingerprint() for field in target.fields} or None,
    )


class _SamplerRun:
    """A `Run` of this member's chains, which take their iterations side by side."""

    description = "sampler"

    def __init__(
        self, target: TargetDensity, settings: ChainSettings, starts: np.ndarray, stored: bool
    ) -> None:
        problem = target.problem
        self.ranks = problem.ranks
        self.total = settings.iterations
        self.done = 0
        self._starts = starts
        self._thin = settings.thin
        self._last_time = len(problem.times) - 1
        numbers = range(self.ranks.members.rank, len(starts), self.ranks.members.size)
        summaries = sum(len(field.summaries.names) for field in target.fields)
        memory_estimates.check_chains(
            problem,
            settings.guide,
            target.guide_memory,
            chains=len(numbers),
            draws=settings.iterations * (len(target.priors.names) + summaries + 1),
            paths=(settings.iterations - settings.burn_in) // settings.thin if settings.thin else 0,
            last_states=min(settings.kept_last_states, settings.iterations - settings.burn_in),
            field_rows=target.fields.size + sum(field.space.size for field in target.fields),
        )
        self.sampler = _SAMPLERS[settings.moves](target, settings, numbers)
        fixed = {name: value for name, value in problem.settings.items() if name != "iterations"}
        self._identity = identity(problem, problem.intervals, fixed) if stored else {}

    def begin(self) -> None:
        self.sampler.begin(self._starts)

    def advance(self) -> None:
        self.sampler.step(self.done)
        self.done += 1

    def identity(self, record: dict[str, Any]) -> dict[str, Any]:
        return self._identity

    def record(self) -> dict[str, Any]:
        return {"iteration": self.done}

    def _part_name(self, number: int) -> str:
        return f"chain-{number}-rank-{self.ranks.space.comm.rank}"

    def parts(self) -> Iterator[tuple[str, Arrays]]:
        return ((self._part_name(chain.number), chain.arrays()) for chain in self.sampler.chains)

    def restore(self, record: dict[str, Any], store: Store) -> None:
        self.done = record["iteration"]
        if self.done > self.total:
            raise ValueError(f"the checkpoint is at iteration {self.done}, beyond iterations = {self.total}")
        with together(self.ranks.world):
            stored = {
                chain.number: old_formats.chain_state(
                    store.read(self._part_name(chain.number)), self._thin, self._last_time
                )
                for chain in self.sampler.chains
            }
        self.sampler.restore(stored)


@dataclass(frozen=True)
class _ChainReport:
    """What every member learns of one chain."""

    number: int
    history: np.ndarray
    log_weights: np.ndarray
    acceptance: dict[str, float]
    betas: dict[str, float]
    statistics: dict[str, np.ndarray]
    field_summaries: list[np.ndarray]

    @classmethod
    def of(cls, chain: Chain | HamiltonianChain) -> "_ChainReport":
        trace = chain.trace
        return cls(
            chain.number,
            trace.history,
            trace.log_weights,
            chain.acceptance(),
            chain.betas(),
            trace.statistics,
            trace.field_summaries,
        )


def _fields(
    target: TargetDensity, own: Sequence[Chain | HamiltonianChain], draws: Sequence[_ChainReport]
) -> dict[str, FieldEstimate]:
    estimates = {}
    for j, field in enumerate(target.fields):
        moments = Moments(field.space, 1)
        for chain in own:
            moments.merge(chain.trace.field_moments[j])
        (mean,), (variance,) = moments.pooled(target.problem.ranks.members)
        summaries = np.array([chain.field_summaries[j] for chain in draws])
        estimates[field.name] = FieldEstimate(
            mean=field.space.function(mean, "mean"),
            variance=field.space.nodal.function(variance, "variance"),
            history={name: summaries[..., k] for k, name in enumerate(field.summaries.names)},
        )
    return estimates


def _posterior(target: TargetDensity, own: Sequence[Chain | HamiltonianChain]) -> Posterior:
    problem = target.problem
    members = problem.ranks.members
    moments = problem.moments()
    paths = []
    for chain in own:
        moments.merge(chain.trace.moments)
        for states in chain.trace.paths:
            functions = [problem.space.function(state, "sample") for state in states]
            paths.append(split_path(problem.times, problem.extra_times, functions))
    traces = {chain.number: chain.trace for chain in own}
    mean, variance = moments.pooled(members)
    observed, extra = problem.estimates(mean, variance, kept_paths(problem, traces))
    shares = pkl5.Intracomm(members).allgather(
        [_ChainReport.of(chain) for chain in own]
    )  # it has no limit of 2 GB
    draws = sorted((chain for share in shares for chain in share), key=lambda chain: chain.number)
    history = np.array([chain.history for chain in draws])
    return Posterior(
        times=observed.times,
        mean=observed.mean,
        variance=observed.variance,
        history={name: history[..., j] for j, name in enumerate(target.priors.names)},
        log_weights=np.array([chain.log_weights for chain in draws]),
        acceptance={
            name: np.array([chain.acceptance[name] for chain in draws]) for name in draws[0].acceptance
        },
        betas={name: np.array([chain.betas[name] for chain in draws]) for name in draws[0].betas},
        paths=paths,
        extra=extra,
        settings=problem.settings,
        statistics={
            name: np.array([chain.statistics[name] for chain in draws]) for name in draws[0].statistics
        },
        fields=_fields(target, own, draws),
        path_rhat=largest_rhat(list(traces.values()), variance, members, problem.space.comm)
        if len(draws) > 1
        else None,
        _ensemble=problem.ranks.ensemble,
        _kept=observed._kept,
        _last=last_state(target, traces),
    )
