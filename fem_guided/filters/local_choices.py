"""What the localised filter chooses from a few pilot paths: its guide, and the likelihood's split.

The pilot has noise of its own, so a choice never depends on the weights that follow from it.
"""

from dataclasses import dataclass

import numpy as np

PILOT_PATHS = 24
MIXED_SHARE = 0.3  # of the likelihood, for the particles, beside a Kalman step
_SMALL_SHARE = 0.1
_GAUSSIAN_SHAPE = 3.0
_INTO_TWO_MODES = 1.75  # shapes; the gap between them keeps chance from changing the choice
_OUT_OF_TWO_MODES = 2.1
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
    deviations = varying - varying.mean(axis=1, keepdims=True)
    standard = deviations / deviations.std(axis=1, keepdims=True)
    shape = np.median((standard**4).mean(axis=1) - (standard**3).mean(axis=1) ** 2)
    return float(np.nanmean([shape, earlier]))


def has_two_modes(shape: float, last: Choice) -> bool:
    """Then a Kalman step puts particles between the modes, and one affine fit serves neither."""
    return shape < (_OUT_OF_TWO_MODES if last.two_modes else _INTO_TWO_MODES)


def may_gain_from_a_fit(paper_spread: float) -> bool:
    return paper_spread > _EVEN


def fit_serves(paper_spread: float, linearised_spread: float) -> bool:
    """At a like spread the fit is the safer guide: the paper's pulls wrongly wherever the drift is fast."""
    return linearised_spread < _HARMFUL_FIT * paper_spread


def share_for(spread: float) -> float:
    """From the spread of the log weights at `MIXED_SHARE`."""
    return _SMALL_SHARE if spread > _UNEVEN else MIXED_SHARE
