"""Time grids."""

import itertools
import math

import numpy as np

_MOST_STEPS = 10**7  # between two observations


def rounded(step: float) -> float:
    """Steps that differ by rounding alone share a factorisation."""
    return float(f"{step:.9e}")


def grid(start: float, end: float, dt: float, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times from `start` to `end`, at most `dt` apart, and the index among them of each of `stops`.

    The steps are equal, except that one with a stop inside it is split there. The stops must be sorted.
    """
    count = 0 if end == start else max(math.ceil((end - start) / dt - 1e-6), 1)
    if count > _MOST_STEPS:
        raise ValueError(
            f"dt = {dt:g} makes {count:.2g} steps from time {start:g} to {end:g}, "
            f"and the limit is {_MOST_STEPS:.0e}. "
            "Are dt, t0 and the times in the same unit?"
        )
    times = np.linspace(start, end, count + 1)
    slack = 1e-6 * min(dt, end - start)
    nearest = times[np.searchsorted(times, stops - slack)]
    times = np.union1d(times, stops[abs(nearest - stops) > slack])
    return times, np.searchsorted(times, stops - slack)


def step_sizes(times: np.ndarray) -> list[float]:
    """The steps between the times. Neighbours that differ by rounding alone are made equal."""
    sizes: list[float] = []
    rounding = 8 * np.spacing(abs(times).max())
    for before, after in itertools.pairwise(times.tolist()):
        same = sizes and abs(after - before - sizes[-1]) <= rounding + 1e-9 * sizes[-1]
        sizes.append(sizes[-1] if same else rounded(after - before))
    return sizes
