"""The points of other ranks that lie near this rank's."""

from typing import NamedTuple

import numpy as np

from ..linalg.halo import Halo
from .geometry import Geometry

_RUNS = 32  # of consecutive points on a rank, which are fetched whole or not at all


class Nearby(NamedTuple):
    numbers: np.ndarray  # increasing; the points are numbered through the ranks
    points: np.ndarray
    total: int  # the number of all the ranks' points


def _box(points: np.ndarray) -> np.ndarray:
    """Its centre and its half widths."""
    lower = points.min(axis=0)
    upper = points.max(axis=0)
    return np.array([lower + upper, upper - lower]) / 2


def nearby(geometry: Geometry, own: np.ndarray, around: np.ndarray, radius: float) -> Nearby:
    """Of the ranks' `own` points, this rank's, all within `radius` of those `around`, and some more."""
    comm = geometry.comm
    if comm.size == 1:
        return Nearby(np.arange(len(own)), own, len(own))
    runs = [run for run in np.array_split(own, _RUNS) if len(run)]
    by_rank = comm.allgather([(len(run), _box(run)) for run in runs])
    ghosts = [np.zeros(0, dtype=int)]
    first = 0
    here = _box(around) if len(around) else None
    for rank, its_runs in enumerate(by_rank):
        for length, (centre, half_widths) in its_runs:
            if rank != comm.rank and here is not None:
                gaps = abs(geometry.wrapped(centre - here[0])) - (half_widths + here[1]) * (1 + 1e-6)
                if np.linalg.norm(np.maximum(gaps, 0)) <= radius:
                    ghosts.append(first + np.arange(length))
            first += length
    halo = Halo(len(own), np.concatenate(ghosts), comm)
    numbers = np.concatenate([comm.scan(len(own)) - len(own) + np.arange(len(own)), halo.ghosts])
    order = np.argsort(numbers)
    return Nearby(numbers[order], halo.apply(own)[order], first)
