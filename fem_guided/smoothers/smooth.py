"""Smoothing and parameter estimation by MCMC."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data.observations import Observations
from ..equation.spde import SPDE
from ..guides.base import Guide
from ..guides.linearised import Linearised
from ..guides.proposal import GUIDE_MEMORY
from ..runs import memory_estimates
from ..runs.identity import identity
from ..runs.moments import Moments
from ..runs.posterior import Posterior, disagreement
from ..runs.problem import Problem
from ..runs.restarts import Location, Restarts, watching
from ..runs.results import split_path
from ..runtime import checks
from ..runtime.parallel import together
from ..runtime.progress import track
from .chain import Chain, Plan
from .priors import Kernel, Priors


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
    proposal: str | Kernel | None = None,
    chains: int | None = None,
    ensemble: Any = None,
    guide: Guide | None = None,
    beta: float | None = None,
    beta0: float | None = None,
    t0: float = 0.0,
    extra_times: Any = None,
    thin: int | None = None,
    guide_memory: float = GUIDE_MEMORY,
    progress: bool = False,
    checkpoint: Location = None,
    checkpoint_every: float = 600.0,
) -> Posterior:
    """Sample the path, `X₀` and the parameters, given all the observations.

    x0: a number, an expression or a Function if it is known, and otherwise a `Gaussian`.
    iterations: for each chain, the burn-in included; that is a third of them by default. Nothing adapts after
        it.
    priors: SciPy distributions for the parameters to estimate, by name. The Constants get their values back.
    start: values of these parameters, or a list with those of each chain; by default their present values.
    proposal: "single" for the paper's random walks in one parameter at a time; "joint" for one with an
        adapted covariance, the default with a linearised guide; or a function of `(generator, values)` that
        returns new values, and with them `log q(old | new) − log q(new | old)` unless it is symmetric.
    chains: by default one for each ensemble member, or for each entry of `start`.
    beta, beta0: the pCN step sizes for the path and for `X₀`; by default they adapt.
    extra_times: other times, later ones too, at which `result.extra` gives estimates.
    thin: keep every so-manyth path after burn-in.
    guide_memory: bytes on each rank; the guide's factors beyond it are recomputed in every sweep.
    checkpoint: a folder to resume from, if it holds a checkpoint, and to write one to: every
        `checkpoint_every` seconds, on SIGTERM and at the end. With more `iterations`, finished chains go on.
    """
    restarts = None
    if checkpoint is not None:
        restarts = Restarts(checkpoint, checkpoint_every, model, ensemble, "smooth")
        seed, burn_in = restarts.setting("seed", seed), restarts.setting("burn_in", burn_in)
        chains = restarts.setting("chains", chains)
    problem = Problem(
        "smooth", model, data, x0, dt=dt, t0=t0, seed=seed, ensemble=ensemble, extra_times=extra_times
    )
    ranks, guide, laws = problem.ranks, problem.guide(guide, guide_memory), Priors(priors, model.parameters)
    if problem.start.is_sampled:
        raise TypeError(
            "smooth needs the density of x0, not a sampler: give fg.Gaussian(mean, covariance, log_density)"
        )
    iterations = checks.count("iterations", iterations)
    burn_in = iterations // 3 if burn_in is None else checks.count("burn_in", burn_in, 0)
    if burn_in >= iterations:
        raise ValueError(f"iterations includes the burn-in, so {iterations} leaves no draws after {burn_in}")
    if chains is None:
        chains = len(start) if isinstance(start, Sequence) else ranks.members.size
    starts = laws.starts(start, checks.count("chains", chains))
    proposal = proposal or ("joint" if isinstance(guide, Linearised) else "single")
    beta, beta0 = (
        None if b is None else checks.fraction(n, b, zero=False)
        for n, b in [("beta", beta), ("beta0", beta0)]
    )
    thin = None if thin is None else checks.count("thin", thin)
    plan = Plan(problem, laws, guide, guide_memory, proposal, iterations, burn_in, beta, beta0, thin)
    problem.record(
        iterations=iterations, burn_in=burn_in, chains=int(chains), beta=beta, beta0=beta0, thin=thin,
        proposal=proposal if isinstance(proposal, str) else "a function", start=starts.tolist(),
        prior_quartiles=dict(zip(laws.names, laws.quartiles.tolist(), strict=True)),
    )  # fmt: skip
    _check_names(problem, laws)
    numbers = range(ranks.members.rank, chains, ranks.members.size)
    memory_estimates.check_chains(
        ranks, problem.stepper, guide, problem.intervals, guide_memory, chains=len(numbers),
        draws=iterations * (len(laws.names) + 1), paths=(iterations - burn_in) // thin if thin else 0,
    )  # fmt: skip
    own = [Chain(plan, number, starts[number]) for number in numbers]
    _sample(plan, own, restarts, progress)
    posterior = _collected(plan, own)
    if message := disagreement(posterior):
        ranks.warn(message)
    return posterior


def _sample(plan: Plan, own: list[Chain], restarts: Restarts | None, progress: bool) -> None:
    problem, done, known = plan.problem, 0, {}
    names = [f"chain-{chain.number}-rank-{problem.space.comm.rank}" for chain in own]
    if restarts is not None:
        settings = {name: value for name, value in problem.settings.items() if name != "iterations"}
        known = identity(problem.ranks, problem.stepper, problem.start, problem.intervals, settings)

    def write() -> None:
        assert restarts is not None
        parts = ((name, chain.state()) for name, chain in zip(names, own, strict=True))
        restarts.store.write({"identity": known, "iteration": done}, parts)

    with problem.stepper.assembler.restoring(), watching(restarts, write) as after_step:
        if restarts is None or restarts.record is None:
            for chain in own:
                chain.begin()
        else:
            restarts.check(known)
            if (done := restarts.record["iteration"]) > plan.iterations:
                raise ValueError(
                    f"the checkpoint is at iteration {done}, beyond iterations = {plan.iterations}"
                )
            with together(problem.ranks.world):
                states = [restarts.store.read(name) for name in names]
            for chain in own:
                chain.restore(states.pop(0))
        for _ in track(range(done, plan.iterations), "sampler", progress and problem.ranks.is_root):
            for chain in own:
                chain.step()
            done += 1
            after_step(done == plan.iterations)


def _check_names(problem: Problem, priors: Priors) -> None:
    stepper, start = problem.stepper, problem.start
    if reserved := {"path", "x0", "log weight", "chain", "draw"} & set(priors.names):
        raise ValueError(f"{sorted(reserved)} cannot name a parameter: results use these names")
    if start.log_density is None and problem.data[0].likelihood is None:  # either may read a Constant unseen
        used = stepper.assembler.in_A | stepper.assembler.in_Q | stepper.assembler.in_F | start.depends_on
        for name in priors.names:
            if stepper.model.parameters[name] not in used:
                problem.ranks.warn(
                    f"{name!r} appears nowhere in the model or x0, so its posterior is its prior. "
                    "Was it made a float?"
                )


def _collected(plan: Plan, own: list[Chain]) -> Posterior:
    problem, members, count = plan.problem, plan.problem.ranks.members, len(plan.problem.times)
    moments = Moments((count + len(problem.extra_times), problem.space.size))
    for chain in own:
        moments.merge(chain.moments)
    observed, extra = problem.estimates(*moments.pooled(members))
    shares = members.allgather(
        [(c.history, c.log_weights, c.accepted / np.maximum(c.tried, 1), c.betas) for c in own]
    )
    ordered = [
        shares[number % members.size][number // members.size] for number in range(problem.settings["chains"])
    ]
    history, log_weights, rates, betas = map(np.array, zip(*ordered, strict=True))
    moves = dict(enumerate(["path", "x0", *plan.priors.names]))
    if problem.start.source is None:
        del moves[1]
    fields = (
        [problem.space.function(state, "sample") for state in states]
        for chain in own
        for states in chain.paths
    )
    return Posterior(
        observed.times, observed.mean, observed.variance,
        history={name: history[..., j] for j, name in enumerate(plan.priors.names)},
        log_weights=log_weights,
        acceptance={name: rates[:, j] for j, name in moves.items()},
        betas={name: betas[:, j] for j, name in moves.items() if j < 2},
        paths=[split_path(observed.times, extra.times, path) for path in fields],
        extra=extra, settings=problem.settings, _ensemble=problem.ranks.ensemble,
    )  # fmt: skip
