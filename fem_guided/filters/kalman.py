"""Filters that carry a dense covariance: Kalman's, with the RTS smoother, and the unscented one.

All take the model's own steps. At each step the law is replaced by sigma points, which the step's mean
carries on, and the step's noise is added. For an affine drift that is exact. Covariances are held as square
roots, which keep the noise beside a far wider prior.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..data.datum import Datum
from ..data.observations import Observations
from ..equation.spde import SPDE
from ..guides.base import Unguided
from ..guides.intervals import Interval
from ..guides.proposal import Proposal
from ..runs.problem import Keep, Problem, Setup
from ..runs.results import Diagnostics, FilterResult, filter_result, filter_step
from ..runs.samples import LastState, Normal, Sample
from ..runtime import checks, memory
from ..runtime.parallel import everywhere, total
from ..runtime.random import Stream
from ..runtime.team import Team
from ..stepping.grid import step_sizes
from ..stepping.transition import Transition
from .innovation import Innovation
from .roots import Link, Noise, root_of, root_of_sum

MOST_DOFS = 3000
_EXACT_SPREAD = 10.0
DRAWS = 400  # from each law, for keep="auto"


class NotLinearError(ValueError):
    """The exact filter has met a drift that is not affine."""


@dataclass(frozen=True)
class _Law:
    """`mean + root ξ` with `ξ` standard normal, whole on every rank. `link` leads back to the `ξ` of the
    last law kept."""

    mean: np.ndarray
    root: np.ndarray
    link: Link | None = None


class _Dense:
    """Sigma points lie `spread` standard deviations out; `excess` is the unscented transform's `β − α²`."""

    def __init__(self, problem: Setup, spread: float, excess: float, linear: bool) -> None:
        self.problem = problem
        self.spread = spread
        self.excess = excess
        self.linear = linear
        self.space = problem.space
        self.size = self.space.V.dim()
        self.rows = slice(self.space.first_row, self.space.first_row + self.space.size)
        self._last_noise: tuple[Transition, Any, Noise] | None = None  # with the values of G

    def whole(self, block: np.ndarray) -> np.ndarray:
        return np.concatenate(self.space.comm.allgather(block)) if self.space.comm.size > 1 else block

    def noise(self, transition: Transition) -> np.ndarray:
        return transition.project(np.eye(self.size)[self.rows].copy()).gram

    def multiplied_noise(self, transition: Transition, time: float, law: _Law) -> np.ndarray:
        """The covariance of a step's noise under `G`, averaged over the law of the state."""
        stepper = self.problem.stepper
        assert stepper.amplitude is not None and transition.multiplier is not None
        mean, deviations = self._carry(partial(stepper.amplitude, time), law, time, linear=False)
        to_points = self.whole(transition.multiplier.to_points @ np.eye(self.size)[self.rows])
        from_points = self.whole(
            transition.multiplier.from_points.T @ (transition.solve.T @ np.eye(self.size)[self.rows])
        )
        covariance = to_points @ self.whole(transition.covariance @ to_points.T[self.rows])
        covariance *= np.outer(mean, mean) + deviations @ deviations.T
        return from_points.T @ covariance @ from_points

    def step_noise(self, transition: Transition, time: float, law: _Law) -> Noise:
        """It is kept for as long as the transition and `G` stay."""
        stepper = self.problem.stepper
        if stepper.noise_reads_state:
            return Noise(self.multiplied_noise(transition, time, law))
        amplitude = None if stepper.amplitude is None else stepper.amplitude(time, law.mean[self.rows, None])
        if self._last_noise is not None:
            last_transition, last_amplitude, noise = self._last_noise
            if last_transition is transition and everywhere(
                self.space.comm, np.all(amplitude == last_amplitude)
            ):
                return noise
        noise = Noise(
            self.noise(transition) if amplitude is None else self.multiplied_noise(transition, time, law)
        )
        self._last_noise = (transition, amplitude, noise)
        return noise

    def corrected(self, law: _Law, transition: Transition, time: float) -> _Law:
        """After noise has been added, which `F` in a constraint must follow."""
        if transition.has_affine_end:
            return law
        mean, deviations = self._carry(
            partial(self.problem.stepper.constrained, time), law, time, self.linear
        )
        return _Law(mean, *root_of_sum(deviations, Noise(np.zeros((self.size, self.size))), law.link))

    def start(self) -> _Law:
        start = self.problem.start
        if start.is_sampled or start.log_density is not None:
            raise TypeError("a Kalman filter needs x0 known, or an fg.Gaussian with no log_density")
        if start.transition is None:
            return _Law(self.whole(start.mean), np.zeros((self.size, 0)))
        law = _Law(self.whole(start.mean), root_of(self.noise(start.transition)))
        return self.corrected(law, start.transition, self.problem.t0)

    def forecast(self, law: _Law, interval: Interval, linked: bool) -> list[_Law]:
        """At the extra times and at the end. If `linked`, with what a backward pass needs."""
        stepper = self.problem.stepper
        sizes = step_sizes(interval.times)
        stepper.operators.retain(sizes)
        proposal = Proposal(stepper, None, Interval(interval.times, None).pieces(1), Unguided())
        laws = []
        done = 0
        for stop in (*interval.extra_steps, interval.steps):
            law = replace(law, link=Link.identity(law.root.shape[1]) if linked else None)
            for k in range(done, stop):
                begin, end = interval.times[k : k + 2]
                transition = stepper.operators.transition(sizes[k])
                noise = self.step_noise(transition, begin, law)
                mean, deviations = self._carry(partial(_mean_step, proposal, k), law, end, self.linear)
                law = self.corrected(_Law(mean, *root_of_sum(deviations, noise, law.link)), transition, end)
            laws.append(law)
            done = stop
        return laws

    def _carry(
        self, function: Callable[[np.ndarray], np.ndarray], law: _Law, time: float, linear: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a function of blocks, and a root whose first columns multiply the law's `ξ`."""
        offsets = self.spread * law.root
        points = law.mean[:, None] + np.hstack([np.zeros((self.size, 1)), offsets, -offsets])
        images = self.whole(function(points[self.rows]))
        if not np.isfinite(images).all():
            raise FloatingPointError(f"the filter diverged by time {time:g}: a sigma point blew up")
        up, down = np.split(images[:, 1:] - images[:, :1], 2, axis=1)
        slopes = (up - down) / (2 * self.spread)
        bends = (up + down) / (2 * self.spread)
        if linear:
            squares = self.space.squares_by_species
            rounding = 1e-16 * (squares(images[self.rows]) + squares(points[self.rows]))
            if np.any(self.spread**2 * squares(bends[self.rows]) > rounding):
                raise NotLinearError(
                    f"the model is not linear at time {time:g}: "
                    "use unscented_kalman_filter or particle_filter"
                )
            return images[:, 0], slopes
        shift = bends.sum(axis=1) / self.spread
        # This adds `excess shift shiftᵀ` to `bends bendsᵀ`, whatever the sign of the excess.
        stretch = np.sqrt(max(1 + self.excess * bends.shape[1] / self.spread**2, 0))
        bends += self.excess / (self.spread * (1 + stretch)) * shift[:, None]
        return images[:, 0] + shift, np.hstack([slopes, bends])

    def update(self, law: _Law, datum: Datum) -> tuple[_Law, float]:
        if not len(datum.values):
            return law, 0.0
        predicted, root = (total(self.space.comm, datum.rows @ a[self.rows]) for a in (law.mean, law.root))
        innovation = Innovation(datum, predicted, root)
        link = law.link
        if link is not None:
            shift = link.shift + link.slope @ innovation.shift
            link = Link(shift, innovation.narrowed(link.slope), link.covariance)
        law = _Law(law.mean + law.root @ innovation.shift, innovation.narrowed(law.root), link)
        return law, innovation.log_evidence(self.problem.stream.child(str(datum.time)))


def _mean_step(proposal: Proposal, k: int, states: np.ndarray) -> np.ndarray:
    """Step `k` without its noise. NaN where it blows up."""
    silence = np.zeros((states.shape[1], 1, proposal.stepper.source.size), dtype=np.float32)
    paths = proposal.run(states, None, silence, range(k, k + 1))
    return np.where(np.isinf(paths.log_weights[0]), np.nan, paths.ends[0])


@dataclass(frozen=True)
class _Estimate:
    """At this rank's rows."""

    mean: np.ndarray
    variance: np.ndarray
    kept: Sample | None


class _Estimator:
    """What a result holds of a Gaussian law.

    Its draws come in opposite pairs, from the same normals at every time. Those are made orthogonal as far
    as their number allows, so the draws have the law's mean and, with few dofs, its covariance too.
    """

    def __init__(self, dense: _Dense) -> None:
        self._space = dense.space
        self._count = count = dense.problem.kept
        pairs = count // 2
        half = Stream("Kalman draws").generator().standard_normal((dense.size, pairs)).T
        if dense.size <= pairs:
            half = np.linalg.qr(half)[0] * np.sqrt(count / 2)
        self._labels = np.arange(count)[Team(dense.problem.ranks.members).share(count)]
        self._normals = np.vstack([half, -half, np.zeros((count % 2, dense.size))])[self._labels]
        self._weights = np.ones(len(self._labels))

    def __call__(self, law: Normal) -> _Estimate:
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


def _own(dense: _Dense, law: _Law) -> Normal:
    return Normal(law.mean[dense.rows], law.root[dense.rows])


def _backwards(dense: _Dense, laws: list[_Law]) -> Iterator[Normal]:
    """The RTS pass: each of `laws` given what the last knows, from the last to the first.

    It follows the mean and the covariance of each law's `ξ`, and so inverts nothing.
    """
    mean = np.zeros(laws[-1].root.shape[1])
    covariance = np.eye(len(mean))
    yield _own(dense, laws[-1])
    for later, law in itertools.pairwise(reversed(laws)):
        link = later.link
        assert link is not None
        mean = link.shift + link.slope @ mean
        covariance = link.covariance + link.slope @ covariance @ link.slope.T
        root = law.root[dense.rows]
        yield Normal(law.mean[dense.rows] + root @ mean, root @ root_of(covariance) if len(mean) else root)


def _check_memory(dense: _Dense, laws_at_once: int) -> None:
    setup = dense.problem
    multiplier = setup.stepper.operators.multiplier
    points = 0 if multiplier is None else setup.space.comm.allreduce(multiplier.to_points.shape[0])
    memory.require(
        setup.ranks.world,
        {
            "dense covariances": 8 * dense.size**2 * (12 + 3 * laws_at_once),
            "the covariance of G": 32 * points**2,
            "the kept draws": setup.kept_bytes,
        },
        "Use a coarser mesh, fewer times or keep=0, or ensemble_kalman_filter or smooth",
    )


def _run(dense: _Dense, intervals: list[Interval], law: _Law | None, smoothing: bool = False) -> FilterResult:
    """From `law`, or else from `X₀`. An interval without an observation is a forecast."""
    setup = dense.problem
    watcher = setup.watcher
    counts = [len(interval.extra_steps) + 1 for interval in intervals]
    _check_memory(dense, sum(counts) if smoothing else max(counts))
    estimator = _Estimator(dense)

    def estimates(laws: list[_Law], of: list[Interval]) -> list[_Estimate]:
        data = [datum for interval in of for datum in (*[None] * len(interval.extra_steps), interval.datum)]
        found = []
        for datum, normal in zip(reversed(data), _backwards(dense, laws), strict=True):
            if watcher is not None and not watcher.wants_predictions and datum is not None:
                watcher.see(setup.ranks, datum, normal)
            found.append(estimator(normal))
        return found[::-1]

    law = law or dense.start()
    laws = []
    found = []
    diagnostics = []
    for interval in intervals:
        *between, law = dense.forecast(law, interval, smoothing or len(interval.extra_steps) > 0)
        evidence = 0.0
        if interval.datum is not None:
            if watcher is not None and watcher.wants_predictions:
                watcher.see(setup.ranks, interval.datum, _own(dense, law))
            law, evidence = dense.update(law, interval.datum)
        diagnostics.append(Diagnostics(interval.end, evidence))
        if smoothing:
            laws += [*between, law]
        else:
            found += estimates([*between, law], [interval])
    if smoothing:
        found = estimates(laws, intervals)
    steps = []
    for interval, stop, count, record in zip(intervals, np.cumsum(counts), counts, diagnostics, strict=True):
        own = found[stop - count : stop]
        mean = np.array([estimate.mean for estimate in own])
        variance = np.array([estimate.variance for estimate in own])
        kept = [estimate.kept for estimate in own]
        steps.append(filter_step(setup.ranks, interval.extra_times, mean, variance, record, kept))
    last = LastState(Sample.empty(), normal=_own(dense, law))
    return filter_result(setup.ranks, steps, setup.settings, last)


def exact_forecast(setup: Setup, intervals: list[Interval], start: Normal) -> FilterResult:
    """Kalman's prediction. It raises `NotLinearError` unless that is exact."""
    if setup.stepper.noise_reads_state:
        raise NotLinearError("G depends on the state")
    dense = _Dense(setup, _EXACT_SPREAD, 0.0, linear=True)
    return _run(dense, intervals, _Law(dense.whole(start.mean), dense.whole(start.root)))


def _problem(
    method: str, model: SPDE, data: Observations, x0: Any, dt: float, t0: float, extra: Any, keep: Keep
) -> Problem:
    checks.instance("model", model, SPDE, "an fg.SPDE")
    if model.V.dim() > MOST_DOFS:
        raise ValueError(
            f"the {method} is dense: with {model.V.dim()} dofs each covariance would take "
            f"{8e-9 * model.V.dim() ** 2:.2g} GB, and each step factorises one. "
            f"The limit is {MOST_DOFS} dofs. "
            "Use a coarser mesh, ensemble_kalman_filter or particle_filter"
        )
    problem = Problem(
        method, model, data, x0, dt=dt, t0=t0, seed=0, ensemble=None, extra_times=extra, forecasts=False
    )
    problem.plan_draws(keep, problem.estimates_shape[0], DRAWS, is_limit=False)
    return problem


def _exact(problem: Problem) -> _Dense:
    if any(datum.likelihood is not None for datum in problem.data):
        raise ValueError("the exact Kalman filter needs Gaussian observations: use particle_filter or smooth")
    if problem.stepper.noise_reads_state:
        raise ValueError(
            "the exact Kalman filter needs a G that does not depend on the state: use "
            "unscented_kalman_filter or particle_filter"
        )
    return _Dense(problem, _EXACT_SPREAD, 0.0, linear=True)


def kalman_filter(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    t0: float = 0.0,
    extra_times: Any = None,
    keep: Keep = "auto",
) -> FilterResult:
    """The exact filter of the stepped model, for an affine `F`, Gaussian data and up to 3,000 dofs.

    Parameters
    ----------
    model, data, x0, dt, t0, extra_times
        As for `particle_filter`. `x0` is known, or a `Gaussian` with no `log_density`.
    keep : int or "auto"
        As for `particle_filter`; "auto" is at most 400. Only `draws` needs them.

    Returns
    -------
    FilterResult
        It has no particles.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([1.0], [[0.3, 0.3]], L, covariance=0.001)
    >>> L(fg.kalman_filter(model, data, 0.0, dt=0.25).mean[0]).round(2)
    array([0.3, 0.3])
    """
    problem = _problem("Kalman filter", model, data, x0, dt, t0, extra_times, keep)
    return _run(_exact(problem), problem.intervals, None)


def kalman_smoother(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    t0: float = 0.0,
    extra_times: Any = None,
    keep: Keep = "auto",
) -> FilterResult:
    """As `kalman_filter`, but every estimate is given all the data: the Rauch–Tung–Striebel smoother.

    Parameters
    ----------
    model, data, x0, dt, t0, extra_times
        As for `particle_filter`. `x0` is known, or a `Gaussian` with no `log_density`.
    keep : int or "auto"
        As for `particle_filter`; "auto" is at most 400. Only `draws` needs them.

    Returns
    -------
    FilterResult
        It has no particles.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([1.0], [[0.3, 0.3]], L, covariance=0.001)
    >>> L(fg.kalman_smoother(model, data, 0.0, dt=0.25).mean[0]).round(2)
    array([0.3, 0.3])
    """
    problem = _problem("Kalman smoother", model, data, x0, dt, t0, extra_times, keep)
    return _run(_exact(problem), problem.intervals, None, smoothing=True)


def unscented_kalman_filter(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    alpha: float | None = None,
    beta: float = 2.0,
    t0: float = 0.0,
    extra_times: Any = None,
    keep: Keep = "auto",
) -> FilterResult:
    """A Gaussian approximation for any `F`, with new sigma points at every step; for up to 3,000 dofs.

    Likelihoods that are not Gaussian are replaced by their stand-ins.

    Parameters
    ----------
    model, data, x0, dt, t0, extra_times
        As for `particle_filter`. `x0` is known, or a `Gaussian` with no `log_density`.
    keep : int or "auto"
        As for `particle_filter`; "auto" is at most 400. Only `draws` needs them.
    alpha, beta : float
        Of the scaled unscented transform, with κ = 0. The points lie `alpha √dofs` standard deviations from
        the mean; by default √3, which matches a normal law's fourth moment.

    Returns
    -------
    FilterResult
        It has no particles.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([1.0], [[0.3, 0.3]], L, covariance=0.001)
    >>> L(fg.unscented_kalman_filter(model, data, 0.0, dt=0.25).mean[0]).round(2)
    array([0.3, 0.3])
    """
    problem = _problem("unscented Kalman filter", model, data, x0, dt, t0, extra_times, keep)
    for datum in problem.data:
        datum.require_stand_in("unscented Kalman filter")
    size = model.V.dim()
    alpha = min(1.0, (3 / size) ** 0.5) if alpha is None else checks.positive("alpha", alpha)
    if checks.number("beta", beta) < 0:
        raise ValueError(f"beta must not be negative, but is {beta}")
    problem.record(alpha=alpha, beta=float(beta))
    return _run(_Dense(problem, alpha * size**0.5, beta - alpha**2, linear=False), problem.intervals, None)
