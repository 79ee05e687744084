"""The Gaussians that a guide follows in place of other likelihoods.

A stand-in that is narrower than the likelihood's widest tail gives weights of infinite variance. So each is
chosen against its sensor's predictive law, by quadrature in one dimension, to make `∫ p² / q` small, where
`p` and `q` are that law times the likelihood and times the stand-in.

Sensors and times that see the same thing share one tail. So the predictive law is joint, and a stand-in is
fitted as if all those that are correlated with it were its copies: this is power expectation propagation.

Values with no stand-in of their own, censored or transformed, may have plateaus and several modes. Under each
other's stand-ins they would agree on one mode by chance, so each is fitted without the others. And `n` copies
count as `√n` in shaping the fit, or one value that noise has put off a plateau would cut that plateau away.
They count in full if the sensor is monotone, and that changes little but the width.

Counts with an identity link are not fitted where most paths expect no count. A bound may hold those paths at
zero, and their spread then says nothing of the noise that the guide steers. A count of 0 is ignored there,
since most paths agree with it already, and any other count keeps the likelihood's own stand-in.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..data.datum import Datum
from ..data.likelihoods import FullLikelihood, SensorPrediction
from .fit import Fit, StandIn

_MOST_JOINT_VALUES = 400  # observations are fitted together until they hold so many values
_MARGIN = 1.2  # on the predictive variances, which come from a sample
_SWEEPS = 12
_NEWTON_STEPS = 6
_NODES = np.linspace(-1, 1, 129)[:, None]
_REACH = 6.0  # of the quadrature, in predictive standard deviations
_NEGLIGIBLE = 12.0  # a log density so far below its peak is never met by a particle
_FLAT = 1e-3  # the least precision of a stand-in, relative to that of the prediction
_IGNORED = 1e-8  # the factor of the precision of a stand-in that the guide is to ignore


def fit_stand_ins(data: Sequence[Datum], predictions: Sequence[np.ndarray]) -> dict[float, StandIn]:
    """By time, from each observation's predictions (sensor, path) along the same free paths."""
    stand_ins: dict[float, StandIn] = {}
    for block in _blocks([len(datum.values) for datum in data]):
        stand_ins |= _fit_jointly(data[block], np.vstack(predictions[block]))
    return stand_ins


def followed(fit: Fit, datum: Datum) -> Datum:
    """The observation as the guide is to see it.

    A fit holds its stand-ins for the likelihood as the run began. When parameters change that, they are
    shifted and widened as the likelihood's own stand-in is.
    """
    seen = fit.stand_in(datum)
    if seen is datum:
        return seen
    if datum.dependence is not None:
        shift, factor = datum.change_of_stand_in()
        seen = replace(seen, target=seen.target + shift, covariance=seen.covariance * factor)
    if datum.is_gaussian is not None and datum.covariance.ndim == 2:  # these keep their correlations
        among_gaussians = np.outer(datum.is_gaussian, datum.is_gaussian)
        seen = replace(seen, covariance=np.where(among_gaussians, datum.covariance, seen.dense_covariance()))
    return seen


def _as_at_first(datum: Datum, target: np.ndarray, variances: np.ndarray) -> StandIn:
    shift, factor = datum.change_of_stand_in()
    return StandIn(target - shift, variances / factor)


def _blocks(counts: list[int]) -> Iterator[slice]:
    first = 0
    for last in range(1, len(counts) + 1):
        if last == len(counts) or sum(counts[first : last + 1]) > _MOST_JOINT_VALUES:
            yield slice(first, last)
            first = last


@dataclass(frozen=True)
class _Gaussians:
    """`exp(information u − ½ precision u²)` for each value, with `u` in standard units of its prediction."""

    information: np.ndarray
    precision: np.ndarray

    @classmethod
    def with_moments(cls, mean: np.ndarray, variance: np.ndarray) -> "_Gaussians":
        return cls(mean / variance, 1 / variance)

    @property
    def mean(self) -> np.ndarray:
        return self.information / self.precision

    def to_the(self, power: np.ndarray | float) -> "_Gaussians":
        return _Gaussians(power * self.information, power * self.precision)

    def __mul__(self, other: "_Gaussians") -> "_Gaussians":
        return _Gaussians(self.information + other.information, self.precision + other.precision)

    def __truediv__(self, other: "_Gaussians") -> "_Gaussians":
        return self * other.to_the(-1)

    def towards(self, other: "_Gaussians", share: float) -> "_Gaussians":
        return self.to_the(1 - share) * other.to_the(share)

    def where(self, condition: np.ndarray, other: "_Gaussians") -> "_Gaussians":
        """These where the condition holds, and the others elsewhere."""
        information = np.where(condition, self.information, other.information)
        return _Gaussians(information, np.where(condition, self.precision, other.precision))

    def log_values(self, u: np.ndarray) -> np.ndarray:
        return -self.precision * (u - self.mean) ** 2 / 2


@np.errstate(all="ignore")
def _fit_jointly(data: Sequence[Datum], predictions: np.ndarray) -> dict[float, StandIn]:
    is_unknown = np.concatenate([datum.has_no_stand_in for datum in data])
    centre, scale, first = _standardised(data, predictions, is_unknown)
    expects_none = _expects_no_count(data, predictions) & ~is_unknown
    is_zero = np.concatenate([datum.values == 0 for datum in data])
    first = first.to_the(np.where(expects_none & is_zero, _IGNORED, 1.0))
    is_kept = np.concatenate([_is_gaussian(datum) for datum in data]) | expects_none
    root = _correlation_root((predictions - centre[:, None]) / scale[:, None])
    splits = np.cumsum([len(datum.values) for datum in data])[:-1]
    stand_ins = first
    farthest = np.zeros(len(centre))
    for sweep in range(_SWEEPS):
        marginals, copies = _posterior(root, stand_ins, is_kept)
        cavities = marginals / stand_ins.to_the(copies)
        cavities = _Gaussians(cavities.information, np.maximum(cavities.precision, 0.5))  # against rounding
        powers = copies
        if is_unknown.any():
            apart, count = _without_each_other(root, stand_ins, is_unknown)
            cavities = apart.where(is_unknown, cavities)
            marginals = (apart * stand_ins.to_the(count)).where(is_unknown, marginals)
            powers = np.where(is_unknown, np.sqrt(count), copies)
            copies = np.where(is_unknown, count, copies)
            farthest = np.maximum(farthest, abs(marginals.mean - cavities.mean))
        u = _quadrature_nodes(marginals, cavities)
        if is_unknown.any():
            u = _with_both_sides(u, cavities, farthest)
        prediction = SensorPrediction(centre + scale * marginals.mean, centre, scale, powers)
        log_likelihoods = _profiles(data, centre + scale * u, prediction)
        best = _least_weight_variance(u, cavities.log_values(u) + powers * log_likelihoods, cavities)
        if np.any(powers < copies):
            full = _least_weight_variance(u, cavities.log_values(u) + copies * log_likelihoods, cavities)
            agree = _agree(full / cavities, copies, best / cavities, powers)
            best = full.where(agree & _is_monotone(data, centre + scale * u), best)
        best = marginals.where(is_kept, best)
        fitted = first.where(is_kept, (best / cavities).to_the(1 / copies))
        stand_ins = stand_ins.towards(fitted, 1.0 if sweep == 0 else 0.7)
        shifts = abs(best.mean - marginals.mean) * np.sqrt(best.precision)
        if shifts.max() < 0.1 and abs(np.log(best.precision / marginals.precision)).max() < 0.1:
            break
    targets = np.split(centre + scale * stand_ins.mean, splits)
    variances = np.split(scale**2 / stand_ins.precision, splits)
    fitted_pairs = zip(data, targets, variances, strict=True)
    return {datum.time: _as_at_first(datum, *pair) for datum, *pair in fitted_pairs}


def _is_gaussian(datum: Datum) -> np.ndarray:
    return np.zeros(len(datum.values), dtype=bool) if datum.is_gaussian is None else datum.is_gaussian


def _standardised(
    data: Sequence[Datum], predictions: np.ndarray, is_unknown: np.ndarray
) -> tuple[np.ndarray, np.ndarray, _Gaussians]:
    """The centre and scale of each prediction, and in those units the likelihoods' own stand-ins, or flat
    ones where they have none."""
    centre = predictions.mean(axis=1)
    spread = predictions.var(axis=1, ddof=1)
    targets = np.concatenate([datum.target for datum in data])
    variances = np.concatenate([datum.variances for datum in data])
    sizes = np.where(is_unknown, centre**2 + (spread == 0), variances)
    scale = np.sqrt(_MARGIN * spread + 1e-12 * sizes)
    own = _Gaussians.with_moments((targets - centre) / scale, variances / scale**2)
    flat = _Gaussians(np.zeros(len(centre)), np.full(len(centre), _FLAT))
    return centre, scale, flat.where(is_unknown, own)


def _correlation_root(standardised: np.ndarray) -> np.ndarray:
    """Of the sample correlations, less those that chance explains."""
    paths = standardised.shape[1]
    correlations = standardised @ standardised.T * _MARGIN / (paths - 1)
    correlations[abs(correlations) < min(3 / np.sqrt(paths), 0.5)] = 0
    np.fill_diagonal(correlations, 1)
    squares, vectors = np.linalg.eigh(correlations)
    root = vectors * np.sqrt(np.maximum(squares, 0))
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _covariance(root: np.ndarray, stand_ins: _Gaussians) -> np.ndarray:
    stacked = np.vstack([np.eye(len(root)), np.sqrt(stand_ins.precision)[:, None] * root])
    half = linalg.solve_triangular(np.linalg.qr(stacked, mode="r"), root.T, trans="T")
    return half.T @ half


def _posterior(
    root: np.ndarray, stand_ins: _Gaussians, is_exact: np.ndarray
) -> tuple[_Gaussians, np.ndarray]:
    """Each value's law under all the stand-ins, and how many copies of its own they amount to there.

    One that is exact has no tail to share, and is no copy.
    """
    covariance = _covariance(root, stand_ins)
    variance = covariance.diagonal()
    by_precision = covariance**2 @ (stand_ins.precision * ~is_exact) / (stand_ins.precision * variance**2)
    by_count = covariance**2 @ (~is_exact / variance) / variance
    marginals = _Gaussians.with_moments(covariance @ stand_ins.information, variance)
    return marginals, np.where(is_exact, 1.0, np.minimum(by_precision, by_count))


def _without_each_other(
    root: np.ndarray, stand_ins: _Gaussians, which: np.ndarray
) -> tuple[_Gaussians, np.ndarray]:
    """Each value's law without the stand-ins of `which`, and how many copies of it those amount to."""
    none = _Gaussians(np.zeros(len(root)), np.zeros(len(root)))
    others = none.where(which, stand_ins)
    covariance = _covariance(root, others)
    variance = covariance.diagonal()
    count = np.maximum(covariance**2 @ (which / variance) / variance, 1)
    return _Gaussians.with_moments(covariance @ others.information, variance), count


def _agree(
    first: _Gaussians, first_power: np.ndarray, second: _Gaussians, second_power: np.ndarray
) -> np.ndarray:
    """Whether fits to two powers of a likelihood are much the same Gaussian, as near a single peak."""
    ratio = first.to_the(1 / first_power).precision / second.to_the(1 / second_power).precision
    return (abs(np.log(ratio)) < np.log(2)) & ((first.mean - second.mean) ** 2 * second.precision < 1)


def _quadrature_nodes(marginals: _Gaussians, cavities: _Gaussians) -> np.ndarray:
    """Of shape (node, value): dense where the posterior is, and reaching as far as the prediction."""
    width = marginals.precision**-0.5
    reach = abs(marginals.mean - cavities.mean) + _REACH * cavities.precision**-0.5
    return marginals.mean + width * np.sinh(_NODES * np.arcsinh(reach / width))


def _with_both_sides(u: np.ndarray, cavities: _Gaussians, distance: np.ndarray) -> np.ndarray:
    """With even nodes too, which reach so far beyond the prediction either way: there may be other modes."""
    even = cavities.mean + _NODES * (distance + _REACH * cavities.precision**-0.5)
    return np.sort(np.vstack([u, (even[:-1] + even[1:]) / 2]), axis=0)


def _spans(data: Sequence[Datum]) -> Iterator[tuple[Datum, FullLikelihood, np.ndarray]]:
    """Each observation, with its likelihood and the numbers of its values among all."""
    first = 0
    for datum in data:
        yield datum, datum.likelihood, first + np.arange(len(datum.values))
        first += len(datum.values)


def _profiles(data: Sequence[Datum], nodes: np.ndarray, prediction: SensorPrediction) -> np.ndarray:
    """The log likelihood at each value's nodes."""
    return np.hstack(
        [
            likelihood._profiles(datum.values, nodes[:, own], datum.sensors, prediction[own])
            for datum, likelihood, own in _spans(data)
        ]
    )


def _is_monotone(data: Sequence[Datum], nodes: np.ndarray) -> np.ndarray:
    spans = _spans(data)
    return np.concatenate([law._is_monotone(nodes[:, own], datum.sensors) for datum, law, own in spans])


def _expects_no_count(data: Sequence[Datum], predictions: np.ndarray) -> np.ndarray:
    """For each value, whether most paths expect no count."""
    by_path = [law._expects_no_count(predictions[own].T, datum.sensors) for datum, law, own in _spans(data)]
    return np.hstack(by_path).mean(axis=0) > 0.5


def _least_weight_variance(u: np.ndarray, log_p: np.ndarray, cavities: _Gaussians) -> _Gaussians:
    """The `q`, no wider than the cavity, that minimises `∫ p² / q`."""
    log_p = np.where(np.isfinite(log_p), log_p, -np.inf)
    nowhere = np.isinf(log_p).all(axis=0)  # then the guide is to ignore this value
    log_p = np.where(nowhere, cavities.log_values(u), log_p)
    log_p = log_p - log_p.max(axis=0)
    log_p[log_p < -_NEGLIGIBLE] = -np.inf
    spacing = np.gradient(u, axis=0)
    masses = _masses(log_p, spacing)
    mean = (masses * u).sum(axis=0)
    # Start from the narrowest Gaussian that is nowhere far below p.
    covering = (((u - mean) ** 2 + spacing**2) / (2 * (1 - log_p))).max(axis=0)
    q = _Gaussians.with_moments(mean, covering)
    for _ in range(_NEWTON_STEPS):
        q = _newton_step(q, u, _masses(2 * log_p - q.log_values(u), spacing))
    return _Gaussians.with_moments(q.mean, 1 / np.maximum(q.precision, (1 + _FLAT) * cavities.precision))


def _masses(log_density: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    masses = np.exp(log_density - log_density.max(axis=0)) * spacing
    return masses / masses.sum(axis=0)


def _newton_step(q: _Gaussians, u: np.ndarray, masses: np.ndarray) -> _Gaussians:
    """`log ∫ p² / q` is convex in the natural parameters of `q`, and least where `q` has the moments of
    `p² / q`, whose `masses` are given. The step is taken in the standard units of `q`, and damped."""
    v = (u - q.mean) * np.sqrt(q.precision)
    statistics = np.stack([v, v**2])
    means = (statistics * masses).sum(axis=1)
    deviations = statistics - means[:, None]
    hessian = np.einsum("inj,knj->jik", deviations * masses, deviations) + np.diag([1.0, 2.0])
    descent = means.T - [0.0, 1.0]
    step = np.linalg.solve(hessian, descent[..., None])[..., 0]
    step /= 1 + np.sqrt((step * descent).sum(axis=1, keepdims=True))
    precision = np.maximum(1 - 2 * step[:, 1], 0.25)
    mean = q.mean + step[:, 0] / precision / np.sqrt(q.precision)
    return _Gaussians.with_moments(mean, 1 / (precision * q.precision))
