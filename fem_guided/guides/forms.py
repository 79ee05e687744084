"""A guide in the paper's two parametrisations, as Firedrake objects, for study and for checks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..data.datum import Datum
from ..data.observations import Observations, each_datum
from ..equation.sensors import Sensors
from ..equation.spde import SPDE
from ..fem.space import Space
from ..runtime import checks
from ..stepping.stepper import Stepper
from .base import Guide
from .factors import Factors, absorb
from .intervals import cut
from .linear import OrnsteinUhlenbeck


class InformationForm:
    """`log g(time, x) = c + ⟨V, x⟩ − ½ ⟨x, U x⟩`, where `U = Z Zᵀ`. At an observation time, `g` includes
    it."""

    def __init__(self, time: float, g: Factors, space: Space) -> None:
        self.time = float(time)
        self.rank = len(g.z)
        self.c = float(g.s - g.z @ g.z / 2)
        self._g = g.copy()
        self._space = space

    @property
    def Z(self) -> list[fd.Cofunction]:
        return [self._space.cofunction(column) for column in self._g.Z.T]

    @property
    def V(self) -> fd.Cofunction:
        return self._space.cofunction(self._g.Z @ self._g.z)

    def U(self, x: Any) -> fd.Cofunction:
        return self._space.cofunction(self._g.Z @ self._space.inner(self._g.Z, self._space.read("x", x)))

    def log_value(self, x: Any) -> float:
        return self._g.log_value(self._space.read("x", x)[:, None], self._space).item()


@dataclass(frozen=True)
class CovarianceForm:
    """`g(time, x)` is the density of `N(L x + alpha, R)` at the observation."""

    time: float
    L: Sensors
    R: np.ndarray
    alpha: np.ndarray


def _stepper(model: SPDE, t0: float) -> Stepper:
    stepper = Stepper(model, t0)
    if stepper.noise_reads_state:
        raise ValueError(
            "with a G that depends on the state, a guide needs a pilot, and has no form of its own"
        )
    return stepper


def _data(data: Observations, model: SPDE, t0: float) -> Iterator[Datum]:
    for datum in each_datum(data, model.V, t0):
        if datum.is_averaged:
            raise ValueError(
                "a guide towards sensors that average over time is no function of the state alone"
            )
        yield datum


def information_form(
    model: SPDE, data: Observations, *, dt: float, guide: Guide | None = None, t0: float = 0.0
) -> list[InformationForm]:
    """The paper's `(U, V, c)`, with `log g(t, x) = c + ⟨V, x⟩ − ½ ⟨x, U x⟩`, from all the observations.

    Parameters
    ----------
    model, data, dt, t0
        As for `particle_filter`.
    guide : Guide, optional
        By default the paper's. It is taken as it is, with no pilot.

    Returns
    -------
    list
        An entry for each time of the grid, with `time`, `rank`, `c`, the Cofunctions `V` and `Z`, and the
        methods `U(x)` and `log_value(x)`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> data = fg.Observations([1.0], [[0.1, 0.2]], fg.point_values(V, [0.25, 0.75]), covariance=0.1)
    >>> forms = fg.guides.information_form(model, data, dt=0.5)
    >>> [(form.time, form.rank) for form in forms]
    [(0.0, 2), (0.5, 2), (1.0, 2)]
    """
    stepper = _stepper(model, t0)
    guide = guide or OrnsteinUhlenbeck()
    intervals = cut(t0, _data(data, model, t0), checks.positive("dt", dt), np.zeros(0))
    g = Factors.flat(stepper.space.size)
    forms: list[InformationForm] = []
    for interval in reversed(intervals):
        assert interval.datum is not None
        g = absorb(g, interval.datum, stepper.operators, guide.rank, guide.tolerance)
        backwards = (
            list(guide.pull_back(stepper, g, interval.times)) if len(g.z) else [g] * len(interval.times)
        )
        del forms[-1:]  # that time comes again, with its observation
        for time, factors in zip(interval.times[::-1], backwards, strict=True):
            forms.append(InformationForm(time, factors, stepper.space))
        g = backwards[-1]
    return forms[::-1]


def covariance_form(
    model: SPDE, data: Observations, *, dt: float, guide: Guide | None = None, t0: float = 0.0
) -> list[CovarianceForm]:
    """The paper's `(L_t, R_t, α_t)`, with `g(t, x) = N(y; L_t x + α_t, R_t)`, for the first observation.

    Parameters
    ----------
    model, data, dt, t0
        As for `particle_filter`.
    guide : Guide, optional
        `Brownian`, or `OrnsteinUhlenbeck` (the default) by TS or in closed form.

    Returns
    -------
    list
        An entry for each time of the grid up to that observation, with `time`, `L`, `R` and `alpha`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> data = fg.Observations([1.0], [[0.1, 0.2]], fg.point_values(V, [0.25, 0.75]), covariance=0.1)
    >>> fg.guides.covariance_form(model, data, dt=0.5)[-1].R.diagonal()
    array([0.1, 0.1])
    """
    stepper = _stepper(model, t0)
    guide = guide or OrnsteinUhlenbeck()
    datum = next(_data(data, model, t0))
    (interval,) = cut(t0, [datum], checks.positive("dt", dt), np.zeros(0))
    Z = datum.rows.T.toarray(order="C")
    from_boundary = np.zeros(len(datum.values))
    boundary = stepper.operators.boundary
    if boundary is not None:
        from_boundary = stepper.space.inner(Z, boundary.values(datum.time))
        Z = Z * boundary.free[:, None]
    flows = guide.covariance_flows(stepper, Z, interval.times)
    forms = []
    for time, flow in zip(interval.times[::-1], flows, strict=True):
        L = Sensors(model.V, flow.scale * flow.Y.T)
        forms.append(CovarianceForm(time, L, datum.dense_covariance() + flow.R, from_boundary + flow.alpha))
    return forms[::-1]
