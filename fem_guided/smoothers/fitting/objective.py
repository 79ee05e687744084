"""What `fit` maximises."""

from collections.abc import Sequence

import numpy as np

from .coordinates import Coordinates
from .evidence import Evidence


class Objective:
    """The log evidence and the log prior, as a function of the coordinates."""

    def __init__(self, evidence: Evidence, coordinates: Coordinates) -> None:
        self._evidence = evidence
        self._coordinates = coordinates
        self.is_noisy = evidence.guide is not None

    def __call__(self, points: Sequence[np.ndarray] | np.ndarray, rough: bool = False) -> np.ndarray:
        values = [self._coordinates.values(free) for free in points]
        return self._evidence(values, rough) + [self._coordinates.log_prior(own) for own in values]

    def centre_on(self, free: np.ndarray, afresh: bool) -> None:
        self._evidence.centre_on(self._coordinates.values(free), afresh)
