"""Weighted draws of the state, and the choice of those that a result keeps.

Where there are more draws than room, they are thinned by priority sampling (Duffield, Lund and Thorup): those
with the largest weight over a uniform number stay, and each then weighs at least the largest such ratio that
went. The uniforms follow from the labels. So the choice does not depend on which member holds a draw, and
thinning twice, as after a restart, gives what thinning once does.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..runtime.state import Stateful
from ..runtime.store import Arrays

BUDGET = 4e8  # bytes over all the ranks, for keep="auto"
FEWEST = 25  # if there is room only for fewer, "auto" keeps none
MOST_DOFS = 200_000  # on a larger mesh "auto" keeps none: memory is what limits such runs
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Sample:
    """This member's draws at one time. A draw weighs `max(weight, floor)`, in any scale."""

    source: np.ndarray | Callable[[], np.ndarray]  # the states, or what makes them when they are needed
    weights: np.ndarray
    labels: np.ndarray  # distinct over all the members
    floor: float = 0.0

    @property
    def states(self) -> np.ndarray:
        """The states, one to a row."""
        return self.source() if callable(self.source) else self.source

    @classmethod
    def empty(cls) -> "Sample":
        return cls(np.zeros((0, 0)), np.zeros(0), np.zeros(0, dtype=int))

    def rows(self, rows: Any) -> "Sample":
        return Sample(self.states[rows], self.weights[rows], self.labels[rows], self.floor)

    def shares(self, members: MPI.Comm) -> np.ndarray:
        """The weights of this member's draws, which sum to 1 over all the members."""
        weights = np.where(self.weights > 0, np.maximum(self.weights, self.floor), 0)
        return weights / members.allreduce(weights.sum())

    def thinned(self, count: int, members: MPI.Comm) -> "Sample":
        stays, floor = _chosen(self.labels, self.weights, count, members)
        return replace(self if stays.all() else self.rows(stays), floor=max(floor, self.floor))


class Normal(NamedTuple):
    """`mean + root ξ` with `ξ` standard normal, at this rank's rows."""

    mean: np.ndarray
    root: np.ndarray


class FieldDraws(NamedTuple):
    """The draws of a Function among the parameters."""

    V: Any
    values: np.ndarray  # coefficients, a draw to a row


class Adaptation(NamedTuple):
    """What a filter has learnt about its own settings. A run that starts from its result goes on with it."""

    numbers: dict[str, Any]  # as JSON holds them
    fields: np.ndarray | None  # those that have a value at each dof, one to a row


@dataclass(frozen=True)
class LastState:
    """The law at a result's last time, from which a forecast starts.

    It is `sample`, with the `scalars` and `fields` that go with each of its draws, or else `normal`.
    """

    sample: Sample
    scalars: dict[str, np.ndarray] = field(default_factory=dict)
    fields: dict[str, FieldDraws] = field(default_factory=dict)
    normal: Normal | None = None
    adaptation: Adaptation | None = None


def affordable(dofs: int, times: int, available: int) -> int:
    """What keep="auto" stands for."""
    count = min(available, int(BUDGET / (8 * dofs * times)))
    return count if count >= min(available, FEWEST) and dofs <= MOST_DOFS else 0


def _uniforms(labels: Any) -> Any:
    """Return a number in (0, 1) for each label. They are evenly spread over any run of labels."""
    return (labels + 1) * _GOLDEN % 1


def in_label_order(labels: np.ndarray, own: np.ndarray, members: MPI.Comm) -> np.ndarray:
    """A few numbers for each draw, along the first axis: from this member's, those of all."""
    parts = members.allgather((labels, own)) if members.size > 1 else [(labels, own)]
    parts = [part for part in parts if len(part[0])] or parts
    order = np.argsort(np.concatenate([labels for labels, _ in parts]))
    return np.concatenate([values for _, values in parts])[order]


def _chosen(
    labels: np.ndarray, weights: np.ndarray, count: int, members: MPI.Comm
) -> tuple[np.ndarray, float]:
    """Which of this member's draws are among the `count` that stay, and the floor of their weights."""
    if members.allreduce(len(labels)) <= count:
        return np.ones(len(labels), dtype=bool), 0.0
    every_label = in_label_order(labels, labels, members)
    priorities = in_label_order(labels, weights / _uniforms(labels), members)
    order = np.argsort(-priorities, kind="stable")
    return np.isin(labels, every_label[order[:count]]), float(priorities[order[count]])


class PrioritySampler:
    """It takes `count` draws, at so many `times`, from the blocks of this member's particles as they pass."""

    def __init__(
        self, members: MPI.Comm, labels: np.ndarray, weights: np.ndarray, count: int, times: int, size: int
    ) -> None:
        self._count = count
        self._labels = labels
        self._weights = weights
        self._stays = np.zeros(len(labels), dtype=bool)
        self._floor = 0.0
        if count:
            self._stays, self._floor = _chosen(labels, weights, count, members)
        self._places = np.cumsum(self._stays) - 1
        self._states = np.empty((times, self._stays.sum(), size))

    def add(self, rows: slice, states: np.ndarray, times: slice = slice(None)) -> None:
        """States (time, row, particle) of the particles in these `rows`."""
        stays = self._stays[rows]
        if stays.any():
            places = self._places[rows][stays]
            chosen = states if stays.all() else states[..., stays]
            self._states[times, places[0] : places[-1] + 1] = chosen.transpose(0, 2, 1)

    def samples(self, alive: np.ndarray | None = None) -> list[Sample | None]:
        """Return a sample for each time. `alive` (time, particle) is false where a particle has lost its
        weight."""
        if not self._count:
            return [None] * len(self._states)
        labels = self._labels[self._stays]
        weights = np.tile(self._weights, (len(self._states), 1)) if alive is None else self._weights * alive
        return [
            Sample(states, own[self._stays], labels, self._floor)
            for states, own in zip(self._states, weights, strict=True)
        ]


def kept_of(
    states: np.ndarray, labels: np.ndarray, weights: np.ndarray, count: int, members: MPI.Comm
) -> list[Sample | None]:
    """Choose the draws to keep from all this member's states (time, row, particle) at once."""
    thinning = PrioritySampler(members, labels, weights, count, *states.shape[:2])
    thinning.add(slice(None), states)
    return thinning.samples()


class Reservoir(Stateful):
    """At most `count` of a chain's draws, spread evenly over as many as it has made."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._heap: list[tuple[float, int, np.ndarray]] = []  # the first is the next to go

    def wants(self, number: int) -> bool:
        if len(self._heap) < self._count:
            return True
        return self._count > 0 and -_uniforms(number) > self._heap[0][0]

    def add(self, number: int, draw: np.ndarray) -> None:
        if self.wants(number):
            push: Any = heapq.heappush if len(self._heap) < self._count else heapq.heapreplace
            push(self._heap, (-_uniforms(number), number, draw.copy()))

    def draws(self) -> dict[int, np.ndarray]:
        """Return the draws by their numbers, in order."""
        return {number: draw for _, number, draw in sorted(self._heap, key=lambda entry: entry[1])}

    def arrays(self) -> Arrays:
        draws = self.draws()
        return {"numbers": np.array(list(draws), dtype=int), "draws": np.array(list(draws.values()))}

    def restore(self, arrays: Arrays) -> None:
        for number, draw in zip(arrays["numbers"].tolist(), arrays["draws"], strict=True):
            self.add(number, draw)


def packed(samples: Sequence[Sample | None]) -> Arrays:
    """Return these samples as the arrays of a checkpoint. The states are not copied."""
    present = {i: sample for i, sample in enumerate(samples) if sample is not None}
    every = [Sample.empty(), *present.values()]
    return {
        "times": np.array(list(present), dtype=int),
        "floors": np.array([sample.floor for sample in present.values()]),
        "weights": np.concatenate([sample.weights for sample in every]),
        "labels": np.concatenate([sample.labels for sample in every]),
        **{f"states.{i}": sample.states for i, sample in present.items()},
    }


def unpacked(parts: Iterable[Arrays], times: int, members: MPI.Comm) -> list[Sample | None]:
    """This member's share of what any number of members have `packed`."""
    pieces: list[list[Sample]] = [[] for _ in range(times)]
    for part in parts:
        first = 0
        for i, floor in zip(part["times"].tolist(), part["floors"].tolist(), strict=True):
            states = part.pop(f"states.{i}")
            rows = slice(first, first + len(states))
            stored = Sample(states, part["weights"][rows], part["labels"][rows], floor)
            pieces[i].append(stored.rows(stored.labels % members.size == members.rank))
            first = rows.stop
    return [_joined(own) if own else None for own in pieces]


def _joined(pieces: list[Sample]) -> Sample:
    if len(pieces) == 1:
        return pieces[0]
    return Sample(
        np.concatenate([piece.states for piece in pieces]),
        np.concatenate([piece.weights for piece in pieces]),
        np.concatenate([piece.labels for piece in pieces]),
        pieces[0].floor,
    )
