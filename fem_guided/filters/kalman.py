"""Filters that carry a dense covariance: Kalman's, with the RTS smoother, and the unscented one.

All take the model's own steps. At each step the law is replaced by sigma points, which the step's mean
carries on, and the step's noise is added. For an affine drift that is exact. Covariances are held as square
roots, which keep the noise beside a far wider prior.
"""

from collections.abc import Callable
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
from ..runs.problem import Problem
from ..runs.results import Diagnostics, FilterResult, Sample, filter_result, filter_step
from ..runtime import checks, memory
from ..runtime.parallel import total
from ..stepping.grid import step_sizes
from ..stepping.scheme import Scheme
from .innovation import Innovation
from .roots import Link, Noise, root_of, root_of_sum

MOST_DOFS = 3000


@dataclass(frozen=True)
class _Law:
    """`mean + root ξ` with `ξ` standard normal, whole on every rank. `link` leads back to the `ξ` of the
    last law kept."""

    mean: np.ndarray
    root: np.ndarray
    link: Link | None = None


class _Dense:
    """Sigma points lie `spread` standard deviations out; `excess` is the unscented transform's `β − α²`."""

    def __init__(self, problem: Problem, spread: float, excess: float, linear: bool) -> None:
        self.problem = problem
        self.spread = spread
        self.excess = excess
        self.linear = linear
        self.space = problem.space
        self.size = self.space.V.dim()
        self.rows = slice(self.space.first_row, self.space.first_row + self.space.size)

    def whole(self, block: np.ndarray) -> np.ndarray:
        return np.concatenate(self.space.comm.allgather(block)) if self.space.comm.size > 1 else block

    def noise(self, scheme: Scheme) -> np.ndarray:
        return scheme.project(np.eye(self.size)[self.rows].copy()).gram

    def multiplied_noise(self, scheme: Scheme, time: float, law: _Law) -> np.ndarray:
        """The covariance of a step's noise under `G`, averaged over the law of the state."""
        stepper = self.problem.stepper
        assert stepper.amplitude is not None and scheme.multiplier is not None
        mean, deviations = self._carry(partial(stepper.amplitude, time), law, time, linear=False)
        to_points = self.whole(scheme.multiplier.to_points @ np.eye(self.size)[self.rows])
        from_points = self.whole(
            scheme.multiplier.from_points.T @ (scheme.solve.T @ np.eye(self.size)[self.rows])
        )
        covariance = to_points @ self.whole(scheme.covariance @ to_points.T[self.rows])
        covariance *= np.outer(mean, mean) + deviations @ deviations.T
        return from_points.T @ covariance @ from_points

    def corrected(self, law: _Law, scheme: Scheme, time: float) -> _Law:
        """After noise has been added, which `F` in a constraint must follow."""
        if scheme.correction is None:
            return law
        mean, deviations = self._carry(
            partial(self.problem.stepper.constrained, time), law, time, self.linear
        )
        return _Law(mean, *root_of_sum(deviations, Noise(np.zeros((self.size, self.size))), law.link))

    def start(self) -> _Law:
        start = self.problem.start
        if start.is_sampled or start.log_density is not None:
            raise TypeError("a Kalman filter needs x0 known, or an fg.Gaussian with no log_density")
        if start.scheme is None:
            return _Law(self.whole(start.mean), np.zeros((self.size, 0)))
        law = _Law(self.whole(start.mean), root_of(self.noise(start.scheme)))
        return self.corrected(law, start.scheme, self.problem.t0)

    def forecast(self, law: _Law, interval: Interval, linked: bool) -> list[_Law]:
        """At the extra times and at the end. If `linked`, with what a backward pass needs."""
        stepper = self.problem.stepper
        sizes = step_sizes(interval.times)
        stepper.schemes.retain(sizes)
        steady = set(sizes) if stepper.amplitude is None else set()
        noises = {dt: Noise(self.noise(stepper.schemes.at(dt))) for dt in steady}
        proposal = Proposal(stepper, None, Interval(interval.times, None).pieces(1), Unguided())
        laws = []
        done = 0
        for stop in (*interval.extra_steps, interval.steps):
            law = replace(law, link=Link.identity(law.root.shape[1]) if linked else None)
            for k in range(done, stop):
                begin, end = interval.times[k : k + 2]
                scheme = stepper.schemes.at(sizes[k])
                noise = noises.get(sizes[k]) or Noise(self.multiplied_noise(scheme, begin, law))
                mean, deviations = self._carry(partial(_mean_step, proposal, k), law, end, self.linear)
                law = self.corrected(_Law(mean, *root_of_sum(deviations, noise, law.link)), scheme, end)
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
                raise ValueError(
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


def _backwards(dense: _Dense, laws: list[_Law]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The RTS pass: this rank's mean and nodal variance of each of `laws`, given what the last knows.

    It follows the mean and the covariance of each law's `ξ`, and so inverts nothing.
    """
    mean = np.zeros(laws[-1].root.shape[1])
    covariance = np.eye(len(mean))
    found = []
    for law in reversed(laws):
        root = law.root[dense.rows]
        at_nodes = dense.space.to_nodal @ root
        variance = np.einsum("ij,ij->i", at_nodes @ covariance, at_nodes)
        found.append((law.mean[dense.rows] + root @ mean, np.maximum(variance, 0)))
        if law.link is not None:
            mean = law.link.shift + law.link.slope @ mean
            covariance = law.link.covariance + law.link.slope @ covariance @ law.link.slope.T
    return found[::-1]


def _run(dense: _Dense, smoothing: bool = False) -> FilterResult:
    problem = dense.problem
    intervals = problem.intervals
    counts = [len(interval.extra_steps) + 1 for interval in intervals]
    multiplier = problem.stepper.schemes.multiplier
    points = 0 if multiplier is None else problem.space.comm.allreduce(multiplier.to_points.shape[0])
    memory.require(
        problem.ranks.world,
        {
            "dense covariances": 8 * dense.size**2 * (12 + 3 * (sum(counts) if smoothing else max(counts))),
            "the covariance of G": 32 * points**2,
        },
        "Use a coarser mesh or fewer times, or ensemble_kalman_filter or smooth",
    )
    law = dense.start()
    kept = []
    moments = []
    diagnostics = []
    for interval in intervals:
        assert interval.datum is not None
        *between, law = dense.forecast(law, interval, smoothing or len(interval.extra_steps) > 0)
        law, evidence = dense.update(law, interval.datum)
        diagnostics.append(Diagnostics(interval.datum.time, evidence))
        if smoothing:
            kept += [*between, law]
        else:
            moments += _backwards(dense, [*between, law])
    moments = _backwards(dense, kept) if smoothing else moments
    means, variances = (
        np.split(np.array(part), np.cumsum(counts)[:-1]) for part in zip(*moments, strict=True)
    )
    steps = [
        filter_step(problem.ranks, interval.extra_times, mean, variance, record)
        for interval, mean, variance, record in zip(intervals, means, variances, diagnostics, strict=True)
    ]
    return filter_result(problem.ranks, steps, problem.settings, Sample.empty())


def _problem(
    method: str, model: SPDE, data: Observations, x0: Any, dt: float, t0: float, extra: Any
) -> Problem:
    checks.instance("model", model, SPDE, "an fg.SPDE")
    if model.V.dim() > MOST_DOFS:
        raise ValueError(
            f"the {method} is dense: with {model.V.dim()} dofs each covariance would take "
            f"{8e-9 * model.V.dim() ** 2:.2g} GB, and each step factorises one. "
            f"The limit is {MOST_DOFS} dofs. "
            "Use a coarser mesh, ensemble_kalman_filter or particle_filter"
        )
    return Problem(
        method, model, data, x0, dt=dt, t0=t0, seed=0, ensemble=None, extra_times=extra, forecasts=False
    )


def _exact(problem: Problem) -> _Dense:
    if problem.data[0].likelihood is not None:
        raise ValueError("the exact Kalman filter needs Gaussian observations: use particle_filter or smooth")
    if problem.stepper.noise_reads_state:
        raise ValueError(
            "the exact Kalman filter needs a G that does not depend on the state: use "
            "unscented_kalman_filter or particle_filter"
        )
    return _Dense(problem, 10.0, 0.0, linear=True)


def kalman_filter(
    model: SPDE, data: Observations, x0: Any, *, dt: float, t0: float = 0.0, extra_times: Any = None
) -> FilterResult:
    """The exact filter of the stepped model, for an affine `F`, Gaussian data and up to 3,000 dofs.

    Parameters
    ----------
    model, data, x0, dt, t0, extra_times
        As for `particle_filter`. `x0` is known, or a `Gaussian` with no `log_density`.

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
    return _run(_exact(_problem("Kalman filter", model, data, x0, dt, t0, extra_times)))


def kalman_smoother(
    model: SPDE, data: Observations, x0: Any, *, dt: float, t0: float = 0.0, extra_times: Any = None
) -> FilterResult:
    """As `kalman_filter`, but every estimate is given all the data: the Rauch–Tung–Striebel smoother.

    Parameters
    ----------
    model, data, x0, dt, t0, extra_times
        As for `particle_filter`. `x0` is known, or a `Gaussian` with no `log_density`.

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
    return _run(_exact(_problem("Kalman smoother", model, data, x0, dt, t0, extra_times)), smoothing=True)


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
) -> FilterResult:
    """A Gaussian approximation for any `F`, with new sigma points at every step; for up to 3,000 dofs.

    Likelihoods that are not Gaussian are replaced by their stand-ins.

    Parameters
    ----------
    model, data, x0, dt, t0, extra_times
        As for `particle_filter`. `x0` is known, or a `Gaussian` with no `log_density`.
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
    problem = _problem("unscented Kalman filter", model, data, x0, dt, t0, extra_times)
    size = model.V.dim()
    alpha = min(1.0, (3 / size) ** 0.5) if alpha is None else checks.positive("alpha", alpha)
    if checks.number("beta", beta) < 0:
        raise ValueError(f"beta must not be negative, but is {beta}")
    problem.record(alpha=alpha, beta=float(beta))
    return _run(_Dense(problem, alpha * size**0.5, beta - alpha**2, linear=False))
