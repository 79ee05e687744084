"""The sweeps of `runtime/c/gradient.h`, over a stretch of steps.

Forwards, the source `b` is shifted to `b′ = b + S v` as in `shifts.py`, the model takes its step with `b′`,
and

    log weight += constant − vᵀ (b + ½ S v).

Backwards, each quantity gets its dual: the derivative of the whole path's log weight by it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..runtime.calls import call, scratch
from ..runtime.compiler import Address, address, kernels, padded, struct
from ..stepping.scheme import Scheme
from ..stepping.stepper import Stepper
from .operators import SchemeTables, term_tables
from .shifts import Shift


class _CShift(NamedTuple):
    """`Shift` of gradient.h."""

    rank: int
    followed: int
    basis: Address
    seen: Address
    target: Address
    damping: Address
    time: float


class _CPath(NamedTuple):
    """`Path` of gradient.h."""

    schemes: Address
    lifts: Address
    terms: Address
    amplitudes: Address
    term_count: int
    most_rank: int
    followed: Address
    noise: Address
    shifted: Address
    states: Address
    gains: Address
    log_weight: Address
    state_duals: Address = 0
    load_duals: Address = 0
    guide_duals: Address = 0
    noise_duals: Address = 0
    followed_duals: Address = 0


_SHIFT = struct(_CShift)
_PATH = struct(_CPath)


class Stretch:
    """Consecutive steps of a guide, from the step with the number `first` on. `sizes` is None for that of
    `X₀`."""

    def __init__(self, shifts: Sequence[Shift], sizes: Sequence[float] | None, first: int = 0) -> None:
        self.shifts = shifts
        self.sizes = sizes
        self.rows = slice(first, first + len(shifts))
        self.times = [float(shift.time) for shift in shifts]
        self.constant = sum(shift.constant for shift in shifts)
        self.most_rank = max(len(shift.damping) for shift in shifts)
        rows = [
            _CShift(
                len(shift.damping),
                len(shift.target) - 1,
                address(shift.basis),
                address(shift.seen),
                address(shift.target),
                address(shift.damping),
                shift.time,
            )
            for shift in shifts
        ]
        self.table = np.array(rows, dtype=_SHIFT)
        self._last: tuple[object, SchemeTables] | None = None

    def schemes(self, stepper: Stepper, x0_scheme: Scheme | None) -> list[Scheme]:
        if self.sizes is None:
            assert x0_scheme is not None
            return [x0_scheme]
        distinct = {dt: stepper.schemes.at(dt) for dt in set(self.sizes)}
        return [distinct[dt] for dt in self.sizes]

    def scheme_tables(self, stepper: Stepper, x0_scheme: Scheme | None) -> SchemeTables:
        """The last are kept, since parameters of `F` do not change them."""
        source = x0_scheme if self.sizes is None else stepper.schemes
        if self._last is None or self._last[0] is not source:
            self._last = source, SchemeTables(self.schemes(stepper, x0_scheme), self.times)
        return self._last[1]


@dataclass(frozen=True)
class Duals:
    """Arrays with a row for each step. `states` has one more, as the path's states have."""

    states: np.ndarray
    loads: np.ndarray  # of what the step solves for
    guided: np.ndarray  # what the guide adds to that, for the step's mean `u`
    noise: np.ndarray
    followed: np.ndarray  # of the parameters that the guide follows, by that route alone


class Passage:
    """One path's way through a stretch: its operators, its `noise`, and what the forward sweep finds."""

    def __init__(
        self,
        stretch: Stretch,
        stepper: Stepper,
        x0_scheme: Scheme | None,
        followed: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        self.stretch = stretch
        self.followed = followed
        self.noise = noise
        self._schemes = stretch.scheme_tables(stepper, x0_scheme)
        times = [*stretch.times, stretch.times[-1] + (stretch.sizes or [0.0])[-1]]
        self._terms = term_tables(stepper.drift_in_time, times)
        self._amplitudes = term_tables(stepper.amplitude_in_time, times)
        self.work = self._schemes.work + max(self._terms.work, self._amplitudes.work)
        self.shifted = np.empty(noise.shape)
        self.states = np.empty((len(noise) + 1, stepper.space.size))
        self.gains = np.empty((len(noise), 2 * stretch.most_rank))
        self.own_log_weight = np.zeros(1)  # this rank's terms

    def record(self) -> _CPath:
        return _CPath(
            schemes=address(self._schemes.schemes),
            lifts=address(self._schemes.lifts),
            terms=address(self._terms.addresses),
            amplitudes=address(self._amplitudes.addresses),
            term_count=self._terms.count,
            most_rank=self.stretch.most_rank,
            followed=address(self.followed),
            noise=address(self.noise),
            shifted=address(self.shifted),
            states=address(self.states),
            gains=address(self.gains),
            log_weight=address(self.own_log_weight),
        )


def _work(passages: Sequence[Passage]) -> int:
    return scratch(max(passage.work for passage in passages) + 2 * padded(passages[0].stretch.most_rank))


def sweep_forward(passages: Sequence[Passage], knows_shifted: bool = False) -> None:
    """From the first of their states. With `knows_shifted`, `shifted` is given and `noise` is found."""
    guide = passages[0].stretch.table
    paths = np.array([passage.record() for passage in passages], dtype=_PATH)
    call(
        kernels(1).sweep_paths,
        address(guide),
        len(guide),
        address(paths),
        len(paths),
        knows_shifted,
        _work(passages),
    )


def sweep_backward(passages: Sequence[Passage], duals: Sequence[Duals]) -> None:
    """The duals of the states hold what the likelihood and later steps give them. It adds the rest."""
    guide = passages[0].stretch.table
    records = [
        passage.record()._replace(
            state_duals=address(own.states),
            load_duals=address(own.loads),
            guide_duals=address(own.guided),
            noise_duals=address(own.noise),
            followed_duals=address(own.followed),
        )
        for passage, own in zip(passages, duals, strict=True)
    ]
    paths = np.array(records, dtype=_PATH)
    call(kernels(1).sweep_duals, address(guide), len(guide), address(paths), len(paths), _work(passages))
