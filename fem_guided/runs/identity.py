"""What a checkpoint was made for.

Users' forms and functions cannot be compared as text, so a model is known by what it does to a fixed state
with fixed noise, and by the values of `F`, `G` and the boundary conditions at every step. These numbers are
compared to rounding, since a job may resume on another kind of processor.
"""

import json
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..data.datum import LogLikelihoods
from ..data.observations import fingerprint
from ..guides.base import Unguided
from ..guides.intervals import Interval
from ..guides.proposal import Proposal
from ..runtime.parallel import digest, together, total
from ..runtime.random import Stream
from ..stepping.averages import AFTER
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .problem import Setup

_FOR_MINUS_INFINITY = -1e300  # JSON has no infinities
_LARGEST = 1e150  # of the values that are summed; larger ones and NaN are left out


def _fixed_noise(steps: int, size: int) -> np.ndarray:
    """Exact in binary: the last bits of normals depend on the processor."""
    return np.tile(np.arange(size) ** 2 % 1009 % 5 - 2, (1, steps, 1)).astype(np.float32) / 8


@np.errstate(all="ignore")
def _forcing(stepper: Stepper, times: np.ndarray, states: np.ndarray) -> list[Any]:
    """Weighted sums over an interval's steps, as (the values or their sizes, `F` or `G` or `bcs`, state)."""
    boundary = stepper.operators.boundary
    nothing = states[:0]
    sums = np.zeros((2, 3, states.shape[1]))
    for step, (start, end) in enumerate(pairwise(times.tolist()), 1):
        parts = (
            stepper.drift(start, states) if stepper.terms else nothing,
            nothing if stepper.amplitude is None else stepper.amplitude(start, states),
            boundary.values(end)[:, None] if boundary is not None and boundary.varies else nothing,
        )
        for part, values in enumerate(parts):
            weights = 1 + (np.arange(len(values)) + step) ** 2 % 1009 / 1009
            values = np.where(abs(values) < _LARGEST, values, 0)
            sums[:, part] += weights @ values, weights @ abs(values)
    return total(stepper.space.comm, sums).tolist()


def _is_same_forcing(old: Any, new: Any) -> bool:
    """At an equilibrium `F` is nothing but rounding, so the other state's sizes count a little too."""
    sizes = np.array(new[1])
    rounding = 1e-9 * sizes + 1e-13 * sizes.max(axis=1, keepdims=True)
    return bool((abs(np.subtract(old, new)) <= rounding).all())


def _averaging(interval: Interval) -> list[str]:
    """A digest of the averages that the interval's steps add to. Further fields that stay idle do not
    count."""
    if interval.averaging is None or not interval.averaging[:, AFTER].any():
        return []
    steps, fields = np.nonzero(interval.averaging[:, AFTER])
    return [digest(steps, fields, interval.averaging[steps, :, fields].astype(np.float32))]


def identity(
    setup: Setup,
    intervals: Sequence[Interval],
    settings: Mapping[str, Any],
    known_forcing: Sequence[Any] = (),
) -> dict[str, Any]:
    """Describe a run, in the form that JSON gives back. `known_forcing` is the entry "forcing" for the first
    intervals."""
    space = setup.space
    probes = 0.5 * np.cos(np.outer(space.first_row + np.arange(1.0, space.size + 1), [1, 2, 3]) ** 2)
    state = probes[:, :1]
    x0_noise = _fixed_noise(1, setup.start.source.size if setup.start.source else 0)

    def image(start: Start | None, state: np.ndarray, times: np.ndarray) -> list[float]:
        free = Proposal(setup.stepper, start, [Interval(times, None)], Unguided())
        path = free.run(state, x0_noise, _fixed_noise(len(times) - 1, setup.stepper.source.size))
        log_weight = max(path.log_weights.item(), _FOR_MINUS_INFINITY)
        return [*space.inner(probes, path.ends[0]).ravel().tolist(), log_weight]

    def sizes_by_species(times: np.ndarray) -> list[float]:
        """Step from `X₀`, where each species has the size that suits its unit."""
        free = Proposal(setup.stepper, setup.start, [Interval(times, None)], Unguided())
        path = free.run(base_state, x0_noise, _fixed_noise(len(times) - 1, setup.stepper.source.size))
        return space.squares_by_species(path.ends[0]).tolist()

    data = []
    scores = []
    with together(setup.ranks.members):
        base_state = setup.start.base_states(Stream("identity"), np.array([0])).T
        for interval in intervals:
            if interval.datum is not None:
                data.append(
                    [fingerprint(interval.datum), digest(interval.extra_times), *_averaging(interval)]
                )
                scores.append(
                    LogLikelihoods([interval.datum], space.comm)(
                        np.tile(state, (1, 1 + interval.fields, 1))
                    ).item()
                )
        states = np.hstack([base_state, abs(state)])
        forcing = [_forcing(setup.stepper, new.times, states) for new in intervals[len(known_forcing) :]]
    a_few_intervals = intervals[:: max(len(intervals) // 4, 1)]
    found = {
        "settings": settings,
        "mesh": space.comm.allgather(space.layout()),
        "x0": image(setup.start, base_state, intervals[0].times[:1]),
        "model": [image(None, state, interval.times[-2:]) for interval in a_few_intervals],
        "species": sizes_by_species(intervals[-1].times[-3:]),
        "forcing": [*known_forcing, *forcing],
        "data": data,
        "scores": np.nan_to_num(scores, nan=_FOR_MINUS_INFINITY, neginf=_FOR_MINUS_INFINITY).tolist(),
    }
    return json.loads(json.dumps(found))


def _close(old: Any, new: Any) -> bool:
    return np.shape(old) == np.shape(new) and np.allclose(old, new, 1e-9, 1e-9 * np.abs(new).min(initial=1))


def difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """How the run that was stored differs from this one."""
    for name, value in new["settings"].items():
        if name != "clock" and old["settings"].get(name) != value:  # a clock only labels the times
            return f"other settings: its {name} is {old['settings'].get(name)}, not {value}"
    if len(old["mesh"]) != len(new["mesh"]):
        return f"{len(old['mesh'])} ranks to a mesh, not {len(new['mesh'])}"
    if old["mesh"] != new["mesh"]:
        return "another mesh or function space, or another partition of it"
    if len(old["data"]) != len(new["data"]):
        return f"other data: it holds {len(old['data'])} observations, not {len(new['data'])}"
    for i, (before, now) in enumerate(zip(old["data"], new["data"], strict=True)):
        if before[0] != now[0] or not _close(old["scores"][i], new["scores"][i]):
            return f"other data: observation {i} differs in its time, values, sensors or noise"
        if before[1] != now[1]:
            return f"other settings: the extra_times before observation {i} differ"
        if before[2:] != now[2:]:
            return f"other data: a later reading averages over a time before observation {i}"
    if not _close(old["model"], new["model"]):
        return "another model: A, F, Q, M, G, a boundary condition or a parameter differs"
    if not _close(old["x0"], new["x0"]):
        return "another x0"
    if old["species"] is not None and not np.allclose(old["species"], new["species"], rtol=1e-6, atol=0):
        return "another model or x0: one of the species differs"
    for i, (before, now) in enumerate(zip(old["forcing"], new["forcing"], strict=False)):
        if not _is_same_forcing(before, now):
            return f"another model: F, G or a boundary value differs on the way to observation {i}"
    return None
