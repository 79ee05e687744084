"""Averages of the state over windows of time, which the time loops build up beside the state.

Where sensors average over time, a particle is an *extended* state: `x`, and below it a field for each window
that is open at once. Windows that follow each other share a field. A step does

    average ← keep · average + before · x + after · x⁺,

which is the exact average of the path that joins the steps by straight lines. So whatever a filter does to a
particle, it does to its averages too, and a window may reach back over earlier observations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..linalg.linear import on_fields
from ..linalg.node import Node, sparse_node

KEEP, BEFORE, AFTER = range(3)  # the rows of a step's weights, which have a column for each field

Window = tuple[float, float]  # its last time and its length


def plan_windows(
    times: np.ndarray, windows: Sequence[Window], least_fields: int
) -> tuple[np.ndarray, dict[Window, int]]:
    """The weights of each step between these times, and the field that holds each window's average.

    The windows must end on the grid. They may begin anywhere.
    """
    sizes = np.diff(times)
    idle = np.tile([1.0, 0.0, 0.0], (len(sizes), 1))
    columns = [idle.copy() for _ in range(least_fields)]
    busy_until = [0] * least_fields
    fields = {}
    for window in sorted(set(windows), key=lambda window: (window[0] - window[1], window[0])):
        last = int(abs(times - window[0]).argmin())
        begin = max(window[0] - window[1], times[0])
        first = min(int(np.searchsorted(times[:-1] + (1 - 1e-6) * sizes, begin)), last - 1)
        field = next((j for j, step in enumerate(busy_until) if step <= first), len(columns))
        if field == len(columns):
            columns.append(idle.copy())
            busy_until.append(0)
        covered = np.minimum(times[first + 1 : last + 1] - begin, sizes[first:last])
        shares = covered / covered.sum()
        own = columns[field][first:last]
        own[0, KEEP] = 0
        own[:, BEFORE] = shares * covered / (2 * sizes[first:last])
        own[:, AFTER] = shares - own[:, BEFORE]
        busy_until[field] = last
        fields[window] = field
    return np.stack(columns, axis=2), fields


def extended(states: np.ndarray, rows: int) -> np.ndarray:
    """A block with so many rows. The fields that it lacks are zero."""
    if len(states) >= rows:
        return states[:rows]
    return np.pad(states, [(0, rows - len(states)), *[(0, 0)] * (states.ndim - 1)])


def by_field(states: np.ndarray, size: int) -> np.ndarray:
    """A view of extended states (time, row, particle), in which each average has a time of its own. What
    acts on the states of all times alike then acts on the averages too."""
    return states if states.shape[1] == size else states.reshape(-1, size, states.shape[2], copy=False)


def begin_step(weights: np.ndarray | None, states: np.ndarray, averages: np.ndarray) -> None:
    """It changes the `averages` in place. They have one axis more than the states, for the fields."""
    for field, (keep, before, _) in enumerate([] if weights is None else weights.T):
        averages[field] *= keep
        averages[field] += before * states


def end_step(weights: np.ndarray | None, states: np.ndarray, averages: np.ndarray) -> None:
    for field, after in enumerate([] if weights is None else weights[AFTER]):
        averages[field] += after * states


@dataclass(frozen=True, eq=False)
class OpenSensors:
    """Sensors whose averages are being built up. A guide steers by what they have seen so far."""

    rows: sp.csr_array  # they act on a state
    fields: np.ndarray  # for each sensor, the field that holds its average
    field_count: int

    def __len__(self) -> int:
        return len(self.fields)

    @cached_property
    def matrix(self) -> sp.csr_array:
        """It takes all the averages, one below the other, to this rank's share of what each has seen."""
        return on_fields(self.rows, self.fields, self.field_count)

    @cached_property
    def node(self) -> Node:
        return sparse_node(self.matrix)

    def weighted(self, weights: np.ndarray) -> sp.csr_array:
        """The rows, each times the weight of its field."""
        return sp.csr_array(sp.diags_array(weights[self.fields]) @ self.rows)
