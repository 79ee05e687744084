"""The estimate on a large domain, by indirect inference.

The localised filter's evidence is lowest where the filter works worst, so its peak is biased. Here no peak is
sought. Twins are simulated at points around the estimate, and each is reduced to a few summaries, as the data
are. A regression of the summaries on the points gives a Gaussian likelihood of the data's summaries. It holds
whatever the summaries are: poor ones make the errors wide, and not wrong. The points follow the estimate
until it stays.

Local statistics come first, since they are cheap. The filter's scores are pursued only if a first round shows
that they say more. All of this is in the free coordinates.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .coordinates import Coordinates
from .design import TETHER, Design, Posterior
from .estimate import Estimate
from .peak import Quadratic, stencil_of
from .regression import Information
from .summaries import LocalSummaries, Scores, Summaries
from .twins import Twins

_UNDETERMINED = 1.0  # a standard error
_LITTLE_GAIN = 0.9  # a standard error, as a share of the prior's
_MOST_ROUNDS = 12
_NEWTON_STEPS = 4  # towards the peak of the filter's evidence, unless the points are still travelling
_BEARABLE_NOISE = 3.0  # in one log evidence, for those steps
_REPLICATES = 3  # of the log evidence at the estimate


@dataclass(frozen=True)
class _Outcome:
    found: Information
    posterior: Posterior
    design: Design  # for a further round
    converged: bool


def _learn(summaries: Summaries, design: Design) -> Information:
    """If too many runs fail, the points may reach values at which the model does not work."""
    try:
        return summaries.learn(design)
    except FloatingPointError:
        return summaries.learn(replace(design, frame=design.frame / 3))


def _follow(summaries: Summaries, design: Design, earlier: _Outcome | None) -> _Outcome:
    """Make rounds of twins until the estimate stays. The `earlier` outcome of other summaries is added to, or
    stands if the first round finds nothing more."""
    known = Information.none(len(design.centre)) if earlier is None else earlier.found
    for number in range(_MOST_ROUNDS):
        found = _learn(summaries, design)
        if earlier is not None and not number and not found.is_clear:
            return earlier
        posterior = design.posterior(known + found, summaries.coordinates)
        converged = design.suits(posterior) and summaries.has_enough
        if summaries.has_enough or summaries.is_precise:
            design = design.towards(posterior)
        elif not design.holds(posterior.mean):
            design = replace(design, centre=design.towards(posterior).centre)
        if converged:
            break
    if not converged:
        posterior = replace(posterior, mean=design.centre)
    return _Outcome(known + found, posterior, design, converged)


def _replicates(twins: Twins, values: np.ndarray, name: str, count: int) -> np.ndarray:
    repeated = np.tile(twins.observed, (count, 1))
    return twins.log_evidences(values[None], repeated, twins.problem.stream.child(name))[:, 0]


def _around_the_peak(twins: Twins, coordinates: Coordinates, design: Design, known: Information) -> Design:
    """Narrow the design by Newton steps on the filter's evidence of the data, which cost far less than twins.

    The peak's bias does no harm, since twins follow. A noisy log evidence is tempered, so that the
    design stays wide enough for differences to show.
    """
    size = len(design.centre)
    stencil = 2 * np.vstack([np.zeros(size), stencil_of(size)])
    for number in range(1, _MOST_ROUNDS + 1):
        points = coordinates.values(design.centre + stencil @ design.frame.T)
        (logs,) = twins.log_evidences(points, twins.observed[None], twins.problem.stream.child("peak"))
        if not np.isfinite(logs).all():
            design = replace(design, frame=design.frame / 2)
            continue
        noise = np.std([logs[0], *_replicates(twins, points[0], "noise", 2)], ddof=1)
        logs /= np.fmax(noise / _BEARABLE_NOISE, 1)
        quadratic = Quadratic.of(np.linalg.lstsq(Quadratic.features(stencil), logs)[0], design.frame)
        inverse = np.linalg.inv(quadratic.frame(TETHER))
        precision = inverse.T @ inverse
        found = Information(precision, quadratic.gradient + precision @ design.centre, 0 * precision)
        posterior = design.posterior(known + found, coordinates)
        is_done = design.suits(posterior) or (number >= _NEWTON_STEPS and design.holds(posterior.mean))
        design = design.towards(posterior)
        if is_done:
            break
    return design


def indirect_estimate(twins: Twins, coordinates: Coordinates, first: np.ndarray) -> Estimate:
    """Local statistics mislead if the model cannot produce the data's. The scores then serve alone."""
    start = Design.first(coordinates.free(first), coordinates)
    local = LocalSummaries(twins, coordinates)
    outcome = _follow(local, start, None)
    is_unusual = local.statistics.is_unusual
    if is_unusual or not outcome.converged:
        design = _around_the_peak(twins, coordinates, start, Information.none(len(first)))
        outcome = _follow(Scores(twins, coordinates, None), design, None)
    else:
        design = _around_the_peak(twins, coordinates, outcome.design, outcome.found)
        with suppress(FloatingPointError):  # what the local statistics say holds without the filter
            outcome = _follow(Scores(twins, coordinates, local.statistics), design, outcome)
    return _estimate(twins, coordinates, outcome, is_unusual)


def _estimate(twins: Twins, coordinates: Coordinates, outcome: _Outcome, is_unusual: bool) -> Estimate:
    names, posterior = np.array(twins.names), outcome.posterior
    values, slopes = coordinates.values(posterior.mean), coordinates.slopes(posterior.mean)
    covariance = posterior.covariance * np.outer(slopes, slopes)
    variances = posterior.covariance.diagonal()
    undetermined = variances > np.minimum(_UNDETERMINED**2, _LITTLE_GAIN**2 * posterior.prior_variances)
    has_prior = np.array([axis.law is not None for axis in coordinates.axes])
    unknown = undetermined & ~has_prior
    covariance[unknown] = covariance[:, unknown] = np.nan
    covariance[unknown, unknown] = np.inf
    troubles = []
    if unknown.any():
        troubles.append(
            f"{names[unknown].tolist()} cannot be identified: twin data change too little with them, or with "
            "a combination. Fix one, give priors, or try another start."
        )
    if (undetermined & has_prior).any():
        troubles.append(
            f"The data do not determine {names[undetermined & has_prior].tolist()}: the estimate and its "
            "error come mostly from the prior, or from its bound."
        )
    if not outcome.converged:
        troubles.append("The search has not converged: call fit again with start= this estimate.")
    if is_unusual:
        troubles.append(
            "The data are unlike any that the model simulates, so the estimate rests on the filter's "
            "evidence alone, and its errors may be too small. Check the model with one_step_predictions."
        )
    log_evidences = _replicates(twins, values, "estimate", _REPLICATES)
    return Estimate(
        parameters=dict(zip(twins.names, values.tolist(), strict=True)),
        standard_errors=dict(zip(twins.names, np.sqrt(covariance.diagonal()).tolist(), strict=True)),
        covariance=covariance,
        log_evidence=float(log_evidences.mean()),
        monte_carlo_errors=dict(
            zip(twins.names, (np.sqrt(abs(posterior.chance.diagonal())) * slopes).tolist(), strict=True)
        ),
        log_evidence_error=float(log_evidences.std(ddof=1) / np.sqrt(_REPLICATES)),
        evaluations=twins.evaluations,
        diagnosis=" ".join(troubles) or None,
        settings=twins.problem.settings,
    )
