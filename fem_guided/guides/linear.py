"""The paper's guides, from a linear auxiliary process that ignores `F`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.parallel import everywhere
from ..stepping.grid import step_sizes
from ..stepping.stepper import Stepper
from .auxiliary import AuxiliaryDrift
from .base import Guide
from .factors import Factors
from .flows import Amplitude, Flow, Forcing, closed_form
from .recursion import recursion
from .riccati import integrate


class _Auxiliary(Guide):
    drift: Any = None

    def _forcing(self, stepper: Stepper) -> Forcing:
        return None if self.drift is None else stepper.forcing(self.drift)

    def _amplitude(self, stepper: Stepper) -> Amplitude:
        if stepper.amplitude is None:
            return None
        return lambda time: stepper.assumed_amplitude(time, self.pilot_fit.amplitudes)

    def pull_back(self, stepper: Stepper, end: Factors, times: np.ndarray) -> Iterable[Factors]:
        return (flow.factors(end) for flow in self.covariance_flows(stepper, end.Y, times))


class Brownian(_Auxiliary):
    """The guide of `dZ = a dt + Q^½ dW`, which ignores `A` as well as `F`: the paper's GPF-II.

    Parameters
    ----------
    drift : optional
        `a`, as for `OrnsteinUhlenbeck`.
    rank, tolerance
        As for `Guide`.

    Examples
    --------
    >>> fg.guides.Brownian(drift=0.5)
    Brownian(tolerance=1e-06, drift=0.5)
    """

    def __init__(self, drift: Any = None, *, rank: int | None = None, tolerance: float = 1e-6) -> None:
        super().__init__(rank=rank, tolerance=tolerance)
        self.drift = drift

    def covariance_flows(self, stepper: Stepper, Z: np.ndarray, times: np.ndarray) -> Iterable[Flow]:
        return closed_form(stepper.operators, 0.0, Z, times, self._forcing(stepper), self._amplitude(stepper))


class OrnsteinUhlenbeck(_Auxiliary):
    """The paper's guide, that of `dZ = (A Z + a) dt + Q^½ dW`. It ignores `F`.

    Parameters
    ----------
    drift : optional
        `a`: a number, an expression or a Function, or a function of the symbol `t` that returns one.
    solver : str
        "ts" for PETSc TS; "closed_form" if `A` is a multiple of the identity; "discrete" for the recursion
        that is exact for the stepped model; or "auto", which takes the closed form if it can, the recursion
        if there are constraints or the model has its own `scheme` or `step`, and otherwise TS.
    solver_parameters : dict, optional
        Options for TS. By default it takes the model's θ-method and the model's steps.
    options_prefix : str
        TS also reads its options from the command line, under this prefix.
    rank, tolerance
        As for `Guide`.

    Examples
    --------
    >>> seasonal = fg.guides.OrnsteinUhlenbeck(lambda t: fd.sin(t), solver_parameters={"ts_type": "bdf"})
    """

    def __init__(
        self,
        drift: Any = None,
        *,
        solver: str = "auto",
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str = "riccati_",
        rank: int | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        super().__init__(rank=rank, tolerance=tolerance)
        self.drift = drift
        self.solver = checks.choice("solver", solver, ("auto", "ts", "closed_form", "discrete"))
        self.solver_parameters = dict(solver_parameters or {})
        self.options_prefix = options_prefix

    def pull_back(self, stepper: Stepper, end: Factors, times: np.ndarray) -> Iterable[Factors]:
        operators = stepper.operators
        needs_recursion = operators.algebraic_rows is not None or not operators.has_default_scheme
        if self.solver == "discrete" or (self.solver == "auto" and needs_recursion):
            return recursion(stepper, end, times, self.auxiliary_drift(stepper))
        return super().pull_back(stepper, end, times)

    def auxiliary_drift(self, stepper: Stepper) -> AuxiliaryDrift:
        return AuxiliaryDrift(stepper, forcing=self._forcing(stepper), amplitudes=self.pilot_fit.amplitudes)

    def covariance_flows(self, stepper: Stepper, Z: np.ndarray, times: np.ndarray) -> Iterable[Flow]:
        if self.solver == "discrete":
            return super().covariance_flows(stepper, Z, times)
        operators = stepper.operators
        forcing = self._forcing(stepper)
        amplitude = self._amplitude(stepper)
        if operators.rate is not None and self.solver in ("auto", "closed_form"):
            return closed_form(operators, operators.rate, Z, times, forcing, amplitude)
        if self.solver == "closed_form":
            raise ValueError("the closed form needs A to be a multiple of the identity, without M or bcs")
        if operators.algebraic_rows is not None:
            raise ValueError(
                'with constraints in M there is no Riccati equation for TS: use solver="discrete"'
            )
        settings = (self.solver_parameters, self.options_prefix)
        if amplitude is not None or (operators.boundary is not None and operators.boundary.varies):
            return integrate(operators, Z, times, forcing, amplitude, *settings)
        # A filter with fixed sensors and regular times meets the same equation on every interval.
        key = (id(self), step_sizes(times), None if forcing is None else times[-1])
        known_key, flows = operators.memo.pop("flows", (None, []))
        if not everywhere(stepper.space.comm, known_key == key and np.array_equal(flows[0].Y, Z)):
            del flows
            flows = list(integrate(operators, Z, times, forcing, None, *settings))
        operators.memo["flows"] = key, flows
        return flows
