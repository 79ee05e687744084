"""A Gaussian law with a dense covariance, carried through the model's own steps.

At each step the law is replaced by sigma points, which the step's mean
carries on, and the step's noise is added. For an affine drift that is exact. Covariances are held as square
roots, which keep the noise beside a far wider prior.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...data.datum import Datum
from ...guides.base import Unguided
from ...guides.intervals import Interval
from ...guides.proposal import Proposal
from ...linalg.linear import Scale
from ...linalg.roots import Link, NoiseCovariance, root_of, root_of_sum
from ...runs.continuation import EarlierDraws
from ...runs.innovation import Innovation
from ...runs.problem import Setup
from ...runs.samples import Normal
from ...runtime.parallel import everywhere, total
from ...stepping.averages import begin_step, end_step, extended
from ...stepping.grid import step_sizes
from ...stepping.transition import Transition


class NotLinearError(ValueError):
    """The exact filter has met a drift that is not affine."""


@dataclass(frozen=True)
class DenseLaw:
    """`mean + root ξ` with `ξ` standard normal, whole on every rank. `link` leads back to the `ξ` of the
    last law kept."""

    mean: np.ndarray
    root: np.ndarray
    link: Link | None = None


class SigmaPoints:
    """It takes a `DenseLaw` through steps and observations.

    The sigma points lie `spread` standard deviations out, and `excess` is the unscented transform's `β − α²`.
    If it is `linear`, it refuses a step that is not affine.
    """

    def __init__(self, setup: Setup, spread: float, excess: float, linear: bool) -> None:
        self.setup = setup
        self.spread = spread
        self.excess = excess
        self.linear = linear
        self.space = setup.space
        self.size = self.space.V.dim()
        self.rows = slice(self.space.first_row, self.space.first_row + self.space.size)
        self._last_noise: tuple[Transition, Any, NoiseCovariance] | None = None  # with the values of G
        self._unsolved: tuple[Transition, Transition] | None = None  # the last, and the same with no solve

    def whole(self, block: np.ndarray) -> np.ndarray:
        return np.concatenate(self.space.comm.allgather(block)) if self.space.comm.size > 1 else block

    def own(self, whole: np.ndarray) -> np.ndarray:
        """This rank's rows. The whole of an extended state is that of each rank in turn."""
        fields = len(whole) // self.size
        return whole[fields * self.rows.start : fields * self.rows.stop]

    def at_own_rows(self, law: DenseLaw) -> Normal:
        return Normal(self.own(law.mean), self.own(law.root))

    def from_own_rows(self, normal: Normal) -> DenseLaw:
        return DenseLaw(self.whole(normal.mean), self.whole(normal.root))

    def noise(self, transition: Transition) -> np.ndarray:
        return transition.project(np.eye(self.size)[self.rows].copy()).gram

    def multiplied_noise(self, transition: Transition, time: float, law: DenseLaw) -> np.ndarray:
        """The covariance of a step's noise under `G`, averaged over the law of the state."""
        amplitude = self.setup.stepper.amplitude
        assert amplitude is not None and transition.multiplier is not None
        mean, deviations = self._carry(
            lambda x: amplitude(time, x[: self.space.size]), law, time, linear=False
        )
        to_points = self.whole(transition.multiplier.to_points @ np.eye(self.size)[self.rows])
        from_points = self.whole(
            transition.multiplier.from_points.T @ (transition.solve.T @ np.eye(self.size)[self.rows])
        )
        covariance = to_points @ self.whole(transition.covariance @ to_points.T[self.rows])
        covariance *= np.outer(mean, mean) + deviations @ deviations.T
        return from_points.T @ covariance @ from_points

    def step_noise(self, transition: Transition, time: float, law: DenseLaw) -> NoiseCovariance:
        """Return the covariance of a step's noise, which is kept for as long as the step and `G` stay."""
        stepper = self.setup.stepper
        if stepper.noise_reads_state:
            return NoiseCovariance(self.multiplied_noise(transition, time, law))
        mean = self.own(law.mean)[: self.space.size, None]
        amplitude = None if stepper.amplitude is None else stepper.amplitude(time, mean)
        if self._last_noise is not None:
            last_transition, last_amplitude, noise = self._last_noise
            if last_transition is transition and everywhere(
                self.space.comm, np.all(amplitude == last_amplitude)
            ):
                return noise
        noise = NoiseCovariance(
            self.noise(transition) if amplitude is None else self.multiplied_noise(transition, time, law)
        )
        self._last_noise = (transition, amplitude, noise)
        return noise

    def corrected(self, law: DenseLaw, transition: Transition, time: float) -> DenseLaw:
        """Restore the constraints after noise has been added, since an `F` in them must follow it."""
        if transition.has_affine_end:
            return law
        mean, deviations = self._carry(partial(self.setup.stepper.constrained, time), law, time, self.linear)
        return DenseLaw(
            mean, *root_of_sum(deviations, NoiseCovariance(np.zeros((self.size, self.size))), law.link)
        )

    def start(self) -> DenseLaw:
        start = self.setup.start
        if isinstance(start.x0, EarlierDraws):  # their mean and their covariance stand for them
            draws, weights = self.whole(start.conformed(start.x0.states.T)), start.x0.weights
            deviations = (draws - (draws @ weights)[:, None]) * np.sqrt(weights)
            return DenseLaw(draws @ weights, root_of(deviations @ deviations.T))
        if start.is_sampled or start.log_density is not None:
            raise TypeError("a Kalman filter needs x0 known, or an fg.Gaussian with no log_density")
        if start.transition is None:
            return DenseLaw(self.whole(start.mean), np.zeros((self.size, 0)))
        law = DenseLaw(self.whole(start.mean), root_of(self.noise(start.transition)))
        return self.corrected(law, start.transition, self.setup.t0)

    def forecast(self, law: DenseLaw, interval: Interval, linked: bool) -> list[DenseLaw]:
        """Return the laws at the extra times and at the end. If `linked`, they serve a backward pass."""
        stepper = self.setup.stepper
        sizes = step_sizes(interval.times)
        stepper.operators.retain(sizes)
        proposal = Proposal(
            stepper, None, replace(interval.free(), extra_steps=np.zeros(0, int)).pieces(1), Unguided()
        )
        if len(law.mean) != (1 + interval.fields) * self.size:
            law = self.from_own_rows(
                Normal(*(extended(part, proposal.rows) for part in self.at_own_rows(law)))
            )
        laws = []
        done = 0
        for stop in (*interval.extra_steps, interval.steps):
            law = replace(law, link=Link.identity(law.root.shape[1]) if linked else None)
            for k in range(done, stop):
                begin, end = interval.times[k : k + 2]
                transition = stepper.operators.transition(sizes[k])
                if stepper.is_implicit or interval.averaging is not None:
                    weights = None if interval.averaging is None else interval.averaging[k]
                    law = self._step_in_halves(law, transition, begin, weights)
                    continue
                noise = self.step_noise(transition, begin, law)
                mean, deviations = self._carry(partial(_mean_step, proposal, k), law, end, self.linear)
                law = self.corrected(
                    DenseLaw(mean, *root_of_sum(deviations, noise, law.link)), transition, end
                )
            laws.append(law)
            done = stop
        return laws

    def _step_in_halves(
        self, law: DenseLaw, transition: Transition, time: float, weights: np.ndarray | None
    ) -> DenseLaw:
        """Carry the law to the step's load, add the noise there, and carry it on to the step's end. That
        takes twice the work, and serves any end, and states that are extended by averages."""
        nonlinear = self.setup.stepper.nonlinear_part()
        size = self.space.size
        guess = self.own(law.mean)[:size, None]

        def load(points: np.ndarray) -> np.ndarray:
            states, averages = np.split(points.copy(), [size])
            begin_step(weights, states, averages.reshape(len(law.mean) // self.size - 1, *states.shape))
            return np.vstack([transition.load(nonlinear, time, states), averages])

        def end(points: np.ndarray) -> np.ndarray:
            loads, averages = np.split(points.copy(), [size])
            states = transition.end(nonlinear, time, loads, np.tile(guess, loads.shape[1]))
            end_step(weights, states, averages.reshape(len(law.mean) // self.size - 1, *states.shape))
            return np.vstack([states, averages])

        if self._unsolved is None or self._unsolved[0] is not transition:
            self._unsolved = transition, replace(transition, solve=Scale(size))
        in_states = np.flatnonzero(self.whole(np.arange(len(self.own(law.mean))) < size))
        covariance = np.zeros((len(law.mean), len(law.mean)))
        covariance[np.ix_(in_states, in_states)] = self.step_noise(self._unsolved[1], time, law).covariance
        for half, noise in ((load, covariance), (end, 0 * covariance)):
            mean, deviations = self._carry(half, law, time, self.linear)
            law = DenseLaw(mean, *root_of_sum(deviations, NoiseCovariance(noise), law.link))
        return law

    def _carry(
        self, function: Callable[[np.ndarray], np.ndarray], law: DenseLaw, time: float, linear: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a function of blocks, and a root whose first columns multiply the law's `ξ`."""
        offsets = self.spread * law.root
        points = law.mean[:, None] + np.hstack([np.zeros((len(law.mean), 1)), offsets, -offsets])
        images = self.whole(function(self.own(points)))
        if not np.isfinite(images).all():
            raise FloatingPointError(f"the filter diverged by time {time:g}: a sigma point blew up")
        up, down = np.split(images[:, 1:] - images[:, :1], 2, axis=1)
        slopes = (up - down) / (2 * self.spread)
        bends = (up + down) / (2 * self.spread)
        if linear:
            squares = self.space.squares_by_species
            rounding = 1e-16 * (squares(self.own(images)) + squares(self.own(points)))
            if np.any(self.spread**2 * squares(self.own(bends)) > rounding):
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

    def update(self, law: DenseLaw, datum: Datum) -> tuple[DenseLaw, float]:
        if not len(datum.values):
            return law, 0.0
        predicted, root = (total(self.space.comm, datum.rows @ self.own(a)) for a in (law.mean, law.root))
        innovation = Innovation(datum, predicted, root)
        link = law.link
        if link is not None:
            shift = link.shift + link.slope @ innovation.shift
            link = Link(shift, innovation.narrowed(link.slope), link.covariance)
        law = DenseLaw(law.mean + law.root @ innovation.shift, innovation.narrowed(law.root), link)
        return law, innovation.log_evidence(self.setup.stream.child(str(datum.time)))

    def backwards(self, laws: list[DenseLaw]) -> Iterator[Normal]:
        """The RTS pass: each of `laws` given what the last knows, from the last to the first.

        It follows the mean and the covariance of each law's `ξ`, and so inverts nothing.
        """
        mean = np.zeros(laws[-1].root.shape[1])
        covariance = np.eye(len(mean))
        yield self.at_own_rows(laws[-1])
        for later, law in itertools.pairwise(reversed(laws)):
            link = later.link
            assert link is not None
            mean = link.shift + link.slope @ mean
            covariance = link.covariance + link.slope @ covariance @ link.slope.T
            root = self.own(law.root)
            yield Normal(self.own(law.mean) + root @ mean, root @ root_of(covariance) if len(mean) else root)


def _mean_step(proposal: Proposal, k: int, states: np.ndarray) -> np.ndarray:
    """Step `k` without its noise. NaN where it blows up."""
    no_noise = np.zeros((states.shape[1], 1, proposal.stepper.source.size), dtype=np.float32)
    paths = proposal.run(states, None, no_noise, range(k, k + 1))
    return np.where(np.isinf(paths.log_weights[0]), np.nan, paths.ends[0])
