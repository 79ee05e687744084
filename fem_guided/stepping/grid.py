"""Time grids."""

import math

import numpy as np

_MOST_STEPS = 10**7  # between two observations


def rounded(step: float) -> float:
    """Steps that differ by rounding alone share a factorisation."""
    return float(f"{step:.9e}")


def slack(time: float, step: float) -> float:
    """Times near this one that differ by no more than this are the same, on a grid with such steps."""
    return max(1e-6 * step, 2 * math.ulp(time))


def grid(start: float, end: float, dt: float, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times from `start` to `end`, at most `dt` apart, and the index among them of each of `stops`.

    The steps are equal, except that one with a stop inside it is split there. The stops must be sorted.
    """
    furthest = max(abs(start), abs(end))
    count = 0 if end == start else max(math.ceil((end - start - slack(furthest, dt)) / dt), 1)
    if count > _MOST_STEPS:
        raise ValueError(
            f"dt = {dt:g} makes {count:.2g} steps from time {start:g} to {end:g}, "
            f"and the limit is {_MOST_STEPS:.0e}. "
            "Are dt, t0 and the times in the same unit?"
        )
    if count > 1 and dt < 8 * math.ulp(furthest):
        raise ValueError(
            f"steps of dt = {dt:g} are lost in the rounding of times near {furthest:g}. "
            "Count the times and t0 from a nearer origin"
        )
    times = np.linspace(start, end, count + 1)
    near = slack(furthest, min(dt, end - start))
    nearest = times[np.searchsorted(times, stops - near)]
    times = np.union1d(times, stops[abs(nearest - stops) > near])
    return times, np.searchsorted(times, stops - near)


def step_sizes(times: np.ndarray) -> list[float]:
    """The steps between the times. Neighbours that differ by rounding alone share their sum equally."""
    sizes: list[float] = []
    rounding = 4 * math.ulp(abs(times).max())
    steps = np.diff(times).tolist()
    first = 0
    for stop in range(1, len(times)):
        if stop == len(steps) or abs(steps[stop] - steps[first]) > rounding + 1e-9 * steps[first]:
            count = stop - first
            sizes += [rounded((times[stop] - times[first]) / count)] * count
            first = stop
    return sizes
