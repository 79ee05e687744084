"""The guide towards sensors that average over time.

What such a sensor will read depends on the state to come, and on the part `s` of its average that the path
has built up so far. So the guiding function is `g(x, s)`, in which `s` moves the target `z` just as a
followed parameter does. The first columns of the factors' `dz` belong to the open sensors, in the order of
their times.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..data.datum import Datum
from ..stepping.averages import AFTER, BEFORE, KEEP, OpenSensors
from ..stepping.grid import slack
from ..stepping.step import Step
from .factors import Factors, condition
from .intervals import Interval
from .recursion import Recursion


def open_sensors(intervals: Sequence[Interval]) -> list[tuple[OpenSensors, np.ndarray] | None]:
    """For each interval, those of its own and of the later sensors whose windows reach into it, with whether
    each is open at the interval's start already. None if there are none."""
    found: list[tuple[OpenSensors, np.ndarray] | None] = []
    later: list[tuple[sp.csr_array, np.ndarray, np.ndarray]] = []  # rows, fields, and the windows' starts
    for interval in reversed(intervals):
        datum = interval.datum
        if datum is not None and datum.is_averaged:
            own = np.flatnonzero(datum.windows)
            later.insert(0, (datum.footprint[own], datum.fields[own] - 1, datum.time - datum.windows[own]))
        if not later:
            found.append(None)
            continue
        rows = sp.vstack([part[0] for part in later], format="csr")
        fields, starts = (np.concatenate([part[j] for part in later]) for j in (1, 2))
        begin = interval.times[0]
        stays = starts < begin - slack(begin, interval.end - begin)
        found.append((OpenSensors(rows, fields, interval.fields), stays))
        later = [(rows[stays], fields[stays], starts[stays])] if stays.any() else []
    return found[::-1]


def with_averaged_datum(g: Factors, datum: Datum) -> Factors:
    """`g` times the Gaussian likelihood of an observation of which any values may be averages."""
    is_averaged = datum.windows > 0
    whitener = datum.whitener.toarray()
    Z = (whitener * ~is_averaged @ datum.footprint).T
    later = np.zeros((len(g.z), 0)) if g.dz is None else g.dz
    dz = np.block(
        [
            [np.zeros((len(g.z), is_averaged.sum())), later],
            [-whitener[:, is_averaged], np.zeros((len(whitener), later.shape[1]))],
        ]
    )
    z = np.concatenate([g.z, whitener @ datum.target])
    return Factors(np.hstack([g.Z, Z]), z, g.s + datum.log_normaliser, dz=dz)


def averaged_steps(
    recursion: Recursion, weights: np.ndarray, sensors: OpenSensors, stays: np.ndarray
) -> tuple[list[Step], Factors]:
    """The guided steps of an interval, and the guide before them, which knows only the sensors that stay."""
    count = len(sensors)
    g = recursion.end
    steps = []
    for step, own in zip(recursion.free_steps(), weights[::-1], strict=True):
        conditioned = condition(_seeing(g, sensors.weighted(own[AFTER])), step)
        steps.append(replace(step, conditioning=replace(conditioned.step, open_sensors=sensors)))
        g = _seeing(recursion.before(step, conditioned.averaged, count), sensors.weighted(own[BEFORE]))
        assert g.dz is not None
        g.dz[:, :count] *= own[KEEP, sensors.fields]
    assert g.dz is not None
    dz = np.delete(g.dz, np.flatnonzero(~stays), axis=1)
    return steps[::-1], replace(g, dz=dz if dz.shape[1] else None)


def _seeing(g: Factors, rows: sp.csr_array) -> Factors:
    """`g(x, s + rows x)`, as a function of `x` and `s`."""
    assert g.dz is not None
    return Factors(g.Z - rows.T @ g.dz[:, : rows.shape[0]].T, g.z, g.s, dz=g.dz.copy())
