"""The estimate on a large domain, by indirect inference.

The localised filter's evidence is lowest where the filter works worst, so its peak is biased. Here no peak is
sought. Twins are simulated at points around the estimate, and each is reduced to a few summaries, as the data
are. A regression of the summaries on the points gives a Gaussian likelihood of the data's summaries. It holds
whatever the summaries are: poor ones make the errors wide, and not wrong. The points follow the estimate
until it stays.

There are two kinds of summary. Local statistics cost only a simulation. Differences of the filter's log
evidence between a few fixed points stand for the score. They cost some runs of the filter for each twin, and
are pursued only if a first round shows that they say more. All of this is in the free coordinates.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ...fem.places import DofPositions
from .coordinates import Coordinates
from .estimate import Estimate
from .local_statistics import LocalStatistics, differences
from .peak import Quadratic, stencil_of
from .twins import Twins

_FIRST_WIDTH = 0.35  # of the points
_WIDEST = 0.5
_WIDTH = 1.5  # the same, in standard errors; over more, the summaries are no longer linear
_LONGEST_STEP = 3.5  # in widths
_TETHER = 3.0  # the deviation of a prior around the points, which keeps a flat direction finite
_UNDETERMINED = 1.2  # a standard error
_LITTLE_GAIN = 0.9  # a standard error, as a share of the prior's
_POINTS = 80  # in a round of local statistics
_TWINS_AT_A_POINT = 8  # the compiled loop steps so many at once
_FULL_ROUNDS = 3  # how many rounds' worth of twins must lie near the estimate
_MOST_ROUNDS = 12
_NEWTON_STEPS = 4  # towards the peak of the filter's evidence, unless the points are still travelling
_BEARABLE_NOISE = 3.0  # in one log evidence, for those steps
_REPLICATES = 3  # of the log evidence at the estimate
_BLOWN_UP = (
    "most simulations or runs of the filter fail near {}. Run simulate and particle_filter with those values "
    "to see why, or give priors that keep the parameters where the model works"
)


@dataclass(frozen=True)
class Information:
    """The log likelihood `shiftᵀ θ − ½ θᵀ precision θ`. `chance` is the Monte Carlo covariance of its
    gradient, and `is_clear` says whether it stands out from what a regression finds in noise."""

    precision: np.ndarray
    shift: np.ndarray
    chance: np.ndarray
    is_clear: bool = False

    @classmethod
    def none(cls, size: int) -> "Information":
        return cls(np.zeros((size, size)), np.zeros(size), np.zeros((size, size)))

    def __add__(self, other: "Information") -> "Information":
        return Information(
            self.precision + other.precision, self.shift + other.shift, self.chance + other.chance
        )


def information(
    points: np.ndarray, summaries: np.ndarray, observed: np.ndarray, known: np.ndarray, fitted: int
) -> Information:
    """What the `observed` summaries say, by a regression of the twins' `summaries` on their `points`.

    `observed` has a row for each repetition with other random numbers. `known` are the twins' summaries that
    have been used already, less the data's: only what goes beyond those counts. `fitted` is the number of
    weights that went into each summary.
    """
    size, centre = points.shape[1], points.mean(axis=0)
    design = np.hstack([points - centre, np.ones((len(points), 1)), known])
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ summaries
    residuals = summaries - design @ coefficients
    freedom = len(points) - design.shape[1]
    spreads = np.where(residuals.any(axis=0), residuals.std(axis=0), np.inf)
    correlations = (residuals / spreads).T @ (residuals / spreads) / (freedom - size - 1)
    slopes = coefficients[:size]
    weights = slopes / spreads @ np.linalg.pinv(correlations, 1e-10, hermitian=True) / spreads

    # Noise alone gives each direction a strength of about `size`. That much is taken off.
    errors = inverse @ inverse.T
    strengths, directions = linalg.eigh(weights @ slopes.T, errors[:size, :size])
    shares = 1 - size / np.maximum(strengths, size)
    weights = errors[:size, :size] @ (directions * shares) @ directions.T @ weights
    precision = weights @ slopes.T
    gradients = (observed - coefficients[size]) @ weights.T
    chance = (errors[size, size] + fitted / freedom) * precision
    if len(observed) > 1:
        chance = chance + np.cov(gradients.T) / len(observed)
    is_clear = bool(strengths.max() > 5 * size)  # noise alone seldom exceeds 4 * size by much
    return Information(precision, gradients.mean(axis=0) + precision @ centre, chance, is_clear)


@dataclass(frozen=True)
class Posterior:
    """A Gaussian approximation. `chance` is the Monte Carlo covariance of its mean."""

    mean: np.ndarray
    covariance: np.ndarray
    chance: np.ndarray
    prior_variances: np.ndarray


@dataclass(frozen=True)
class Design:
    """The law `centre + frame ξ` of the points at which twins are simulated."""

    centre: np.ndarray
    frame: np.ndarray

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        half = np.clip(generator.standard_normal((count // 2, len(self.centre))), -2, 2)
        return self.centre + np.vstack([half, -half]) @ self.frame.T

    def distances(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.linalg.solve(self.frame, (points - self.centre).T), axis=0)

    def holds(self, points: np.ndarray) -> np.ndarray:
        return self.distances(points) < np.sqrt(len(self.centre)) + 1.2

    def is_like(self, other: "Design", distance: float, ratio: float) -> bool:
        stretches = np.linalg.svd(np.linalg.solve(self.frame, other.frame), compute_uv=False)
        return bool(self.distances(other.centre) < distance and abs(np.log(stretches)).max() < np.log(ratio))

    def posterior(self, found: Information, coordinates: Coordinates) -> Posterior:
        """The priors are taken as Gaussian around the centre."""
        steps = np.linalg.norm(self.frame, axis=1) / 4
        below, at, above = (coordinates.free_log_priors(self.centre + k * steps) for k in (-1, 0, 1))
        priors = np.maximum((2 * at - below - above) / steps**2, 0) + _TETHER**-2
        covariance = np.linalg.inv(found.precision + np.diag(priors))
        gradient = found.shift - found.precision @ self.centre + (above - below) / (2 * steps)
        chance = covariance @ found.chance @ covariance
        return Posterior(self.centre + covariance @ gradient, covariance, chance, 1 / priors)

    def towards(self, posterior: Posterior) -> "Design":
        """The next design. A regression says little of what lies far outside its points."""
        variances, axes = np.linalg.eigh(posterior.covariance)
        wanted = axes * np.minimum(_WIDTH * np.sqrt(variances), _WIDEST)
        axes, stretches, _ = np.linalg.svd(np.linalg.solve(self.frame, wanted))
        frame = self.frame @ (axes * np.clip(stretches, 0.15, 2)) @ axes.T
        step = (posterior.mean - self.centre) / max(1, float(self.distances(posterior.mean)) / _LONGEST_STEP)
        return Design(self.centre + step, frame)

    def suits(self, posterior: Posterior) -> bool:
        """Whether the estimate lies well within the points, and they are about as wide as they should be."""
        step = posterior.mean - self.centre
        is_near = step @ np.linalg.solve(posterior.covariance, step) < 1 + len(step)
        return bool(is_near) and self.is_like(self.towards(posterior), np.inf, 1.9)


class _Summaries:
    """One kind of summary. It keeps the twins of earlier rounds, and uses those that the design holds."""

    is_precise = False  # whether a single round is enough to set the design by

    def __init__(self, twins: Twins, coordinates: Coordinates, points: int, at_a_point: int) -> None:
        self.twins = twins
        self.coordinates = coordinates
        self.rounds = 0
        self.has_enough = False
        self._shape = points, at_a_point
        self._kept: list[np.ndarray] = []

    def learn(self, design: Design) -> Information:
        """Make a round of twins, and say what the data's summaries tell."""
        raise NotImplementedError

    def _simulate(self, design: Design, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The points and the twins of a new round, one to a row."""
        self.rounds += 1
        count, at_a_point = self._shape
        stream = self.twins.problem.stream.child(name, self.rounds)
        points = design.draw(count, stream.child("points").generator())
        data_sets = self.twins.simulate(self.coordinates.values(points), at_a_point, stream)
        return points.repeat(at_a_point, axis=0), np.vstack(list(data_sets))

    def _pooled(self, design: Design, *arrays: np.ndarray) -> list[np.ndarray]:
        """The rows of all the rounds that are finite and near. The first array has the points."""
        if self._kept:
            arrays = tuple(np.concatenate(pair) for pair in zip(self._kept, arrays, strict=True))
        is_used = design.holds(arrays[0]) & np.isfinite(np.column_stack(arrays)).all(axis=1)
        self._kept = [array[is_used] for array in arrays]
        in_a_round = np.prod(self._shape)
        if is_used.sum() < 0.7 * in_a_round / np.sqrt(self._shape[1]):
            raise FloatingPointError(self._failure(design))
        self.has_enough = is_used.sum() >= (_FULL_ROUNDS - 0.5) * in_a_round
        return self._kept

    def _failure(self, design: Design) -> str:
        values = self.coordinates.values(design.centre).tolist()
        return _BLOWN_UP.format(dict(zip(self.twins.names, values, strict=True)))


class _Local(_Summaries):
    """The summaries of `local_statistics.py`."""

    is_precise = True
    statistics: LocalStatistics

    def __init__(self, twins: Twins, coordinates: Coordinates) -> None:
        super().__init__(twins, coordinates, _POINTS, _TWINS_AT_A_POINT)
        self._kinds = differences(twins.problem.data, DofPositions(twins.problem.space))

    def learn(self, design: Design) -> Information:
        points, data_sets = self._simulate(design, "local")
        draws = np.arange(len(points)) // _TWINS_AT_A_POINT
        points, data_sets, draws = self._pooled(design, points, data_sets, draws)
        observed = self.twins.observed
        self.statistics = statistics = LocalStatistics(self._kinds, points, data_sets, draws, observed)
        nothing = np.zeros((len(points), 0))
        return information(points, statistics.of_twins, statistics(observed[None]), nothing, statistics.count)


class _Scores(_Summaries):
    """The rises of the filter's log evidence from one corner of a simplex to the others, in so far as they go
    beyond the `local` statistics."""

    def __init__(self, twins: Twins, coordinates: Coordinates, local: LocalStatistics | None) -> None:
        super().__init__(twins, coordinates, 8 + 4 * len(twins.names), 1)
        self._local = local
        self._simplex: Design | None = None
        self._observed: list[np.ndarray] = []

    def learn(self, design: Design) -> Information:
        twins, size = self.twins, len(design.centre)
        if self._simplex is None or not self._simplex.is_like(design, 3, 3):
            self._simplex, self._kept, self._observed = design, [], []
        corners = self._simplex.centre + 2 * linalg.helmert(size + 1).T @ self._simplex.frame.T
        points, data_sets = self._simulate(design, "scores")
        is_finite = np.isfinite(data_sets).all(axis=1)
        points, data_sets = points[is_finite], np.vstack([twins.observed, data_sets[is_finite]])
        stream = twins.problem.stream.child("filter", self.rounds)
        rises = np.diff(twins.log_evidences(self.coordinates.values(corners), data_sets, stream))
        self._observed += [rises[0]] if np.isfinite(rises[0]).all() else []
        if not self._observed:
            raise FloatingPointError(self._failure(design))
        known = np.zeros((len(data_sets), 0)) if self._local is None else self._local(data_sets)
        points, rises, known = self._pooled(design, points, rises[1:], known[1:] - known[0])

        # A filter that loses its way gives a wild value, which must not rule the regression.
        middle = np.median(rises, axis=0)
        scale = 4 * np.median(abs(rises - middle), axis=0) + 1e-6
        tamed, observed = (np.arcsinh((each - middle) / scale) for each in (rises, np.array(self._observed)))
        return information(points, tamed, observed, known, size)


@dataclass(frozen=True)
class _Outcome:
    found: Information
    posterior: Posterior
    design: Design  # for a further round
    converged: bool


def _learn(summaries: _Summaries, design: Design) -> Information:
    """If too many runs fail, the points may reach values at which the model does not work."""
    try:
        return summaries.learn(design)
    except FloatingPointError:
        return summaries.learn(replace(design, frame=design.frame / 3))


def _follow(summaries: _Summaries, design: Design, earlier: _Outcome | None) -> _Outcome:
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
        inverse = np.linalg.inv(quadratic.frame(_TETHER))
        precision = inverse.T @ inverse
        found = Information(precision, quadratic.gradient + precision @ design.centre, 0 * precision)
        posterior = design.posterior(known + found, coordinates)
        is_done = design.suits(posterior) or (number >= _NEWTON_STEPS and design.holds(posterior.mean))
        design = design.towards(posterior)
        if is_done:
            break
    return design


def indirect_estimate(twins: Twins, coordinates: Coordinates, first: np.ndarray) -> Estimate:
    size = len(first)
    start = Design(coordinates.free(first), _FIRST_WIDTH * np.eye(size))
    priors = start.posterior(Information.none(size), coordinates).prior_variances
    start = replace(start, frame=np.diag(np.minimum(_WIDTH * np.sqrt(priors), _FIRST_WIDTH)))
    local = _Local(twins, coordinates)
    outcome = _follow(local, start, None)
    is_unusual = local.statistics.is_unusual
    if is_unusual or not outcome.converged:
        design = _around_the_peak(twins, coordinates, start, Information.none(size))
        outcome = _follow(_Scores(twins, coordinates, None), design, None)
    else:
        design = _around_the_peak(twins, coordinates, outcome.design, outcome.found)
        outcome = _follow(_Scores(twins, coordinates, local.statistics), design, outcome)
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
