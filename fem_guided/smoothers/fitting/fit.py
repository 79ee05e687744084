"""Maximum likelihood, or the posterior's mode, with standard errors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...data.observations import Observations
from ...equation.held_values import is_constant
from ...equation.spde import SPDE
from ...guides.base import Guide
from ...guides.proposal import GUIDE_MEMORY
from ...learning.priors import Priors, refuse_what_only_filters_learn
from ...localised.neighbourhoods import checked_localisation
from ...runs import memory_estimates
from ...runs.problem import Problem
from ...runtime import checks
from ..smc import pieces_of
from .coordinates import Axis, Coordinates
from .estimate import Estimate
from .evidence import Evidence, Objective
from .indirect import indirect_estimate
from .peak import Peak, exact_peak, noisy_peak, search
from .twins import Twins

_FAR_WORSE = 100.0  # in the log evidence
_NOISY = 2.0  # the standard deviation of one log evidence, beyond which its bias may move the peak


def fit(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    parameters: str | Sequence[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    start: Mapping[str, float] | None = None,
    particles: int = 100,
    seed: int | None = None,
    ensemble: Any = None,
    guide: Guide | None = None,
    t0: float = 0.0,
    guide_memory: float = GUIDE_MEMORY,
    localisation: float | str | None = None,
) -> Estimate:
    """The parameters that maximise the evidence `p(y | θ)`, times any priors, with standard errors.

    For a linear model with Gaussian data the evidence is exact, at any size. Otherwise it comes from
    SMC, and the peak is that of a quadratic fitted to many such values. The search is local, and the
    standard errors come from the curvature at the peak. The Constants are left as they are.

    Parameters
    ----------
    model, data, x0, dt, t0, guide_memory
        As for `particle_filter`.
    parameters : list of str, optional
        The names of those to estimate; by default those with priors, or else all the scalar ones.
    priors : dict, optional
        SciPy distributions, by name. Their supports are bounds. A parameter without one stays positive if it
        starts so and is seen to be a scale: its negative is refused, or changes nothing, or stands in `A` or
        `M` and fits far worse.
    start : dict, optional
        Where the search begins; by default at the present values. Without priors, they give the sizes too.
    particles, seed, guide
        As for `log_evidence`. They serve only if the evidence is not exact; with a guide it never is.
    ensemble : firedrake.Ensemble, optional
        Its members share the evaluations.
    localisation : float or "auto", optional
        For a domain on which one set of weights collapses. It is that of `particle_filter`, whose evidence is
        then approximate and has a biased peak. So the estimate is where simulated data look like the given
        ones, in their local statistics and in that evidence, and its errors come from their spread. With
        priors it is about the posterior's median. It usually takes 50 to 400 runs of the filter.
        A likelihood of your own needs its `sample` method.

    Returns
    -------
    Estimate
        With `parameters[name]`, `standard_errors[name]`, `monte_carlo_errors[name]`, `covariance`,
        `log_evidence` and `summary()`. `smooth` takes it as its `start`.

    Warns
    -----
    InferenceWarning
        If the peak is at a bound, a parameter is not identified, the search has not converged, or the
        particles' weights have collapsed near the peak. With `localisation`, also if the data are unlike any
        that the model simulates.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> noise = fd.Constant(1.0)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0), parameters={"noise": noise})
    >>> L = fg.point_values(V, [0.25, 0.5, 0.75])
    >>> _, data = fg.simulate(model, 0.0, np.arange(1, 21), L, 0.2**2, dt=1, seed=1)
    >>> estimate = fg.fit(model, fg.Observations(data.times, data.values, L, noise**2), 0.0, dt=1)
    >>> abs(estimate.parameters["noise"] - 0.2) < 3 * estimate.standard_errors["noise"]
    True
    """
    problem = Problem("fit", model, data, x0, dt=dt, t0=t0, seed=seed, ensemble=ensemble)
    laws = dict(priors or {})
    refuse_what_only_filters_learn(laws)
    names = _names(model, parameters, laws)
    first = _first_values(model, names, laws, start)
    problem.record(
        particles=checks.count("particles", particles), start=dict(zip(names, first.tolist(), strict=True))
    )
    memory = checks.positive("guide_memory", guide_memory)
    if (radius := checked_localisation(localisation)) is not None:
        problem.record(exact=False, localisation=radius)
        estimate = _from_twins(Twins(problem, names, particles, radius, guide, memory), laws, first)
    else:
        evidence = Evidence(problem, names, particles, memory)
        if guide is not None or not evidence.can_be_exact(first):
            evidence.guide = problem.guide(guide, memory)
            pieces = pieces_of(problem.intervals)
            memory_estimates.check_smc(
                problem, evidence.guide, pieces, memory, particles=particles, paths=False
            )
        problem.record(exact=evidence.guide is None)
        estimate = _maximise(evidence, laws, first)
    if estimate.diagnosis:
        problem.ranks.warn(estimate.diagnosis)
    return estimate


def _names(model: SPDE, named: str | Sequence[str] | None, laws: Mapping[str, Any]) -> list[str]:
    scalars = [name for name, value in model.parameters.items() if is_constant(value)]
    if named is None:
        names = list(laws) or scalars
    else:
        names = [named] if isinstance(named, str) else list(dict.fromkeys(named))
    for name in (*names, *laws):
        if name not in model.parameters:
            raise ValueError(
                f"{name!r} is to be estimated, but the model's parameters are {list(model.parameters)}"
            )
        if name not in scalars:
            raise ValueError(
                f"{name!r} is a field: fit estimates scalars, and leaves fields fixed. Use smooth"
            )
        if name not in names:
            raise ValueError(f"there is a prior for {name!r}, but parameters names {names} only")
    if not names:
        raise ValueError("there is nothing to estimate: give the model parameters={name: Constant}")
    return names


def _first_values(
    model: SPDE, names: list[str], laws: Mapping[str, Any], start: Mapping[str, float] | None
) -> np.ndarray:
    start = {} if start is None else start
    checks.instance("start", start, Mapping, "a dictionary of values")
    if unknown := start.keys() - set(names):
        raise ValueError(f"start names {sorted(unknown)}, but only {names} are estimated")
    values = {name: checks.number(name, start.get(name, model.parameters[name])) for name in names}
    Priors(laws, model.parameters)  # for its errors
    for name, law in laws.items():
        axis = Axis.of_prior(law, values[name])
        if not axis.lower <= values[name] <= axis.upper:
            raise ValueError(f"{name!r} starts at {values[name]}, outside its prior's support; give start=")
        values[name] = axis.inside(values[name])
    return np.array(list(values.values()))


def _coordinates(
    problem: Problem,
    names: list[str],
    laws: Mapping[str, Any],
    first: np.ndarray,
    fall_at: Callable[[np.ndarray], float],
) -> Coordinates:
    """Without a prior, a scale is told by what its negative does. `fall_at` says how far the log evidence
    lies below that at the first values."""
    assembler = problem.stepper.assembler
    axes = []
    for j, name in enumerate(names):
        axis = Axis.of_prior(laws[name], first[j]) if name in laws else Axis(scale=abs(first[j]) or 1.0)
        if name not in laws and first[j] > 0:
            fall = fall_at(np.where(np.arange(len(first)) == j, -first, first))
            in_operators = problem.stepper.model.parameters[name] in assembler.in_A | assembler.in_M
            if not np.isfinite(fall) or abs(fall) < 1e-7 or (in_operators and fall > _FAR_WORSE):
                axis = Axis(lower=0.0)
        axes.append(axis)
    return Coordinates(axes)


def _from_twins(twins: Twins, laws: Mapping[str, Any], first: np.ndarray) -> Estimate:
    stream = twins.problem.stream.child("first")
    log_evidence = twins.check(first, stream)

    def fall_at(values: np.ndarray) -> float:
        return log_evidence - twins.log_evidences(values[None], twins.observed[None], stream).item()

    return indirect_estimate(twins, _coordinates(twins.problem, twins.names, laws, first, fall_at), first)


def _maximise(evidence: Evidence, laws: Mapping[str, Any], first: np.ndarray) -> Estimate:
    problem = evidence.problem
    evidence.centre_on(first, afresh=True)
    log_evidence = problem.ranks.world.bcast(evidence.at(first, 0, problem.ranks.members))  # errors get out
    coordinates = _coordinates(
        problem, evidence.names, laws, first, lambda values: log_evidence - evidence([values], rough=True)[0]
    )
    objective = Objective(evidence, coordinates)
    free = search(objective, coordinates.free(first), log_evidence + coordinates.log_prior(first))
    if objective.is_noisy:
        peak = noisy_peak(objective, free, problem.stream.child("design").generator())
    else:
        peak = exact_peak(objective, free)
    return _estimate(evidence, coordinates, peak, _at_bounds(objective, coordinates, peak))


def _at_bounds(objective: Objective, coordinates: Coordinates, peak: Peak) -> np.ndarray:
    """Whether each parameter does as well far nearer to a bound, and worse somewhere further from it."""
    margin = 0.02 + 3 * peak.noise
    is_wide = (peak.covariance.diagonal() > 1) | (np.linalg.norm(peak.flat, axis=1) > 0.9)
    found = np.zeros(len(is_wide), dtype=bool)
    for j in np.flatnonzero(is_wide):
        axis = coordinates.axes[j]
        bound = axis.nearest_bound(coordinates.values(peak.free)[j])
        if np.isfinite(bound):
            outward = np.eye(len(found))[j] * (-1 if bound == axis.lower else 1)
            nearer, *further = objective(peak.free + np.outer([4, -3, -6, -12], outward))
            found[j] = nearer > peak.value - margin and min(further) < peak.value - 2 * margin
    return found


def _estimate(evidence: Evidence, coordinates: Coordinates, peak: Peak, at_bounds: np.ndarray) -> Estimate:
    names = evidence.names
    values = coordinates.values(peak.free)
    slopes = coordinates.slopes(peak.free)
    unidentified = (np.linalg.norm(peak.flat, axis=1) > 0.2) & ~at_bounds
    covariance = peak.covariance * np.outer(slopes, slopes)
    unknown = unidentified | at_bounds
    covariance[unknown] = covariance[:, unknown] = np.nan
    covariance[unidentified, unidentified] = np.inf
    troubles = []
    for j in np.flatnonzero(at_bounds):
        bound = coordinates.axes[j].nearest_bound(values[j])
        troubles.append(
            f"{names[j]!r} is at its bound {bound:g}, and has no standard error: fix it there, or give a "
            "prior that reaches further."
        )
    collapse = evidence.trouble_near(values)
    if unidentified.any() and (collapse or peak.noise > _NOISY):
        troubles.append(
            f"{[names[j] for j in np.flatnonzero(unidentified)]} have no standard errors: the evidence is "
            "too uncertain to show whether the data determine them."
        )
    elif unidentified.any():
        troubles.append(
            f"{[names[j] for j in np.flatnonzero(unidentified)]} cannot be identified: the evidence is flat "
            "in them or in a combination, as far as can be seen. Fix one, give priors, or try another start."
        )
    if not peak.converged:
        troubles.append("The search has not converged: call fit again with start= this estimate.")
    if peak.noise > _NOISY:
        remedy = "" if collapse else ': use more particles, or on a large domain fit with localisation="auto"'
        troubles.append(f"One log evidence is uncertain by {peak.noise:.2g}{remedy}.")
    if collapse:
        collapse = collapse.replace("particle_filter with localisation", "fit with localisation")
        troubles.append(f"The estimates and their errors may be far off, because near the peak {collapse}.")
    return Estimate(
        parameters=dict(zip(names, values.tolist(), strict=True)),
        standard_errors=dict(zip(names, np.sqrt(covariance.diagonal()).tolist(), strict=True)),
        covariance=covariance,
        log_evidence=float(peak.value - coordinates.log_prior(values)),
        monte_carlo_errors=dict(zip(names, (peak.errors * slopes).tolist(), strict=True)),
        log_evidence_error=peak.value_error,
        evaluations=evidence.evaluations + 1,
        diagnosis=" ".join(troubles) or None,
        settings=evidence.problem.settings,
    )
