"""Readings that a guide would misjudge, since its stand-in for a step lacks bounds and corrections."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.datum import Datum
from ..runtime.parallel import total
from ..runtime.slow import warn_inference
from ..stepping.stepper import Stepper
from .intervals import Interval

_NEAR = 3.0  # standard deviations of a sensor's noise
_IGNORED = 1e8  # times its variance


def without_readings_at_bounds(datum: Datum, stepper: Stepper) -> Datum:
    """The observation as a guide is to see it, which leaves it to the weights to take in such readings.

    Every state beyond a bound is clipped to it, and so fits them. A guide would keep the paths from there.
    """
    bounds = stepper.operators.part.bounds
    if bounds is None or not datum.has_gaussian_noise:
        return datum
    positive, negative = (sign * (sign * datum.footprint).maximum(0) for sign in (1, -1))
    lower, upper = (np.clip(bound, -1e100, 1e100) for bound in bounds)
    extremes = [positive @ lower + negative @ upper, positive @ upper + negative @ lower]
    least, greatest = total(stepper.space.comm, np.array(extremes))
    is_diagonal = datum.covariance.ndim == 1
    variances = datum.covariance if is_diagonal else datum.covariance.diagonal()
    is_near = np.minimum(datum.target - least, greatest - datum.target) < _NEAR * np.sqrt(variances)
    if not is_near.any():
        return datum
    added = _IGNORED * variances * is_near
    return replace(datum, covariance=datum.covariance + (added if is_diagonal else np.diag(added)))


def warn_if_misread(stepper: Stepper, intervals: Sequence[Interval]) -> None:
    """A guide takes an `F` in a constraint at a step's start, where the step itself takes it at the end.

    So it misjudges what the last noise does to the unknown that the constraint determines. If it steers for a
    reading of that, the paths can be narrower than the posterior, and no weight shows it.
    """
    constraints = stepper.operators.constraints
    if constraints is None or not constraints.hold_drift or "misread" in stepper.operators.memo:
        return
    size = stepper.space.size
    data = [interval.datum for interval in intervals if interval.datum is not None]
    read = sum(constraints.rows[datum.rows.indices[datum.rows.data != 0] % size].sum() for datum in data)
    if total(stepper.space.comm, np.array([read], dtype=float))[0]:
        stepper.operators.memo["misread"] = True
        warn_inference(
            "a sensor reads an unknown that is determined by a constraint with F. The guide misjudges such a "
            "reading, so the variances may be too small even if the weights look healthy. Use "
            "guide=fg.guides.Unguided()"
        )
