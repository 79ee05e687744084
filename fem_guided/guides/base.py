"""The interface of a guide, and the guide that does nothing."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from ..runtime import checks
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .auxiliary import AuxiliaryDrift
from .factors import SPARE_RANK, Factors
from .fit import Fit, StandIn
from .flows import Flow
from .intervals import Interval
from .pilot import Pilot, learn_amplitudes, learn_stand_ins
from .proposal import Proposal


class Guide(ABC):
    """An approximation `g(t, x)` of the likelihood of the observations after `t`, given `X_t = x`.

    Whatever it is, the weights are exact: a guide decides their variance, never their target. To write one,
    implement `pull_back`. The other methods are for the filters and samplers, and have defaults. A checkpoint
    knows a guide by its `repr`, which shows the attributes that are numbers or strings.

    Parameters
    ----------
    rank : int, optional
        The most columns that the factors keep at an observation; by default 100 more than it has sensors.
    tolerance : float
        There, singular values of the later observations' factor below this fraction of the largest are
        dropped.

    Examples
    --------
    A guide that pulls towards the next observation, less and less the further away it is:

    >>> class Fading(fg.guides.Guide):
    ...     def pull_back(self, stepper, end, times):
    ...         for time in times[::-1]:
    ...             share = np.exp(time - times[-1])
    ...             yield fg.guides.Factors(share * end.Z, share * end.z)
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> data = fg.Observations([1.0], [[0.1, 0.2]], fg.point_values(V, [0.25, 0.75]), covariance=0.1)
    >>> round(fg.log_evidence(model, data, 0.0, dt=0.25, guide=Fading(), seed=1))
    0
    """

    rank: int | None = None
    tolerance: float = 1e-6
    steers: bool = True
    learns_drift: bool = False  # from a pilot ensemble, whenever it makes a proposal
    pilot_fit: Fit = Fit()  # what it has learnt so far

    def __init__(self, *, rank: int | None = None, tolerance: float = 1e-6) -> None:
        self.rank = None if rank is None else checks.count("rank", rank)
        self.tolerance = checks.fraction("tolerance", tolerance, one=False)

    @abstractmethod
    def pull_back(self, stepper: Stepper, end: Factors, times: np.ndarray) -> Iterable[Factors]:
        """The guide at each of `times`, from the last to the first.

        Parameters
        ----------
        stepper : Stepper
            The discretised model. `stepper.space.V` is the function space.
        end : Factors
            The guide that follows `times[-1]`, times the likelihood of any observation there.
        times : ndarray
            The time grid of one interval, in increasing order.
        """

    def make_proposal(
        self,
        stepper: Stepper,
        start: Start | None,
        intervals: Sequence[Interval],
        pilot: Pilot,
        memory: float,
    ) -> Proposal:
        """Guided paths over these intervals. A guide may first learn from the pilot, starting from its
        `pilot_fit`. The proposal's own `guide` holds what was learnt."""
        fit = Fit(
            stand_ins=self.learnt_stand_ins(stepper, start, intervals, pilot),
            amplitudes=self.learnt_amplitudes(stepper, start, intervals, pilot),
        )
        return Proposal(stepper, start, intervals, self.with_pilot_fit(fit, stepper), memory, team=pilot.team)

    def learnt_amplitudes(
        self, stepper: Stepper, start: Start | None, intervals: Sequence[Interval], pilot: Pilot
    ) -> dict[float, np.ndarray]:
        """What it is to assume of the state for the noise of each step, by the time of the step."""
        if not stepper.stand_in_reads_state:
            return {}
        return learn_amplitudes(free_proposal(stepper, start, intervals), pilot)

    def learnt_stand_ins(
        self, stepper: Stepper, start: Start | None, intervals: Sequence[Interval], pilot: Pilot
    ) -> dict[float, StandIn]:
        """For the observations that are not Gaussian, by time."""
        if pilot.stand_ins is not None:
            return pilot.stand_ins
        data = [interval.datum for interval in intervals]
        if not any(datum is not None and datum.needs_stand_in for datum in data):
            return {}
        return learn_stand_ins(free_proposal(stepper, start, intervals), data, pilot)

    def with_pilot_fit(self, fit: Fit, stepper: Stepper) -> "Guide":
        """This guide, knowing a fit that was made with `stepper`. It takes what it has a use for."""
        if not fit.stand_ins and not fit.amplitudes and self.pilot_fit.is_empty:
            return self
        fitted = copy.copy(self)
        fitted.pilot_fit = Fit(stand_ins=fit.stand_ins, amplitudes=fit.amplitudes)
        return fitted

    @property
    def pilot_paths(self) -> int:
        """The paths along which it learns the drift."""
        return 0

    def auxiliary_drift(self, stepper: Stepper) -> AuxiliaryDrift | None:
        """`a`, if this is the guide of `dZ = (A Z + a(t, Z)) dt + Q^½ dW`. It then has a sparse form for the
        localised filter, whose cost grows with the area."""
        return None

    def covariance_flows(self, stepper: Stepper, Z: np.ndarray, times: np.ndarray) -> Iterable[Flow]:
        """The paper's `(L_t, R_t, α_t)` at each of `times`, from the last, if the guide has that form."""
        raise ValueError("this form exists for Brownian, and for OrnsteinUhlenbeck by TS or in closed form")

    def bytes_per_step(self, stepper: Stepper, sensors: Sequence[int]) -> float:
        """The memory of its factors, under observations with these numbers of sensors."""
        rank = min(sum(sensors), self.rank or SPARE_RANK + max(sensors))
        steps_share_a_basis = stepper.operators.is_exponential and not self.learns_drift
        if steps_share_a_basis and stepper.amplitude is None:
            return 24 * rank**2
        fields = 2 if self.learns_drift else 3  # the basis and its push, and the flow that TS found
        return 24 * rank**2 + fields * np.dtype(stepper.space.guide_type).itemsize * rank * stepper.space.size

    def __repr__(self) -> str:
        settings = (
            f"{name}={value!r}" for name, value in vars(self).items() if isinstance(value, (int, float, str))
        )
        return f"{type(self).__name__}({', '.join(settings)})"


class Unguided(Guide):
    """The model's own dynamics, `g = 1`: with it, the particle filter is the bootstrap filter.

    Parameters
    ----------
    rank, tolerance
        As for `Guide`. They have no effect, since there are no factors.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> bootstrap = fg.ParticleFilter(model, 0.0, dt=0.25, guide=fg.guides.Unguided(), tempering=None)
    """

    steers = False

    def pull_back(self, stepper: Stepper, end: Factors, times: np.ndarray) -> Iterable[Factors]:
        return [Factors.flat(stepper.space.size)] * len(times)

    def make_proposal(
        self,
        stepper: Stepper,
        start: Start | None,
        intervals: Sequence[Interval],
        pilot: Pilot,
        memory: float,
    ) -> Proposal:
        return Proposal(stepper, start, intervals, self, memory)

    def bytes_per_step(self, stepper: Stepper, sensors: Sequence[int]) -> float:
        return 0


def free_proposal(stepper: Stepper, start: Start | None, intervals: Sequence[Interval]) -> Proposal:
    """The model's own paths over these intervals, with no regard to their observations."""
    return Proposal(stepper, start, [interval.free() for interval in intervals], Unguided())
