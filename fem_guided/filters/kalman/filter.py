"""The exact and the unscented Kalman filter as a `Method`, and the Rauch–Tung–Striebel smoother."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...data.datum import Datum
from ...guides.intervals import Interval
from ...runs.driver import Driver, last_state_of
from ...runs.method import Method
from ...runs.problem import Keep, Setup
from ...runs.results import Diagnostics, FilterResult, FilterStep, filter_result, filter_step
from ...runs.samples import Normal, Sample
from ...runtime import memory
from ...runtime.random import Stream
from ...runtime.store import Arrays
from ...runtime.team import Team
from .dense import DenseLaw, NotLinearError, SigmaPoints

_EXACT_SPREAD = 10.0
DRAWS = 400  # from each law, for keep="auto"


@dataclass(frozen=True)
class _Estimate:
    """What a result holds of one law, at this rank's rows."""

    mean: np.ndarray
    variance: np.ndarray
    kept: Sample | None


class _Estimator:
    """It makes an `_Estimate` of a Gaussian law.

    Its draws come in opposite pairs, from the same normals at every time. Those are made orthogonal as far
    as their number allows, so the draws have the law's mean and, with few dofs, its covariance too.
    """

    def __init__(self, setup: Setup) -> None:
        self._space = setup.space
        size = (1 + setup.fields) * setup.space.V.dim()
        self._count = count = setup.kept
        pairs = count // 2
        half = Stream("Kalman draws").generator().standard_normal((size, pairs)).T
        if size <= pairs:
            half = np.linalg.qr(half)[0] * np.sqrt(count / 2)
        self._labels = np.arange(count)[Team(setup.ranks.members).share(count)]
        self._normals = np.vstack([half, -half, np.zeros((count % 2, size))])[self._labels]
        self._weights = np.ones(len(self._labels))

    def __call__(self, law: Normal) -> _Estimate:
        law = Normal(law.mean[: self._space.size], law.root[: self._space.size])
        at_nodes = self._space.to_nodal @ law.root
        variance = np.einsum("ij,ij->i", at_nodes, at_nodes)
        if not self._count:
            return _Estimate(law.mean, variance, None)
        draw = partial(_drawn, law, self._normals)
        is_smaller = self._normals.shape[1] <= len(self._labels)  # the root, than its draws
        return _Estimate(
            law.mean, variance, Sample(draw if is_smaller else draw(), self._weights, self._labels)
        )


def _drawn(law: Normal, normals: np.ndarray) -> np.ndarray:
    states = normals[:, : law.root.shape[1]] @ law.root.T
    states += law.mean
    return states


class KalmanFilter(Method):
    """Without `points` it is exact, and refuses a model for which it would not be. It starts from `X₀`,
    unless it is given another `start`."""

    def __init__(self, setup: Setup, points: SigmaPoints | None = None, start: Normal | None = None) -> None:
        super().__init__(setup)
        self._points = points or SigmaPoints(setup, _EXACT_SPREAD, 0.0, linear=True)
        # The laws at the latest interval's extra times and at its end.
        self._laws = [] if start is None else [self._points.from_own_rows(start)]
        if start is not None and start.root.shape[1] > self._points.size:  # it comes from an extended state
            root = np.linalg.qr(self._laws[0].root.T)[1].T
            self._laws = [replace(self._laws[0], root=root)]

    def plan_draws(self, keep: Keep, times: int) -> None:
        self.setup.plan_draws(keep, times, DRAWS, is_limit=False)

    def prepare(self, intervals: list[Interval], is_first: bool) -> None:
        data = [interval.datum for interval in intervals if interval.datum is not None]
        if self.setup.stepper.operators.part.bounds is not None:
            raise NotLinearError(
                "a Gaussian law cannot keep to bounds=: use ensemble_kalman_filter or particle_filter"
            )
        if self._points.linear:
            _require_exactness(self.setup, data)
        else:
            for datum in data:
                datum.require_stand_in("unscented Kalman filter")
        if data:
            self.setup.record_extra_times(intervals)
        self._check_memory([len(interval.extra_steps) + 1 for interval in intervals])
        self._estimator = _Estimator(self.setup)

    def _check_memory(self, laws_by_interval: list[int]) -> None:
        setup = self.setup
        multiplier = setup.stepper.operators.multiplier
        points = 0 if multiplier is None else setup.space.comm.allreduce(multiplier.to_points.shape[0])
        memory.require(
            setup.ranks.world,
            {
                "dense covariances": 8
                * ((1 + setup.fields) * self._points.size) ** 2
                * (12 + 3 * max(laws_by_interval)),
                "the covariance of G": 32 * points**2,
                "the kept draws": setup.kept_bytes,
            },
            "Use a coarser mesh, fewer times or keep=0, or ensemble_kalman_filter or smooth",
        )

    def forecast(self, number: int, interval: Interval) -> None:
        self._forecast(interval, linked=len(interval.extra_steps) > 0)

    def _forecast(self, interval: Interval, linked: bool) -> None:
        self._laws = self._laws[-1:] or [self._points.start()]
        self._laws = self._points.forecast(self._laws[0], interval, linked)

    def assimilate(self, number: int, interval: Interval) -> FilterStep:
        """An interval without an observation is only forecast."""
        diagnostics = self._update(interval)
        return self._step(interval, self._points.backwards(self._laws), diagnostics)

    def _update(self, interval: Interval) -> Diagnostics:
        log_evidence = 0.0
        if interval.datum is not None:
            self._laws[-1], log_evidence = self._points.update(self._laws[-1], interval.datum)
        return Diagnostics(interval.end, log_evidence)

    def _step(self, interval: Interval, backwards: Iterable[Normal], diagnostics: Diagnostics) -> FilterStep:
        """Make the estimates over an interval, from its laws in reverse order."""
        estimates = [self._estimator(law) for law in backwards][::-1]
        mean = np.array([estimate.mean for estimate in estimates])
        variance = np.array([estimate.variance for estimate in estimates])
        kept = [estimate.kept for estimate in estimates]
        return filter_step(self.setup.ranks, interval.extra_times, mean, variance, diagnostics, kept)

    def law(self) -> Normal:
        return self._points.at_own_rows(self._laws[-1])

    def own_arrays(self) -> Arrays:
        return self.law()._asdict()

    def resume(self, done: list[Interval], own: Arrays, shared: Arrays) -> None:
        self._laws = [self._points.from_own_rows(Normal(own["mean"], own["root"]))]


class KalmanSmoother(KalmanFilter):
    """It keeps every law of the filter, and makes its estimates on the way back."""

    def _check_memory(self, laws_by_interval: list[int]) -> None:
        super()._check_memory([sum(laws_by_interval)])

    def smooth(self, driver: Driver, intervals: list[Interval]) -> FilterResult:
        """The driver has prepared these intervals, and shows the laws to its observers."""
        laws: list[DenseLaw] = []
        diagnostics = []
        for interval in intervals:
            self._forecast(interval, linked=True)
            driver.show(interval, self.law(), is_prediction=True)
            diagnostics.append(self._update(interval))
            laws += self._laws
        smoothed = self._points.backwards(laws)
        steps = []
        for interval, record in zip(reversed(intervals), reversed(diagnostics), strict=True):
            at_the_end = next(smoothed)
            driver.show(interval, at_the_end, is_prediction=False)
            before = itertools.islice(smoothed, len(interval.extra_steps))
            steps.append(self._step(interval, itertools.chain([at_the_end], before), record))
        last = last_state_of(self.law(), self.setup.space.size)
        return filter_result(self.setup.ranks, steps[::-1], self.setup.settings, last)


def _require_exactness(setup: Setup, data: list[Datum]) -> None:
    if any(not datum.has_gaussian_noise for datum in data):
        raise ValueError("the exact Kalman filter needs Gaussian observations: use particle_filter or smooth")
    if setup.stepper.noise_reads_state:
        raise NotLinearError(
            "the exact Kalman filter needs a G that does not depend on the state: use "
            "unscented_kalman_filter or particle_filter"
        )


def exact_forecast(setup: Setup, intervals: list[Interval], start: Normal) -> FilterResult:
    """Return Kalman's prediction over these intervals. It raises `NotLinearError` unless that is exact."""
    method = KalmanFilter(setup, start=start)
    method.prepare(intervals, is_first=True)
    return replace(Driver(method).run_over(intervals), _is_forecast=True)
