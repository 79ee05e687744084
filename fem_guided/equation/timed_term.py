"""A term that reads a `TimeSeries`. Between two entries of the series it is an ordinary term.

Terms are evaluated at the time when a step starts. One that averages a series over the step learns from
`StepEnds` when the step ends.
"""

import copy
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..fem.space import Space
from ..forms.terms import Term
from ..linalg.linear import Linear
from .held_values import HeldValues
from .time_series import Piece, lookups_in, with_series

_KEPT_TIMES = 100_000  # earlier times, which is far more than a filter's window can hold
_KEPT_NUMBERS = 2e6  # times the rows of the result, for the stretches that are kept
_KEPT_STEPS = 10_000


class StepEnds:
    """The time grid of a run, as far as it is known. All the terms of the run share it."""

    def __init__(self) -> None:
        self._times: list[float] = []

    def extend(self, times: Sequence[float]) -> None:
        """These increasing times replace the grid from the first of them on."""
        del self._times[bisect_left(self._times, times[0]) :]
        del self._times[:-_KEPT_TIMES]
        self._times += times

    def after(self, start: float) -> float | None:
        """The end of the step that starts then, or None if no step does."""
        index = bisect_left(self._times, start)
        is_start = index + 1 < len(self._times) and self._times[index] == start
        return self._times[index + 1] if is_start else None


class TimedTerm(Term):
    """`during(t)` is the term for the stretch of time around `t`.

    If one of the `steps` starts at `t` and passes over entries of a series, that series is averaged.
    """

    def __init__(self, term: Term, space: Space, steps: StepEnds) -> None:
        super().__init__(term.output, term.nodal, with_series(term.depends_on))
        self._steps = steps
        self._lookups = lookups_in(term.depends_on)
        self._placeholders = set().union(*(lookup.placeholders for lookup in self._lookups))
        self._most_kept = min(max(int(_KEPT_NUMBERS * space.comm.size / space.V.dim()), 2), 1000)
        self.stretch = term  # for whichever stretch was loaded
        self._values = HeldValues(self.depends_on - self._placeholders)
        self._stretches: dict[tuple[Piece, ...], Term] = {}
        self._known_pieces: dict[tuple[float, float | None], tuple[Piece, ...]] = {}

    def during(self, start: float) -> Term:
        return self.at_times([start])[0]

    def at_times(self, times: Sequence[float]) -> list[Term]:
        with self._values.in_force():
            return [self._stretch(self._pieces(t)) for t in times]

    def _pieces(self, t: float) -> tuple[Piece, ...]:
        end = self._steps.after(t)
        if (t, end) not in self._known_pieces:
            if len(self._known_pieces) >= _KEPT_STEPS:
                self._known_pieces.clear()
            self._known_pieces[t, end] = tuple(lookup.piece(t, end) for lookup in self._lookups)
        return self._known_pieces[t, end]

    def _stretch(self, segments: tuple[Piece, ...]) -> Term:
        if segments in self._stretches:
            return self._stretches[segments]
        for lookup, segment in zip(self._lookups, segments, strict=True):
            lookup.load(segment)
        term = self.stretch.refreshed(self._placeholders)
        if term is not self.stretch:  # otherwise it reads the placeholders at each call
            if len(self._stretches) >= self._most_kept:
                del self._stretches[next(iter(self._stretches))]
            self._stretches[segments] = term
        return term

    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        return self.during(t)(t, states)

    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        return self.during(t).slope(t, states)

    def slope_size(self) -> int:
        return self.stretch.slope_size()

    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.stretch.jacobian(slope, block, transposed)

    def refreshed(self, changed: set[Any]) -> Self:
        new = self._around(self.stretch.refreshed(changed))
        new._values = HeldValues(self.depends_on - self._placeholders)
        return new

    def followed_by(self, operator: Linear, space: Space) -> Self:
        return self._around(self.stretch.followed_by(operator, space))

    def _around(self, term: Term) -> Self:
        new = copy.copy(self)
        new.output = term.output
        new.stretch = term
        new._stretches = {}
        new._known_pieces = {}
        return new


def in_time(term: Term, space: Space, steps: StepEnds | None = None) -> Term:
    """The term, following whatever series it reads. Without `steps` it never averages them."""
    return TimedTerm(term, space, steps or StepEnds()) if lookups_in(term.depends_on) else term
