"""The discrete counterpart of the Riccati equation: exact for steps whose mean is affine in the state."""

from collections.abc import Callable, Iterator

import numpy as np

from ..stepping.grid import step_sizes
from ..stepping.stepper import Stepper
from .factors import Factors, condition

# For a drift `J x + b` at the start of a step: from the time and a block `Z` to `Jᵀ Z` (None if zero) and `b`.
AffineDrift = Callable[[float, np.ndarray], tuple[np.ndarray | None, np.ndarray]]


def recursion(
    stepper: Stepper, g: Factors, times: np.ndarray, drift: AffineDrift | None
) -> Iterator[Factors]:
    schemes = stepper.schemes
    yield g
    for time, dt in zip(times[-2::-1], step_sizes(times)[::-1], strict=True):
        scheme = schemes.at(dt)
        mean = condition(g, scheme)[1]
        Z, z = mean.Z, mean.z
        Y = scheme.explicit.T @ Z
        if drift is not None:
            Z *= scheme.drift_weight
            pulled, offset = drift(time, Z)
            z = z - stepper.space.inner(Z, offset)
            if pulled is not None:
                Y += pulled
        if schemes.boundary is not None:
            z = z - stepper.space.inner(Y, schemes.boundary[1])
            Y *= schemes.boundary[0][:, None]
        g = Factors(Y, z, mean.s)
        yield g
