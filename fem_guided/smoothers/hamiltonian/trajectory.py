"""A Hamiltonian move in which the Gaussian of the noise is integrated exactly.

A step is half a kick from the gradient, a rotation of the noise with its velocity and a drift of the
parameters, and half a kick. The step size then does not shrink as the mesh is refined (Beskos, Pinski,
Sanz-Serna and Stuart, 2011).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...equation.covariances import Root
from ...fem.space import Space
from ...gradients.weight import PathNoise
from ...learning.fields import UnknownFields
from ...runtime.parallel import total
from .bounds import Bounds
from .density import ChainPosition, EvaluatedPosition

_DIVERGENCE = 1000.0  # an error in the energy


class NoiseLaw:
    """The law of the noise. `roots` are those of the steps and of `X₀`, or None if that has no noise."""

    def __init__(self, space: Space, roots: tuple[Root, Root | None], fields: UnknownFields) -> None:
        self._fields = fields
        self._space = space
        self._roots = roots

    def _times(self, noise: PathNoise, inverse: bool) -> PathNoise:
        """Multiply by the covariance of the noise, or by its inverse."""
        steps, x0 = (
            rows if root is None else root.source_times(self._space, rows.T, inverse).T
            for rows, root in zip((noise.steps, noise.x0), self._roots, strict=True)
        )
        return PathNoise(steps, x0, self._fields.covariance_times(noise.fields, inverse))

    def covariance_times(self, duals: PathNoise) -> PathNoise:
        return self._times(duals, inverse=False)

    def inner(self, left: PathNoise, right: PathNoise) -> float:
        own = np.einsum("ij,ij", left.steps, right.steps) + np.einsum("ij,ij", left.x0, right.x0)
        own += left.fields @ right.fields
        return float(total(self._space.comm, np.array([own]))[0])

    def energy(self, noise: PathNoise) -> float:
        return self.inner(noise, self._times(noise, inverse=True)) / 2


def _combined(a: float, first: PathNoise, b: float, second: PathNoise) -> PathNoise:
    return PathNoise(
        a * first.steps + b * second.steps, a * first.x0 + b * second.x0, a * first.fields + b * second.fields
    )


class Trajectory:
    """One chain's trajectory.

    The parameters' `momentum` is standard normal, and `root` turns it into their velocity.
    """

    def __init__(
        self,
        noise_law: NoiseLaw,
        bounds: Bounds,
        start: EvaluatedPosition,
        velocity: PathNoise,
        momentum: np.ndarray,
        root: np.ndarray,
        step_size: float,
    ) -> None:
        self.start = start
        self.point = start
        self.step_size = step_size
        self.diverged = False
        self.chances: list[float] = []  # of acceptance, had it ended after each step
        self.jumps: list[np.ndarray] = []  # of the parameters' coordinates, after each step
        self.first_energy = (
            noise_law.energy(start.position.noise)
            + noise_law.energy(velocity)
            + momentum @ momentum / 2
            - start.log_density
        )
        self._noise_law = noise_law
        self._bounds = bounds
        self._velocity = velocity
        self._momentum = momentum
        self._root = root
        self._kicks = 0.0  # the kinetic energy that they have added

    def _half_kick(self) -> None:
        half = self.step_size / 2
        gradient = self.point.gradient
        force = self._noise_law.covariance_times(gradient.noise)
        inner = self._noise_law.inner
        self._kicks += half * inner(gradient.noise, self._velocity) + half**2 / 2 * inner(
            gradient.noise, force
        )
        self._velocity = _combined(1, self._velocity, half, force)
        momentum = self._momentum + half * gradient.free @ self._root
        self._kicks += (momentum @ momentum - self._momentum @ self._momentum) / 2
        self._momentum = momentum

    def next_position(self) -> ChainPosition:
        self._half_kick()
        position = self.point.position
        cosine, sine = math.cos(self.step_size), math.sin(self.step_size)
        noise = _combined(cosine, position.noise, sine, self._velocity)
        self._velocity = _combined(cosine, self._velocity, -sine, position.noise)
        free, self._momentum = self._bounds.drift(position.free, self._momentum, self._root, self.step_size)
        return ChainPosition(noise, free)

    def arrive(self, point: EvaluatedPosition | None) -> None:
        if point is not None:
            self.point = point
            self._half_kick()
        self.diverged = point is None or not self.energy_error < _DIVERGENCE
        self.chances.append(0.0 if self.diverged else math.exp(min(-self.energy_error, 0.0)))
        self.jumps.append(self.point.position.free - self.start.position.free)

    @property
    def energy_error(self) -> float:
        return self._kicks - (self.point.log_density - self.start.log_density)


@np.errstate(all="ignore")
def integrate(
    trajectories: Sequence[Trajectory],
    steps: int,
    density: Callable[[list[ChainPosition]], list[EvaluatedPosition | None]],
) -> None:
    """Advance the trajectories side by side, so that they share the guide. One that diverges stops."""
    for _ in range(steps):
        going = [trajectory for trajectory in trajectories if not trajectory.diverged]
        points = density([trajectory.next_position() for trajectory in going])
        for trajectory, point in zip(going, points, strict=True):
            trajectory.arrive(point)
