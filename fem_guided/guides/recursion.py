"""The discrete counterpart of the Riccati equation: exact for steps whose mean is affine in the state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..stepping.grid import step_sizes
from ..stepping.stepper import Stepper
from .factors import Factors, condition


@dataclass(frozen=True)
class DriftProducts:
    """What the recursion needs of a drift `J x + b` at the start of a step, for a block `Z`."""

    transposed_jacobian: np.ndarray | float  # Jᵀ Z
    offsets: np.ndarray  # columns: b, and then its derivative by each parameter that the guide follows


# From the time and `Z`. None where there is no drift.
AffineDrift = Callable[[float, np.ndarray], DriftProducts | None]


def recursion(stepper: Stepper, g: Factors, times: np.ndarray, drift: AffineDrift) -> Iterator[Factors]:
    """The guide at each of `times`, from `g` at the last to the first."""
    schemes = stepper.schemes
    space = stepper.space
    yield g
    for time, dt in zip(times[-2::-1], step_sizes(times)[::-1], strict=True):
        scheme = schemes.at(dt)
        averaged = condition(g, scheme).averaged
        Z = averaged.Z
        z = averaged.z
        dz = averaged.dz
        Y = scheme.explicit.T @ Z
        Z *= scheme.drift_weight
        products = drift(float(time), Z)
        if products is not None:
            Y += products.transposed_jacobian
            offsets = space.inner(Z, products.offsets)
            z = z - offsets[:, 0]
            if offsets.shape[1] > 1:
                dz = -offsets[:, 1:] if dz is None else dz - offsets[:, 1:]
        if schemes.boundary is not None:
            free, known = schemes.boundary
            z = z - space.inner(Y, known)
            Y *= free[:, None]
        g = Factors(Y, z, averaged.s, dz=dz)
        yield g
