"""The warning about sensors that no guide can steer for."""

from collections.abc import Sequence

import numpy as np

from ..runtime.parallel import total
from ..runtime.slow import warn_inference
from ..stepping.stepper import Stepper
from .intervals import Interval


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
