"""Statistics of a data set that need no filter, and the combinations of them that tell the parameters.

On a large domain the same physics is seen many times over. So much of what the data say lies in how often
each value occurs, and each difference between neighbours in space or in time. A regression on twins finds
the combinations of those frequencies that predict the parameters (Fearnhead and Prangle, 2012).
"""

from collections.abc import Sequence

import numpy as np

from ...data.datum import Datum
from ...fem.geometry import search_tree
from ...fem.places import DofPositions

_NEIGHBOURS = 4
_LEVELS = np.linspace(-2.4, 2.4, 13)  # of the values, in mean deviations
_LEVEL_WIDTH = 0.4
_WIDTHS = np.array([0.08, 0.3, 1.0, 3.0])  # of the differences, in the same unit
_FOLDS = 10
_RIDGES = np.geomspace(1e-3, 10, 9)  # against the statistics' variances, which are 1
_UNUSUAL = 1.5  # times the greatest leverage among the twins


def differences(data: Sequence[Datum], places: DofPositions) -> list[np.ndarray]:
    """Return each kind of difference as an array (3, difference) of positions in a data set. A difference is
    the first value less the mean of the other two. Collective."""
    beside, before = [], []
    first, earlier = 0, None
    for datum in data:
        if not len(datum.values):
            continue
        centres = places.of(datum.footprint)
        tree, own = search_tree(centres), np.arange(len(centres))
        nearest = tree.query(centres, _NEIGHBOURS + 1)[1]
        others = np.take_along_axis(nearest, np.argsort(nearest == own[:, None], kind="stable"), axis=1)
        beside.append(np.where(others < len(own), first + others, -1))
        before.append(np.full(len(own), -1) if earlier is None else earlier[0] + earlier[1].query(centres)[1])
        earlier = first, tree
        first += len(own)
    near, last = np.vstack(beside).T, np.concatenate(before)
    own, second_last = np.arange(first), np.where(last < 0, -1, last[last])
    kinds = [
        np.hstack([[own, near[0], near[0]], [own, near[1], near[1]]]),
        np.hstack([[own, near[2], near[2]], [own, near[3], near[3]]]),
        np.array([own, near[0], near[1]]),
        np.array([own, last, last]),
        np.array([last, own, second_last]),
    ]
    kinds = [kind[:, (kind >= 0).all(axis=0)] for kind in kinds]
    return [kind for kind in kinds if kind.size]


class LocalStatistics:
    """It learns to predict the `points` from the `twins` that were simulated there, one to a row.

    `of_twins` are the predictions, each made without that twin's fold. Twins with the same number in `draws`
    share their point, and so their fold. If the `observed` data are unlike every twin, a fine combination
    would extrapolate wildly. It is then made coarser, and `is_unusual` is set.
    """

    def __init__(
        self,
        kinds: list[np.ndarray],
        points: np.ndarray,
        twins: np.ndarray,
        draws: np.ndarray,
        observed: np.ndarray,
    ) -> None:
        self._kinds = kinds
        self._centres, self._deviations = _centres_and_deviations(twins)
        frequencies = self._frequencies(twins)
        self._means, self._spreads = frequencies.mean(axis=0), frequencies.std(axis=0) + 1e-3 / len(observed)
        design, own = (frequencies - self._means) / self._spreads, self._standardised(observed[None])
        self.count = design.shape[1]
        for ridge in _RIDGES:
            gram = design.T @ design + ridge * len(design) * np.eye(self.count)
            rows = np.vstack([own, design])
            leverages = np.sum(rows @ np.linalg.inv(gram) * rows, axis=1)
            greatest = leverages[1:].max()
            if leverages[0] < _UNUSUAL * greatest / (1 - greatest):
                break
        self.is_unusual = bool(ridge > _RIDGES[0])
        targets = points - points.mean(axis=0)
        moments = design.T @ targets
        self._weights = np.linalg.solve(gram, moments)
        self.of_twins = np.empty(points.shape)
        for fold in range(_FOLDS):
            is_out = draws % _FOLDS == fold
            out = design[is_out]
            weights = np.linalg.solve(gram - out.T @ out, moments - out.T @ targets[is_out])
            self.of_twins[is_out] = out @ weights

    def __call__(self, data_sets: np.ndarray) -> np.ndarray:
        return self._standardised(data_sets) @ self._weights

    def _standardised(self, data_sets: np.ndarray) -> np.ndarray:
        return (self._frequencies(data_sets) - self._means) / self._spreads

    def _frequencies(self, data_sets: np.ndarray) -> np.ndarray:
        """Smooth histograms. They are bounded, so that a few wild values change them little."""
        values = np.clip((data_sets - self._centres) / self._deviations, -12, 12).astype(np.float32).T.copy()
        columns = [_mean_kernel(values - level, _LEVEL_WIDTH) for level in _LEVELS.tolist()]
        for first, second, third in self._kinds:
            gaps = values[first] - (values[second] + values[third]) / 2
            columns += [_mean_kernel(gaps, width) for width in _WIDTHS.tolist()]
        return np.array(columns).T


def _mean_kernel(gaps: np.ndarray, width: float) -> np.ndarray:
    return np.mean(1 / (1 + (gaps / width) ** 2 / 3) ** 2, axis=0, dtype=float)


def _centres_and_deviations(twins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's mean and mean deviation over the twins, without the wildest. Means that differ only by
    chance are drawn together (James and Stein), since their errors would blur the differences."""
    tamed = np.clip(twins, *np.quantile(twins, [0.02, 0.98], axis=0))
    means = tamed.mean(axis=0)
    deviations = abs(tamed - means).mean(axis=0)
    deviations[deviations <= 1e-12 * abs(means)] = 1
    chance = tamed.var(axis=0).mean() / len(twins)
    kept = 1 - chance / means.var() if means.var() > chance else 0
    return means.mean() + kept * (means - means.mean()), deviations
