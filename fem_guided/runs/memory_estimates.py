"""What each method holds in memory, leaving out the operators and their factorisations."""

from collections.abc import Sequence

from ..guides.base import Guide, Unguided
from ..guides.intervals import Interval
from ..guides.linearised import Linearised
from ..runtime import memory
from ..stepping.stepper import Stepper
from .ranks import Ranks

_STEP_BYTES = 1000  # of Python objects
_CHUNK = 8  # the fewest particles that are propagated together


def _guide(stepper: Stepper, guide: Guide, intervals: Sequence[Interval], budget: float) -> float:
    sensors = [0 if interval.datum is None else len(interval.datum.values) for interval in intervals]
    rank = 0 if isinstance(guide, Unguided) else min(sum(sensors), guide.rank or 100 + max(sensors))
    shares_basis = stepper.schemes.rate is not None and not isinstance(guide, Linearised)
    each = 24 * rank**2 + (0 if shares_basis else 16 * rank * stepper.space.size)
    steps = [interval.steps for interval in intervals]
    return max(min(each * sum(steps), budget), each * max(steps)) + _STEP_BYTES * sum(steps)


def _estimates(stepper: Stepper, intervals: Sequence[Interval]) -> float:
    return 16 * stepper.space.size * sum(1 + len(interval.marks) for interval in intervals)


def _noise(stepper: Stepper, intervals: Sequence[Interval]) -> float:
    return 4 * stepper.source.size * sum(interval.steps for interval in intervals)


def check_filter(
    ranks: Ranks, stepper: Stepper, guide: Guide, intervals: Sequence[Interval], budget: float, *,
    particles: int, lag: int, keeps_noise: bool,
) -> None:  # fmt: skip
    """`particles` are this member's."""
    windows = (intervals[first : first + lag] for first in range(len(intervals)))
    window = max(windows, key=lambda window: sum(interval.steps for interval in window))
    copies = 1 + (lag > 1)  # while the window moves on, the old one is still there
    needs = {
        "the particles": 8 * stepper.space.size * particles * (3 + lag),
        "their noise": _noise(stepper, window) * (copies * particles * keeps_noise + min(particles, _CHUNK)),
        "the guide": copies * _guide(stepper, guide, window, budget),
        "the estimates": _estimates(stepper, intervals),
    }
    advice = (
        "Use fewer particles or extra_times, a smaller lag or guide_memory, a longer dt, or more machines"
    )
    memory.require(ranks.world, needs, advice)


def check_sweep(
    ranks: Ranks, stepper: Stepper, guide: Guide, intervals: Sequence[Interval], budget: float, *,
    particles: int, paths: bool,
) -> None:  # fmt: skip
    """`particles` are those of all the members. With `paths`, whole paths are drawn again afterwards."""
    needs = {
        "the particles": 16 * particles * (stepper.space.size / ranks.members.size + len(intervals)),
        "whole paths": paths * 2 * _CHUNK * (_noise(stepper, intervals) + _estimates(stepper, intervals)),
        "the guide": _guide(stepper, guide, intervals, budget),
    }
    advice = "Use fewer particles, a smaller guide_memory, a longer dt, or more machines"
    memory.require(ranks.world, needs, advice)


def check_chains(
    ranks: Ranks, stepper: Stepper, guide: Guide, intervals: Sequence[Interval], budget: float, *,
    chains: int, draws: int, paths: int,
) -> None:  # fmt: skip
    """For this member's chains, each of which keeps so many numbers and so many paths."""
    needs = {
        "the noise": (chains + 1) * _noise(stepper, intervals),
        "the guide": chains * _guide(stepper, guide, intervals, budget),
        "the estimates": 2 * (chains + 1) * _estimates(stepper, intervals),
        "the draws": chains * (24 * draws + paths * _estimates(stepper, intervals)),
    }
    advice = "Use a larger thin or dt, fewer iterations, a smaller guide_memory, or more ranks to a mesh"
    memory.require(ranks.world, needs, advice)


def check_ensemble(ranks: Ranks, stepper: Stepper, intervals: Sequence[Interval], members: int) -> None:
    """`members` are this rank's share."""
    needs = {
        "the members": members * max(_estimates(stepper, [interval]) for interval in intervals) * 2,
        "the estimates": _estimates(stepper, intervals),
    }
    memory.require(ranks.world, needs, "Use fewer members or extra_times, or more machines")
