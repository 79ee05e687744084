"""The evidence of a linear model with Gaussian data, at any size.

It is the guiding function at `X₀`, if the guide is the discrete recursion with the model's own Jacobian. The
path without noise is first taken from the data. What is left has no forcing and no boundary values, and its
size is that of the noise, so that dropping small columns of the factors does no harm under a large mean.

Where nothing changes in time, `steady_evidence` gets the same number with far less work.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.datum import Datum
from ..guides.base import free_proposal
from ..guides.factors import Factors, aligned, compress, inverse_root
from ..guides.intervals import Interval
from ..runtime.events import logged
from ..runtime.parallel import everywhere, total
from ..stepping.grid import step_sizes
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from ..stepping.transition import AffineDrift, Transition
from .steady_evidence import SteadyData

TOLERANCE = 1e-6  # singular values of the factors below this fraction of the largest are dropped
_BLOCKS = 6  # of the factors' size, held at once
_PROBE_SIZES = np.array([1e-6, 1e-3, 1.0, -1.0, 1e3, 1e6, -1e6])


def is_linear_gaussian(stepper: Stepper, start: Start, intervals: Sequence[Interval]) -> bool:
    """Whether the exact evidence applies. `F` is judged at every step, by states of many sizes."""
    constraints = stepper.operators.constraints
    if start.is_sampled or start.log_density is not None or stepper.noise_reads_state:
        return False
    if stepper.is_implicit or stepper.solver is not None or stepper.operators.part.bounds is not None:
        return False
    if constraints is not None and constraints.hold_drift:
        return False
    if intervals[-1].fields:
        return False
    if any(interval.datum is not None and interval.datum.needs_stand_in for interval in intervals):
        return False
    times = [time for interval in intervals for time in interval.times[:-1].tolist()]
    return not stepper.terms or all(_is_affine(stepper, time) for time in times)


@np.errstate(all="ignore")
def _is_affine(stepper: Stepper, time: float) -> bool:
    space = stepper.space
    if not stepper.has_compiled_drift and stepper.space.compiled:
        return False  # a user's own code is not to be run on absurd states, and its Jacobian may be inexact
    irregular = np.cos((1.0 + space.first_row + np.arange(space.size)) ** 2)
    probes = np.outer(irregular + 0.5, _PROBE_SIZES)
    constant = stepper.drift(time, np.zeros((space.size, 1)))
    linear = stepper.jacobian(_slopes(stepper, time), probes)
    errors = stepper.drift(time, probes) - constant - linear
    if not everywhere(space.comm, bool(np.isfinite(errors).all())):
        return False
    squares = space.squares_by_species
    return all(
        np.all(squares(error) <= 1e-20 * (squares(part) + squares(constant)))
        for error, part in zip(errors.T, linear.T, strict=True)
    )


def _slopes(stepper: Stepper, time: float) -> list[np.ndarray]:
    return [term.slope(time, np.zeros((stepper.space.size, 1))) for term in stepper.terms]


def most_columns(stepper: Stepper, memory: float) -> int:
    """The most columns that factors may have, to fit into so many bytes on each rank."""
    space = stepper.space
    return int(memory * space.comm.size / (8 * _BLOCKS * space.V.dim()))


@logged("guide")
def exact_log_evidence(
    stepper: Stepper, start: Start, intervals: Sequence[Interval], columns: int
) -> float | None:
    """The log evidence of a problem that `is_linear_gaussian`, or None if so many columns are too few."""
    means = _means(stepper, start, intervals)
    steady = _steady_log_evidence(stepper, start, intervals, means, columns)
    if steady is not None:
        return steady
    g = Factors.flat(stepper.space.size)
    for interval, predicted in zip(intervals[::-1], means[::-1], strict=True):
        if interval.sensors:
            assert interval.datum is not None
            if len(g.z):
                g = compress(g, stepper.operators, len(g.z), TOLERANCE, start.transition)
            if len(g.z) + interval.sensors > columns:
                return None
            g = _times_likelihood(g, interval.datum, predicted, stepper)
        if len(g.z):
            for time, dt in zip(
                interval.times[-2::-1].tolist(), step_sizes(interval.times)[::-1], strict=True
            ):
                g = _step_back(g, stepper, time, dt)
    if start.transition is not None and len(g.z):
        g = _averaged(aligned(g, start.transition), start.transition, None)
    return float(g.s - g.z @ g.z / 2)


def _steady_log_evidence(
    stepper: Stepper, start: Start, intervals: Sequence[Interval], means: list[np.ndarray], columns: int
) -> float | None:
    """It is None unless the steps, the sensors, the slope of `F` and `G` stay as they are."""
    steady = SteadyData.of(stepper, intervals, columns)
    if steady is None:
        return None
    first, *later = (time for interval in intervals for time in interval.times[:-1].tolist())
    slopes = _slopes(stepper, first)
    amplitude: Any = stepper.assumed_amplitude(first, {})
    is_same = True
    for time in later:
        own: list[Any] = [*_slopes(stepper, time), stepper.assumed_amplitude(time, {})]
        is_same &= all(map(np.array_equal, own, [*slopes, amplitude]))
    if not everywhere(stepper.space.comm, is_same):
        return None
    transition = stepper.operators.transition(steady.dt)
    duals = _off_the_boundary(steady.rows.T.toarray(order="C"), stepper)
    back = partial(_load_adjoint, stepper, transition, first, slopes)
    covariance = steady.covariance(transition, amplitude, start.transition, duals, back)
    return steady.log_evidence(covariance, [mean for mean in means if len(mean)])


def _means(stepper: Stepper, start: Start, intervals: Sequence[Interval]) -> list[np.ndarray]:
    """What the sensors would see at the end of each interval without any noise."""
    free = free_proposal(stepper, None, intervals)
    state = start.mean[:, None].copy()
    means = []
    for j, interval in enumerate(intervals):
        no_noise = np.zeros((1, interval.steps, stepper.source.size), dtype=np.float32)
        path = free.run(state, None, no_noise, range(j, j + 1))
        if not np.isfinite(path.log_weights).all():
            raise FloatingPointError(
                f"the mean path blew up by time {interval.end:g}. The step may be unstable: try a smaller dt"
            )
        state = path.ends[0]
        datum = interval.datum
        means.append(np.zeros(0) if datum is None else total(stepper.space.comm, datum.rows @ state[:, 0]))
    return means


def _times_likelihood(g: Factors, datum: Datum, predicted: np.ndarray, stepper: Stepper) -> Factors:
    Z = _off_the_boundary((datum.whitener @ datum.rows).T.toarray(order="C"), stepper)
    z = datum.whitener @ (datum.target - predicted)
    return Factors(np.hstack([g.Z, Z]), np.concatenate([g.z, z]), g.s + datum.log_normaliser)


def _off_the_boundary(Z: np.ndarray, stepper: Stepper) -> np.ndarray:
    boundary = stepper.operators.boundary
    if boundary is not None:
        Z *= boundary.free[:, None]
    return Z


def _averaged(g: Factors, transition: Transition, amplitude: np.ndarray | None) -> Factors:
    """The guide averaged over a step's noise, as `condition` gives it but always in double precision."""
    basis = transition.solve.T @ g.Z
    seen = transition.seen_by_noise(amplitude, basis)
    _, inverse, log_determinant = inverse_root(transition.space.inner(seen, transition.covariance @ seen))
    return Factors(basis @ inverse.T, inverse @ g.z, g.s - log_determinant)


def _step_back(g: Factors, stepper: Stepper, time: float, dt: float) -> Factors:
    transition = stepper.operators.transition(dt)
    g = _averaged(g, transition, stepper.assumed_amplitude(time, {}))
    return replace(g, Y=_load_adjoint(stepper, transition, time, _slopes(stepper, time), g.Y))


def _load_adjoint(
    stepper: Stepper, transition: Transition, time: float, slopes: list[np.ndarray], duals: np.ndarray
) -> np.ndarray:
    """The transpose of what a step does before its last solve."""
    jacobian = partial(stepper.jacobian, slopes) if stepper.terms else None
    return _off_the_boundary(transition.adjoint(AffineDrift(jacobian), time, duals)[0], stepper)
