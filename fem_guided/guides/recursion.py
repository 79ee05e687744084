"""The discrete counterpart of the Riccati equation: exact for steps whose mean is affine in the state."""

from collections.abc import Callable, Iterator

import numpy as np

from ..stepping.grid import step_sizes
from ..stepping.stepper import Stepper
from .factors import Factors, condition

# For a drift `J x + b` at the start of a step: from the time and a block `Z` to `Jᵀ Z`, and a block that
# holds `b` and then its derivative by each parameter that the guide follows. None if there is no drift.
AffineDrift = Callable[[float, np.ndarray], tuple[np.ndarray | float, np.ndarray] | None]


def recursion(
    stepper: Stepper, g: Factors, times: np.ndarray, drift: AffineDrift | None
) -> Iterator[Factors]:
    schemes = stepper.schemes
    yield g
    for time, dt in zip(times[-2::-1], step_sizes(times)[::-1], strict=True):
        scheme = schemes.at(dt)
        mean = condition(g, scheme)[1]
        Z, z, dz = mean.Z, mean.z, mean.dz
        Y = scheme.explicit.T @ Z
        Z *= scheme.drift_weight
        if drift is not None and (affine := drift(float(time), Z)) is not None:
            Y += affine[0]
            offsets = stepper.space.inner(Z, affine[1])
            z = z - offsets[:, 0]
            if offsets.shape[1] > 1:
                dz = (0 if dz is None else dz) - offsets[:, 1:]
        if schemes.boundary is not None:
            z = z - stepper.space.inner(Y, schemes.boundary[1])
            Y *= schemes.boundary[0][:, None]
        g = Factors(Y, z, mean.s, dz=dz)
        yield g
