"""Paths of the model itself, with noise that is drawn and dropped piece by piece."""

import numpy as np

from ..runtime.random import Stream
from ..stepping.grid import step_sizes
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .base import Unguided
from .intervals import Interval
from .proposal import Proposal

_STEPS_AT_ONCE = 100


class FreePath:
    """Over one interval. `start` is given if it begins at `X₀`."""

    def __init__(self, stepper: Stepper, start: Start | None, interval: Interval) -> None:
        stepper.schemes.retain(step_sizes(interval.times))
        pieces = Interval(interval.times, None, interval.marks).pieces(_STEPS_AT_ONCE)
        self._proposal, self.longest = Proposal(stepper, start, pieces, Unguided()), pieces[0].steps

    def run(self, states: np.ndarray, stream: Stream, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states (time, row, particle) at the marks and at the end, and 0 or, after a blow-up, −∞."""
        proposal, recorded, logs = self._proposal, [], np.zeros(len(labels))
        initial = labels if proposal.start is None else proposal.start.noise(stream, labels)
        for j in range(len(proposal.intervals)):
            noise = proposal.stepper.source.draw(stream, labels, range(*proposal.offsets[j : j + 2]))
            trace = proposal.run(states, initial, noise, range(j, j + 1), "marks")
            states, logs = trace.ends[0], logs + trace.log_weights[0]
            recorded.append(trace.recorded)
        return np.concatenate([*recorded, states[None]]), logs
