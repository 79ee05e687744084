"""The drift of a guide's auxiliary process, beside `A`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

from ..stepping.stepper import Amplitudes, Stepper
from ..stepping.transition import AffineDrift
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

    def at(self, time: float) -> AffineDrift:
        """In the step that starts at this time."""
        if time in self.fits:
            fit = self.fits[time]
            return AffineDrift(partial(self.stepper.jacobian, fit.slopes), fit.offset)
        return AffineDrift(offsets=None if self.forcing is None else self.forcing(time)[:, None])

    def slope_at(self, time: float) -> AffineDrift:
        """The same without its offset."""
        return self.at(time)._replace(offsets=None) if time in self.fits else AffineDrift()
