"""What the localised filter chooses from a few pilot paths: its guide, and the likelihood's split.

The pilot has noise of its own, so a choice never depends on the weights that follow from it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..runs.predictions import PILOT_PATHS

MIXED_SHARE = 0.3  # of the likelihood, for the particles, beside a Kalman step
_SMALL_SHARE = 0.1
_GAUSSIAN_SHAPE = 3.0
_INTO_TWO_MODES = 1.75  # shapes; the gap between them keeps chance from changing the choice
_OUT_OF_TWO_MODES = 2.1
_TWO_PHASES = 1.4  # the shape of all the sensors' predictions together
_BIMODAL = 0.6  # Sarle's coefficients of 24 paths: about 0.45 for a Gaussian, and 1 for two points
_STILL_BIMODAL = 0.55
_EVEN = 0.5  # a spread of the log weights that no guide need improve on
_UNEVEN = 1.5
_HARMFUL_FIT = 1.3  # the ratio of the spreads
_FIRST_TRIALS = (0, 1, 5)  # the observations' numbers
_BETWEEN_TRIALS = 20


@dataclass(frozen=True)
class Choice:
    linearises: bool = False  # or else follows the paper's guide
    share: float = 1.0  # the power of the likelihood that the particles take; a Kalman step takes the rest
    spread: float = 0.0  # of a patch's log weights, when this was chosen
    shape: float = np.nan  # of the free predictions, averaged over the trials so far
    two_modes: bool = False
    bimodality: float = np.nan  # Sarle's coefficient of the free predictions, averaged likewise

    def is_due(self, number: int, latest_spread: float) -> bool:
        """Trials grow rarer, unless the weights have become far more uneven."""
        scheduled = number in _FIRST_TRIALS or number % _BETWEEN_TRIALS == 0
        return scheduled or latest_spread > 2 * self.spread + _EVEN


def shape_of(predictions: np.ndarray, earlier: float) -> float:
    """Kurtosis less squared skewness of a typical sensor's predictions (sensor, path), averaged with its
    earlier value. It is 3 for a Gaussian, a little less in a small sample, and 1 for two points."""
    varying = predictions[(predictions != predictions[:, :1]).any(axis=1)]
    if predictions.shape[1] < PILOT_PATHS // 2 or not len(varying):
        return _GAUSSIAN_SHAPE
    squared_skewness, kurtosis = _skewness_and_kurtosis(varying)
    return float(np.nanmean([np.median(kurtosis - squared_skewness), earlier]))


def _skewness_and_kurtosis(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first is squared."""
    deviations = rows - rows.mean(axis=1, keepdims=True)
    standard = deviations / deviations.std(axis=1, keepdims=True)
    return (standard**3).mean(axis=1) ** 2, (standard**4).mean(axis=1)


def has_two_modes(shape: float, last: Choice) -> bool:
    """Then a Kalman step puts particles between the modes, and one affine fit serves neither."""
    return shape < (_OUT_OF_TWO_MODES if last.two_modes else _INTO_TWO_MODES)


def with_modes_of(predictions: np.ndarray, last: Choice) -> Choice:
    """The same finding, from the predictions (sensor, path) of any number of observations in a row.

    Once the phases have formed, a typical sensor's predictions are in one mode, with a few in the other.
    Sarle's coefficient still sees that. It also sees rare pulses, which a Kalman step serves better. So two
    modes are first declared only if they are also found at a typical sensor, or over all of them together.
    """
    varying = predictions[(predictions != predictions[:, :1]).any(axis=1)]
    if predictions.shape[1] < PILOT_PATHS // 2 or not len(varying):
        return last
    squared_skewness, kurtosis = _skewness_and_kurtosis(varying)
    bimodality = float(np.nanmean([np.mean((1 + squared_skewness) / kurtosis), last.bimodality]))
    if last.two_modes:
        return replace(last, bimodality=bimodality, two_modes=bimodality > _STILL_BIMODAL)
    are_found = (
        shape_of(varying, np.nan) < _INTO_TWO_MODES or shape_of(varying.reshape(1, -1), np.nan) < _TWO_PHASES
    )
    return replace(last, bimodality=bimodality, two_modes=bimodality > _BIMODAL and are_found)


def may_gain_from_a_fit(paper_spread: float) -> bool:
    return paper_spread > _EVEN


def fit_serves(paper_spread: float, linearised_spread: float) -> bool:
    """At a like spread the fit is the safer guide: the paper's pulls wrongly wherever the drift is fast."""
    return linearised_spread < _HARMFUL_FIT * paper_spread


def share_for(spread: float) -> float:
    """Choose the particles' share from the spread that the log weights have at `MIXED_SHARE`."""
    return _SMALL_SHARE if spread > _UNEVEN else MIXED_SHARE
