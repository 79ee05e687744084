"""Paths of the model itself, with noise that is drawn and dropped piece by piece."""

import numpy as np
from mpi4py import MPI

from ..runtime.parallel import total
from ..runtime.random import Stream
from ..stepping.grid import step_sizes
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .base import Unguided
from .intervals import Interval
from .proposal import NoiseScale, Proposal

STEPS_AT_ONCE = 100
_TILE = 8  # particles whose noise is drawn at once


class FreePath:
    """Over one interval. `start` is given if it begins at `X₀`. If it `retains`, the model may forget its
    factorisations for other step sizes."""

    def __init__(
        self, stepper: Stepper, start: Start | None, interval: Interval, retains: bool = True
    ) -> None:
        if retains:
            stepper.operators.retain(step_sizes(interval.times))
        pieces = interval.free().pieces(STEPS_AT_ONCE)
        self._proposal = Proposal(stepper, start, pieces, Unguided())
        self.rows = self._proposal.rows  # of the states that it gives
        self.noise_bytes = 4 * pieces[0].steps * stepper.source.size  # held at a time, for each particle
        self._offsets: list[np.ndarray | None] = [None] * len(pieces)

    def centre(self, stream: Stream, labels: np.ndarray, members: MPI.Comm) -> None:
        """From now on, take off the mean noise of the particles that have these labels on the members."""
        source = self._proposal.stepper.source
        count = members.allreduce(len(labels))
        for piece in range(len(self._offsets)):
            steps = self._proposal.steps_of(piece)
            sums = np.zeros((len(steps), source.size))
            for first in range(0, len(labels), _TILE):
                sums += source.draw(stream, labels[first : first + _TILE], steps).sum(axis=0, dtype=float)
            self._offsets[piece] = (total(members, sums) / count).astype(np.float32)

    def run(
        self, states: np.ndarray, stream: Stream, labels: np.ndarray, scale: NoiseScale = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states (time, row, particle) at the extra times and at the end, and log weights: 0 or, after a
        blow-up, −∞."""
        recorded = []
        log_weights = np.zeros(len(labels))
        for piece, offset in enumerate(self._offsets):
            paths = self._proposal.draw(
                piece, states, stream, labels, record="extra", scale=scale, offset=offset
            )
            states = paths.ends[0]
            log_weights += paths.log_weights[0]
            recorded.append(paths.recorded)
        return np.concatenate([*recorded, states[None]]), log_weights
