"""Paths of the model itself, with noise that is drawn and dropped piece by piece."""

import numpy as np

from ..runtime.random import Stream
from ..stepping.grid import step_sizes
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .base import Unguided
from .intervals import Interval
from .proposal import Proposal

STEPS_AT_ONCE = 100


class FreePath:
    """Over one interval. `start` is given if it begins at `X₀`."""

    def __init__(self, stepper: Stepper, start: Start | None, interval: Interval) -> None:
        stepper.schemes.retain(step_sizes(interval.times))
        pieces = Interval(interval.times, None, interval.extra_steps).pieces(STEPS_AT_ONCE)
        self._proposal = Proposal(stepper, start, pieces, Unguided())
        self.noise_bytes = 4 * pieces[0].steps * stepper.source.size  # held at a time, for each particle

    def run(self, states: np.ndarray, stream: Stream, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states (time, row, particle) at the extra times and at the end, and log weights: 0 or, after a
        blow-up, −∞."""
        recorded = []
        log_weights = np.zeros(len(labels))
        for piece in range(len(self._proposal.intervals)):
            paths = self._proposal.draw(piece, states, stream, labels, record="extra")
            states = paths.ends[0]
            log_weights += paths.log_weights[0]
            recorded.append(paths.recorded)
        return np.concatenate([*recorded, states[None]]), log_weights
