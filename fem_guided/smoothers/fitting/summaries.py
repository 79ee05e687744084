"""Rounds of twins, and what each kind of summary learns from them.

Local statistics cost only a simulation. Differences of the filter's log evidence between a few fixed points
stand for the score, and cost some runs of the filter for each twin.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

from ...fem.places import DofPositions
from .coordinates import Coordinates
from .design import Design
from .local_statistics import LocalStatistics, differences
from .regression import Information, information
from .twins import Twins

_POINTS = 80  # in a round of local statistics
_TWINS_AT_A_POINT = 8  # the compiled loop steps so many at once
_FULL_ROUNDS = 3  # how many rounds' worth of twins must lie near the estimate


class Summaries(ABC):
    """One kind of summary. It keeps the twins of earlier rounds, and uses those that the design holds."""

    is_precise = False  # whether a single round is enough to set the design by

    def __init__(self, twins: Twins, coordinates: Coordinates, points: int, at_a_point: int) -> None:
        self.twins = twins
        self.coordinates = coordinates
        self.rounds = 0
        self.has_enough = False
        self._shape = points, at_a_point
        self._kept: list[np.ndarray] = []

    @abstractmethod
    def learn(self, design: Design) -> Information:
        """Make a round of twins, and say what the data's summaries tell. If too many runs fail, it raises a
        FloatingPointError."""

    def _simulate(self, design: Design, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The points and the twins of a new round, one to a row."""
        self.rounds += 1
        count, at_a_point = self._shape
        stream = self.twins.problem.stream.child(name, self.rounds)
        points = design.draw(count, stream.child("points").generator())
        data_sets = self.twins.simulate(self.coordinates.values(points), at_a_point, stream)
        return points.repeat(at_a_point, axis=0), np.vstack(list(data_sets))

    def _pooled(self, design: Design, *arrays: np.ndarray) -> list[np.ndarray]:
        """The rows of all the rounds that are finite and near. The first array has the points."""
        if self._kept:
            arrays = tuple(np.concatenate(pair) for pair in zip(self._kept, arrays, strict=True))
        is_used = design.holds(arrays[0]) & np.isfinite(np.column_stack(arrays)).all(axis=1)
        self._kept = [array[is_used] for array in arrays]
        in_a_round = np.prod(self._shape)
        if is_used.sum() < 0.7 * in_a_round / np.sqrt(self._shape[1]):
            raise FloatingPointError(self._failure(design))
        self.has_enough = is_used.sum() >= (_FULL_ROUNDS - 0.5) * in_a_round
        return self._kept

    def _failure(self, design: Design) -> str:
        values = dict(zip(self.twins.names, self.coordinates.values(design.centre).tolist(), strict=True))
        return (
            f"most simulations or runs of the filter fail near {values}. Run simulate and particle_filter "
            "with those values to see why, or give priors that keep the parameters where the model works"
        )


class LocalSummaries(Summaries):
    """The summaries of `local_statistics.py`."""

    is_precise = True
    statistics: LocalStatistics

    def __init__(self, twins: Twins, coordinates: Coordinates) -> None:
        super().__init__(twins, coordinates, _POINTS, _TWINS_AT_A_POINT)
        self._kinds = differences(twins.problem.data, DofPositions(twins.problem.space))

    def learn(self, design: Design) -> Information:
        points, data_sets = self._simulate(design, "local")
        draws = np.arange(len(points)) // _TWINS_AT_A_POINT
        points, data_sets, draws = self._pooled(design, points, data_sets, draws)
        observed = self.twins.observed
        self.statistics = statistics = LocalStatistics(self._kinds, points, data_sets, draws, observed)
        nothing = np.zeros((len(points), 0))
        return information(points, statistics.of_twins, statistics(observed[None]), nothing, statistics.count)


class Scores(Summaries):
    """The rises of the filter's log evidence from one corner of a simplex to the others, in so far as they go
    beyond the `local` statistics."""

    def __init__(self, twins: Twins, coordinates: Coordinates, local: LocalStatistics | None) -> None:
        super().__init__(twins, coordinates, max(8 + 4 * len(twins.names), 6 * len(twins.names)), 1)
        self._local = local
        self._simplex: Design | None = None
        self._observed: list[np.ndarray] = []

    def learn(self, design: Design) -> Information:
        twins, size = self.twins, len(design.centre)
        if self._simplex is None or not self._simplex.is_like(design, 3, 3):
            self._simplex, self._kept, self._observed = design, [], []
        corners = self._simplex.centre + 2 * linalg.helmert(size + 1).T @ self._simplex.frame.T
        points, data_sets = self._simulate(design, "scores")
        is_finite = np.isfinite(data_sets).all(axis=1)
        points, data_sets = points[is_finite], np.vstack([twins.observed, data_sets[is_finite]])
        stream = twins.problem.stream.child("filter", self.rounds)
        rises = np.diff(twins.log_evidences(self.coordinates.values(corners), data_sets, stream))
        self._observed += [rises[0]] if np.isfinite(rises[0]).all() else []
        if not self._observed:
            raise FloatingPointError(self._failure(design))
        known = np.zeros((len(data_sets), 0)) if self._local is None else self._local(data_sets)
        points, rises, known = self._pooled(design, points, rises[1:], known[1:] - known[0])

        # A filter that loses its way gives a wild value, which must not rule the regression.
        middle = np.median(rises, axis=0)
        scale = 4 * np.median(abs(rises - middle), axis=0) + 1e-6
        tamed, observed = (np.arcsinh((each - middle) / scale) for each in (rises, np.array(self._observed)))
        return information(points, tamed, observed, known, size)
