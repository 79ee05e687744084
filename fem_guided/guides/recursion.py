"""The discrete counterpart of the Riccati equation: exact for steps whose mean is affine in the state."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..stepping.grid import step_sizes
from ..stepping.step import Step
from ..stepping.stepper import Stepper
from .auxiliary import AuxiliaryDrift
from .factors import Factors, condition


def recursion(stepper: Stepper, g: Factors, times: np.ndarray, drift: AuxiliaryDrift) -> "Recursion":
    """The guide at each of `times`, from `g` at the last to the first."""
    return Recursion(stepper, g, times, drift)


@dataclass(frozen=True)
class Recursion:
    """One member iterates over it. Several divide it among them instead, by `divided.py`."""

    stepper: Stepper
    end: Factors
    times: np.ndarray
    drift: AuxiliaryDrift

    def __iter__(self) -> Iterator[Factors]:
        g = self.end
        yield g
        for step in self.free_steps():
            g = self.before(step, condition(g, step).averaged)
            yield g

    def before(self, step: Step, averaged: Factors, sensors: int = 0) -> Factors:
        """The guide at a step's start, from its mean over the step's noise. The first columns of its `dz`
        belong to so many open `sensors`, and the rest to the followed parameters."""
        Y, added = self.adjoint(step, averaged.Z)
        dz = averaged.dz
        if added.shape[1] > 1:
            by_parameters = np.pad(added[:, 1:], [(0, 0), (sensors, 0)])
            dz = np.zeros((len(added), 0)) if dz is None else dz
            dz = np.pad(dz, [(0, 0), (0, by_parameters.shape[1] - dz.shape[1])]) - by_parameters
        return Factors(Y, averaged.z - added[:, 0], averaged.s, dz=dz)

    def free_steps(self) -> list[Step]:
        """From the last."""
        steps = zip(self.times[-2::-1].tolist(), step_sizes(self.times)[::-1], strict=True)
        return [self.stepper.free_step(time, dt, self.drift.amplitudes) for time, dt in steps]

    def adjoint(self, step: Step, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Y` and `added` such that `Zᵀ u = Yᵀ x + added[:, 0]`, for the step from `x` to `u`.

        Any other columns of `added` are derivatives by the followed parameters.
        """
        space = self.stepper.space
        boundary = self.stepper.operators.boundary
        Y, added = step.adjoint(self.drift.at(step.time), Z)
        if boundary is not None:
            added[:, 0] += space.inner(Y, boundary.values(step.time))
            Y *= boundary.free[:, None]
        return Y, added
