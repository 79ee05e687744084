"""The Kalman update of the particles' parameters by one observation.

A number that acts on the whole domain correlates with every sensor, so no taper suits its covariance with
them. With many sensors the sampling error of that covariance looks like information, and the plain update
soon takes all the spread away. So the predictions are split as `y = B θ + e`, for the standardised scalars
`θ`. The rest `e` is local, and its covariance `C` is tapered. All that the data say of `θ` is then in

    s = B̂ᵀ (C + Σ)⁻¹ (y − ȳ) = J θ + noise,      J = B̂ᵀ (C + Σ)⁻¹ B.

The error of the estimate `B̂` adds `tr((C + Σ)⁻¹ C) / N` to `B̂ᵀ (C + Σ)⁻¹ B̂`, which is taken off to find `J`.
The scalars are updated by `s`, and given the spread that is left after that. As the number `N` of particles
grows this tends to the Kalman update.

Whatever has a place, such as a field, has its covariance with `e` tapered as the state's is. A regression
with `d` degrees of freedom fits the particles better than it does the truth, and no noise of the model gives
a parameter back the spread that it loses so. Its deviations are therefore divided by `1 − d / N`, as in
generalised cross-validation, though never beyond their size before the update.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special, stats

from ..data.datum import Datum

_OF_SCORES = 0.1  # the standard deviation of the noise that normal scores are given, to keep them regular


class Features(NamedTuple):
    """What is regressed on. There may be several rows for each sensor, in blocks one below the other."""

    predicted: np.ndarray  # (row, particle)
    observed: np.ndarray
    whitener: sp.csr_array  # of the noise that `predicted` lacks
    errors: np.ndarray | None  # draws of that noise, if the update is to be perturbed by them

    @classmethod
    def of(
        cls,
        datum: Datum,
        predicted: np.ndarray,
        errors: np.ndarray | None,
        with_sizes: bool,
        generator: np.random.Generator,
    ) -> "Features":
        """Values whose noise is not Gaussian are ranked among simulated ones, if they can be simulated.

        A parameter that widens the predictions, or moves two modes apart, leaves their mean as it is. It
        shows in their distances from the mean, which are added `with_sizes`.
        """
        own = cls(predicted, datum.target, datum.whitener, errors)
        if (datum.has_gaussian_noise and not with_sizes) or not datum.offers("sample"):
            return own
        values = np.column_stack([datum.values, np.nan_to_num(datum.replicates(generator, predicted))])
        if not datum.has_gaussian_noise:
            own = cls._ranked(values)
        if not with_sizes:
            return own
        sizes = cls._ranked(abs(values - values.mean(axis=1, keepdims=True)))
        return cls(
            np.vstack([own.predicted, sizes.predicted]),
            np.concatenate([own.observed, sizes.observed]),
            sp.block_diag([own.whitener, sizes.whitener], format="csr"),
            None if own.errors is None else np.vstack([own.errors, np.zeros(predicted.shape)]),
        )

    @classmethod
    def _ranked(cls, values: np.ndarray) -> "Features":
        """The first column is the observed one."""
        scores = special.ndtri((stats.rankdata(values, axis=1) - 0.5) / values.shape[1])
        return cls(scores[:, 1:], scores[:, 0], sp.eye_array(len(values), format="csr") / _OF_SCORES, None)


def _deviations(block: np.ndarray) -> np.ndarray:
    """Their products with each other are covariances."""
    return (block - block.mean(axis=1, keepdims=True)) / np.sqrt(block.shape[1] - 1)


def _power(matrix: np.ndarray, exponent: float, least: float) -> np.ndarray:
    """Of a symmetric matrix, whose eigenvalues are first raised to the `least`."""
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, least) ** exponent @ axes.T


class Regression:
    """`scalars` (parameter, particle) are those that have no place, and `tapers` lie between the sensors."""

    def __init__(self, features: Features, scalars: np.ndarray, tapers: np.ndarray) -> None:
        count = scalars.shape[1]
        whitener = features.whitener
        self._blocks = len(features.observed) // len(tapers)
        spread = _deviations(features.predicted)

        # 1. Split the predictions. From here on, the noise of the sensors is white.
        self._basis = np.linalg.qr(_deviations(scalars).T)[0].T
        slopes = spread @ self._basis.T
        freedom = count - 1 - len(scalars)
        self._rest = (spread - slopes @ self._basis) * np.sqrt((count - 1) / freedom)
        tapered = self._rest @ self._rest.T * np.tile(tapers, (self._blocks, self._blocks))
        local = _power(whitener @ (whitener @ tapered).T, 1, 0) + np.eye(len(tapered))
        slopes, rest, spread = whitener @ slopes, whitener @ self._rest, whitener @ spread

        # 2. Each particle's gap from the data, which is that of the update of the states.
        variances, axes = np.linalg.eigh(local + slopes @ slopes.T)
        variances = np.maximum(variances, 1)[:, None]
        gaps = (whitener @ (features.observed - features.predicted.mean(axis=1)))[:, None]
        if features.errors is None:
            gaps = gaps - axes @ (axes.T @ spread / (1 + variances**-0.5)) * np.sqrt(count - 1)
        else:
            gaps = gaps + (whitener @ _deviations(features.errors) - spread) * np.sqrt(count - 1)
        self._leverages = np.sum((whitener.T @ (axes @ (axes.T @ rest / variances))) * self._rest, axis=1)
        self._pulls = whitener.T @ (axes @ (axes.T @ gaps / variances))

        # 3. Update the standardised scalars by the statistic `s`.
        self._changes = np.zeros(scalars.shape)
        if not len(scalars):
            return
        weights, solved_rest = np.hsplit(np.linalg.solve(local, np.hstack([slopes, rest])), [len(scalars)])
        identity = np.eye(len(scalars))
        information = _power(weights.T @ slopes - np.sum(rest * solved_rest) / (count - 1) * identity, 1, 0)
        seen = weights.T @ rest
        covariance = information @ information + seen @ seen.T + weights.T @ weights
        gain = information @ np.linalg.pinv(covariance, hermitian=True)
        before = self._basis * np.sqrt(count - 1)
        after = before + gain @ (weights.T @ gaps)
        deviations = _deviations(after)
        scaling = _power(identity - gain @ information, 0.5, 0) @ _power(
            deviations @ deviations.T, -0.5, 1e-30
        )
        self._changes = after.mean(axis=1)[:, None] + scaling @ deviations * np.sqrt(count - 1) - before

    def change(self, values: np.ndarray, tapers: np.ndarray | None = None) -> np.ndarray:
        """The update of some values (row, particle): of the scalars, or of others with these `tapers` (row,
        sensor)."""
        deviations = _deviations(values)
        change = deviations @ self._basis.T @ self._changes
        if tapers is None:
            return change
        tapers = np.tile(tapers, self._blocks)
        change += (deviations @ self._rest.T * tapers) @ self._pulls
        after = values + change
        factors = 1 / (1 - np.clip(tapers @ self._leverages / values.shape[1], 0, 0.5))
        factors = np.clip(values.std(axis=1) / (after.std(axis=1) + 1e-300), 1, factors)
        return change + (factors[:, None] - 1) * (after - after.mean(axis=1, keepdims=True))
