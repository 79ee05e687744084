"""How the default filter chooses its moves, its lag and its guide.

All three follow from the *refreshment*: the share of a particle's noise that one pCN move replaces, on
average. Under a perfect guide the weight does not depend on the noise, and a move refreshes all of it. So a
high refreshment says that the guide is good, and that weights differ because the fixed states do, which a
longer lag cures. A low one says that the guide is poor: a lag then does harm, and the work is better spent on
fits and moves.

Each choice is made before the stage or the observation that it serves, from numbers that all members share.
"""

import math

import numpy as np

from ..guides.base import Guide
from ..guides.linearised_once import LinearisedOnce
from ..runtime.random import Stream
from ..runtime.state import Stateful
from .tempering import Moves, Tempering
from .window import LagWindow

_WANTED_REFRESHMENT = 0.5  # by all the moves of a stage
_MOST_MOVES = 16  # of the newest interval, in a stage; the whole window costs more, and gets one
_GOOD_REFRESHMENT = 0.5  # above this, the guide can bear a longer lag
_POOR_REFRESHMENT = 0.15  # below this, the lag is shortened


class _CountedMoves(Moves):
    """It makes as many moves as would have refreshed a share of the noise in the stage before."""

    stored = {"refreshment": "refreshment"}

    def __init__(self, settings: Tempering, newest_only: bool, most: int) -> None:
        super().__init__(settings)
        self.newest_only = newest_only
        self.most = most
        self.beta = 1.0
        self.refreshment = 1.0

    def __call__(self, window: LagWindow, temperature: float, stream: Stream) -> float:
        rates = []
        refreshments = []
        for k in range(self._count()):
            rates.append(window.move(stream.child(k), self.beta, temperature, self.newest_only))
            refreshments.append(rates[-1] * (1 - math.sqrt(1 - self.beta**2)))
            self.adapt(rates[-1])
        self.refreshment = float(np.mean(refreshments))
        return float(np.mean(rates))

    def _count(self) -> int:
        for count in range(1, self.most):
            if 1 - (1 - self.refreshment) ** count >= _WANTED_REFRESHMENT:
                return count
        return self.most


class Tuning(Stateful):
    """The moves of the default filter, and the lag and the guide that follow from how they fared."""

    stored = {"newest": "_newest", "whole": "_whole", "lag": "lag"}

    def __init__(self, settings: Tempering) -> None:
        self.settings = settings
        self.lag = 1  # for the next observation
        self._newest = _CountedMoves(settings, newest_only=True, most=_MOST_MOVES)
        self._whole = _CountedMoves(settings, newest_only=False, most=1)

    def __call__(self, window: LagWindow, temperature: float, stream: Stream) -> float:
        return self._moves_at(window, temperature)(window, temperature, stream)

    def _moves_at(self, window: LagWindow, temperature: float) -> _CountedMoves:
        """Before the last stage, a move of the whole window would also need a run under the old guide."""
        moves_whole_window = temperature == 1 or window.is_at_gaussian_x0
        return self._whole if moves_whole_window and len(window.intervals) > 1 else self._newest

    def guide(self, default: Guide, window: LagWindow) -> Guide:
        """What stands in for the default guide. Further fits pay only while the guide is not good."""
        if not default.learns_drift:
            return default
        was_good = bool(window.intervals) and self._newest.refreshment > _GOOD_REFRESHMENT
        return LinearisedOnce(refits=1 if was_good else None)

    def choose_lag(self, window: LagWindow) -> None:
        """Choose the lag of the next observation, from how the moves fared with the last."""
        refreshment = self._moves_at(window, temperature=1.0).refreshment
        lag = len(window.intervals)
        if refreshment < _POOR_REFRESHMENT:
            lag -= 1
        elif refreshment > _GOOD_REFRESHMENT:
            lag += 1
        self.lag = max(1, min(lag, window.lag))
