"""What each method holds in memory."""

from collections.abc import Sequence

from ..guides.base import Guide
from ..guides.free import STEPS_AT_ONCE
from ..guides.intervals import Interval
from ..guides.linearised import FIT_SHARE
from ..runtime import memory
from ..runtime.parallel import CHUNK_BYTES
from .problem import Problem, Setup

_STEP_BYTES = 1000  # of Python objects
_SENSORS_IN_REACH = 8  # of a dof, in the sparse guide
_CHUNK = 8  # the fewest particles that are propagated together
_FIELD_COPIES = 12  # in a chain: its state, the proposal, momenta, gradients and moments


def _require(setup: Setup, needs: dict[str, float], advice: str) -> None:
    """Refuse these needs if they do not fit beside the model's own. The factors are made before most of the
    rest."""
    model = setup.footprint
    if setup.kept:
        needs = needs | {"the kept draws": setup.kept_bytes}
        advice += ". keep=0 keeps no draws"
    run = sum(needs.values())
    own = {
        "the mesh and the operators": model.made,
        "the factorisations": model.factors + max(model.while_factorising - 0.8 * run, 0),
    }
    memory.require(setup.ranks.world, own | needs, advice, held=model.made)


def _steps(intervals: Sequence[Interval]) -> int:
    return sum(interval.steps for interval in intervals)


def _guide(setup: Setup, guide: Guide, intervals: Sequence[Interval], budget: float) -> float:
    each = guide.bytes_per_step(setup.stepper, [interval.sensors for interval in intervals])
    longest = max(interval.steps for interval in intervals)
    return max(min(each * _steps(intervals), budget), each * longest) + _STEP_BYTES * _steps(intervals)


def _estimates(setup: Setup, intervals: Sequence[Interval]) -> float:
    return 16 * setup.space.size * sum(1 + len(interval.extra_steps) for interval in intervals)


def _noise(setup: Setup, intervals: Sequence[Interval]) -> float:
    return 4 * setup.stepper.source.size * _steps(intervals)


def _under_way(setup: Setup, intervals: Sequence[Interval], particles: int) -> float:
    """The noise and the states of the particles that are propagated together."""
    noise = _noise(setup, intervals)
    chunk = min(particles, max(_CHUNK, CHUNK_BYTES // max(noise * setup.space.comm.size, 1)))
    return chunk * (noise + 16 * setup.space.size * len(intervals))


def _fit(setup: Setup, guide: Guide, intervals: Sequence[Interval], budget: float) -> float:
    """Return the bytes of the offsets and the slopes of a guide that learns the drift."""
    if not guide.learns_drift:
        return 0
    slopes = 8 * setup.footprint.slopes
    kept = max(min(slopes * _steps(intervals), FIT_SHARE * budget), slopes)
    return 2 * kept + 32 * setup.space.size * _steps(intervals)


def check_filter(
    setup: Setup,
    guide: Guide,
    intervals: Sequence[Interval],
    budget: float,
    *,
    particles: int,
    lag: int,
    keeps_noise: bool,
) -> None:
    """`particles` are those of all the members."""
    share = particles // setup.ranks.members.size
    window = max((intervals[first : first + lag] for first in range(len(intervals))), key=_steps)
    copies = 2 if lag > 1 else 1  # while the window moves on, the old one is still there
    kept_noises = copies * share if keeps_noise else 0
    needs = {
        "the particles": 8 * setup.space.size * share * (1 + copies * lag * keeps_noise),
        "their noise": _noise(setup, window) * kept_noises,
        "those that are under way": _under_way(setup, window, share) * (2 if keeps_noise else 1),
        "the guide": copies * _guide(setup, guide, window, budget),
        "its fit": _fit(setup, guide, window, budget),
        "the estimates": _estimates(setup, intervals),
    }
    advice = (
        "Use fewer particles or extra_times, a smaller lag or guide_memory, a longer dt, or more machines"
    )
    _require(setup, needs, advice)


def check_localised(setup: Setup, intervals: Sequence[Interval], particles: int) -> None:
    """`particles` are those of all the members."""
    members = setup.ranks.members.size
    recorded = max(1 + len(interval.extra_steps) for interval in intervals)
    longest = max(intervals, key=lambda interval: interval.steps)
    sensors = max(interval.sensors for interval in intervals)
    needs = {
        "the particles": 8 * setup.space.size * particles / members * (1 + recorded * min(members + 1, 3)),
        "those that are under way": _under_way(setup, [longest], particles // members),
        "the guide": longest.steps
        * (24 * sensors**2 + 12 * setup.space.size * min(sensors, _SENSORS_IN_REACH)),
        "the estimates": _estimates(setup, intervals),
    }
    _require(setup, needs, "Use fewer particles or extra_times, or more ranks to a mesh")


def check_smc(
    setup: Setup, guide: Guide, intervals: Sequence[Interval], budget: float, *, particles: int, paths: bool
) -> None:
    """`particles` are those of all the members. With `paths`, whole paths are drawn again afterwards."""
    whole_path = _noise(setup, intervals) + _estimates(setup, intervals)
    needs = {
        "the particles": 16 * particles * (setup.space.size / setup.ranks.members.size + len(intervals)),
        "their last states": 8 * particles * setup.space.size / setup.ranks.members.size if paths else 0,
        "whole paths": 2 * _CHUNK * whole_path if paths else 0,
        "the guide": _guide(setup, guide, intervals, budget),
    }
    advice = "Use fewer particles, a smaller guide_memory, a longer dt, or more machines"
    _require(setup, needs, advice)


def check_chains(
    problem: Problem,
    guide: Guide,
    budget: float,
    *,
    chains: int,
    draws: int,
    paths: int,
    last_states: int,
    field_rows: int,
) -> None:
    """Check this member's chains, each of which keeps so many numbers, paths and last states. `field_rows`
    are this rank's coefficients and noise of the unknown fields."""
    estimates = _estimates(problem, problem.intervals)
    needs = {
        "the noise": (chains + 1) * _noise(problem, problem.intervals),
        "the guide": chains * _guide(problem, guide, problem.intervals, budget),
        "the estimates": 2 * (chains + 1) * estimates,
        "the draws": chains * (24 * draws + paths * estimates),
        "the last states": 16 * chains * last_states * problem.space.size,
        "the unknown fields": 8 * field_rows * (_FIELD_COPIES * (chains + 1) + 2 * chains * last_states),
    }
    advice = "Use a larger thin or dt, fewer iterations, a smaller guide_memory, or more ranks to a mesh"
    _require(problem, needs, advice)


def check_forecast(setup: Setup, intervals: Sequence[Interval], particles: int) -> None:
    """`particles` are those of all the members."""
    share = -(-particles // setup.ranks.members.size)
    longest = max(intervals, key=lambda interval: interval.steps)
    needs = {
        "the particles": 16 * setup.space.size * share,
        "those that are under way": _under_way(setup, longest.pieces(STEPS_AT_ONCE)[:1], share),
        "the estimates": 2 * _estimates(setup, intervals),
    }
    _require(setup, needs, "Use fewer particles or times, or more machines")


def check_ensemble(setup: Setup, intervals: Sequence[Interval], particles: int) -> None:
    """Check an ensemble Kalman filter. Users know its particles as `members`."""
    share = particles // setup.ranks.members.size
    needs = {
        "the members": 1.5 * share * max(_estimates(setup, [interval]) for interval in intervals),
        "those that are under way": _under_way(setup, intervals[:1], share),
        "the estimates": _estimates(setup, intervals),
    }
    _require(setup, needs, "Use fewer members or extra_times, or more machines")
