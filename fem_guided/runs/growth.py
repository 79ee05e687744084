"""The warning that a run's states have grown absurd, though they are still finite.

No size is absurd in itself, since a model may start from nothing or grow by orders of magnitude. So a run
that has grown far beyond its start and its data is checked against one path with a much shorter step.
"""

from collections.abc import Sequence

import numpy as np

from ..data.datum import Datum
from ..guides.free import FreePath
from ..guides.intervals import Interval
from ..runtime.random import Stream
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .ranks import Ranks

_ORDINARY = 10.0  # times the scale; the check begins at the last state that was no larger
_SUSPICIOUS = 1e3  # times the scale
_ABSURD = 1e9  # times the first scale, whatever the check finds
_DISAGREEMENT = 30.0  # between the sizes under the two steps
_REFINEMENT = 4


class GrowthCheck:
    """Sizes and scales are root mean squares, one for each species."""

    def __init__(self, stepper: Stepper, start: Start, ranks: Ranks, t0: float, dt: float) -> None:
        self._stepper = stepper
        self._start = start
        self._ranks = ranks
        self._t0 = t0
        self._dt = dt
        self._first_scales: np.ndarray | None = None
        self._scales = np.zeros(len(stepper.space.species))
        self._ordinary: tuple[float, np.ndarray] | None = None  # a time and the state then, or else X₀
        self._origin: tuple[float, np.ndarray] | None = None
        self._has_warned = False

    def start_from(self, state: np.ndarray, time: float | None = None) -> None:
        """For a run that goes on from this typical state, and not from `X₀`."""
        self._t0 = self._t0 if time is None else time
        self._origin = self._ordinary = self._t0, state.copy()

    def see(self, time: float, state: np.ndarray, data: Sequence[Datum] = ()) -> None:
        """Look at a run's state or mean. Times must increase, and `data` are those that it has taken in."""
        if self._has_warned or time <= self._t0:
            return
        if self._origin is None and self._start.example is None:  # a user's sampler is not called for this
            self.start_from(state, time)
            return
        if self._first_scales is None:
            self._first_scales = self._scales_at_the_start(time)
        largest_value = max((abs(datum.target).max(initial=0) for datum in data), default=0)
        self._first_scales = np.maximum(self._first_scales, largest_value)
        self._scales = np.maximum(self._scales, self._first_scales)
        sizes = self._sizes(state)
        self._scales = np.where(self._scales > 0, self._scales, sizes)  # as when a bound has held it at zero
        grown = sizes > _SUSPICIOUS * self._scales
        if grown.any():
            self._check(time, sizes, grown)
        if np.all(sizes <= _ORDINARY * self._scales):
            self._ordinary = time, state.copy()

    def _sizes(self, state: np.ndarray) -> np.ndarray:
        space = self._stepper.space
        return np.sqrt(space.squares_by_species(state) * len(space.species) / space.V.dim())

    def _scales_at_the_start(self, time: float) -> np.ndarray:
        """A species that starts at zero may grow in each step by as much as in the first."""
        scales = self._sizes_of_a_path(self._origin, self._t0, self._dt)
        if scales.all():
            return scales
        step = min(self._dt, time - self._t0)
        after_one_step = self._sizes_of_a_path(self._origin, self._t0 + step, self._dt)
        scales = np.where(scales > 0, scales, after_one_step * (time - self._t0) / step)
        return np.where(scales > 1e-12 * scales.max(), scales, scales.max())

    def _sizes_of_a_path(self, begin: tuple[float, np.ndarray] | None, end: float, dt: float) -> np.ndarray:
        """At the end of one free path. They are infinite if it blows up."""
        stream, label = Stream("growth"), np.zeros(1, dtype=int)
        time, state = begin or (self._t0, self._start.example)
        assert state is not None
        interval = Interval.between(time, end, None, dt, np.zeros(0))
        path = FreePath(self._stepper, self._start if begin is None else None, interval, retains=False)
        states, log_weights = path.run(state[:, None], stream, label)
        sizes = self._sizes(states[-1])
        return sizes if sizes.any() or np.isfinite(log_weights[0]) else sizes + np.inf

    def _check(self, time: float, sizes: np.ndarray, grown: np.ndarray) -> None:
        assert self._first_scales is not None
        shorter = self._dt / _REFINEMENT
        others = self._sizes_of_a_path(self._ordinary, time, shorter)
        disagree = grown & ((sizes > _DISAGREEMENT * others) | (others > _DISAGREEMENT * sizes))
        is_absurd = (sizes > _ABSURD * self._first_scales) & (self._first_scales > 0)
        if not disagree.any() and not is_absurd.any():
            self._scales = np.maximum(self._scales, sizes)
            return
        self._has_warned = True
        j = int(np.argmax(disagree if disagree.any() else is_absurd))
        subject = "the state" if len(sizes) == 1 else f"component {j}"
        first = self._first_scales[j]
        growth = f"by time {time:g} {subject} has grown from a size of {first:.2g} to {sizes[j]:.2g}"
        if disagree.any():
            self._ranks.warn(
                f"{growth}, but with dt = {shorter:g} a path reaches {others[j]:.2g}. So the step is "
                "probably unstable, and the results mean nothing. Use a smaller dt. If F is stepped "
                "explicitly, scheme=fg.schemes.Implicit() may also help"
            )
        else:
            self._ranks.warn(f"{growth}, and does so with a smaller dt too. Check the signs of A and F")
