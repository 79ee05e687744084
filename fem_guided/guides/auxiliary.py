"""The drift of a guide's auxiliary process, beside `A`."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..stepping.stepper import Amplitudes, Stepper
from .fit import Affine
from .flows import Forcing


@dataclass(frozen=True)
class AuxiliaryDrift:
    """`J x + b` at the start of each step: the fit where there is one, and otherwise the forcing, if any.

    The noise of the auxiliary process has the `amplitudes` for `G`.
    """

    stepper: Stepper  # the one that the fit was made with
    fits: Mapping[float, Affine] = field(default_factory=dict)
    forcing: Forcing = None
    amplitudes: Amplitudes = field(default_factory=dict)

    @property
    def is_zero(self) -> bool:
        return not self.fits and self.forcing is None

    def offsets(self, time: float) -> np.ndarray | None:
        """Columns: `b`, and then its derivative by each parameter that the guide follows."""
        if time in self.fits:
            return self.fits[time].offset
        return None if self.forcing is None else self.forcing(time)[:, None]

    def jacobian(self, time: float, block: np.ndarray, transposed: bool = False) -> np.ndarray | float:
        """`J block`, or `Jᵀ block`."""
        if time not in self.fits:
            return 0.0
        return self.stepper.jacobian(self.fits[time].slopes, block, transposed)
