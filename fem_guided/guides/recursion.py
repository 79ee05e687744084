"""The discrete counterpart of the Riccati equation: exact for steps whose mean is affine in the state."""

from collections.abc import Iterator

import numpy as np

from ..stepping.grid import step_sizes
from ..stepping.stepper import Stepper
from .auxiliary import AuxiliaryDrift
from .factors import Factors, condition


def recursion(stepper: Stepper, g: Factors, times: np.ndarray, drift: AuxiliaryDrift) -> Iterator[Factors]:
    """The guide at each of `times`, from `g` at the last to the first."""
    schemes = stepper.schemes
    space = stepper.space
    yield g
    for time, dt in zip(times[-2::-1], step_sizes(times)[::-1], strict=True):
        step = stepper.free_step(float(time), dt, drift.amplitudes)
        scheme = step.scheme
        averaged = condition(g, step).averaged
        Z = averaged.Z
        z = averaged.z
        dz = averaged.dz
        Y = scheme.explicit.T @ Z
        Z *= scheme.drift_weight
        drift_offsets = drift.offsets(float(time))
        if drift_offsets is not None:
            Y += drift.jacobian(float(time), Z, transposed=True)
            offsets = space.inner(Z, drift_offsets)
            z = z - offsets[:, 0]
            if offsets.shape[1] > 1:
                dz = -offsets[:, 1:] if dz is None else dz - offsets[:, 1:]
        if schemes.boundary is not None:
            z = z - space.inner(Y, schemes.boundary.values(float(time)))
            Y *= schemes.boundary.free[:, None]
        g = Factors(Y, z, averaged.s, dz=dz)
        yield g
