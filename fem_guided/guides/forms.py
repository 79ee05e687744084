"""A guide in the paper's two parametrisations, as Firedrake objects, for study and for checks."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..algebra.space import Space
from ..data.observations import Observations, each_datum
from ..equation.sensors import Sensors
from ..equation.spde import SPDE
from ..runtime import checks
from ..stepping.stepper import Stepper
from .base import Guide
from .factors import Factors, absorb
from .intervals import cut
from .linear import Brownian, OrnsteinUhlenbeck


class InformationForm:
    """`log g(time, x) = c + ⟨V, x⟩ − ½ ⟨x, U x⟩`, where `U = Z Zᵀ`. At an observation time, `g` includes
    it."""

    def __init__(self, time: float, g: Factors, space: Space) -> None:
        self.time, self.rank, self.c = float(time), len(g.z), float(g.s - g.z @ g.z / 2)
        self._g, self._space = g.copy(), space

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


def information_form(
    model: SPDE, data: Observations, *, dt: float, guide: Guide | None = None, t0: float = 0.0
) -> list[InformationForm]:
    """`(U, V, c)` from all the observations, at every time of the grid. The default guide is the paper's."""
    stepper, guide = Stepper(model), guide or OrnsteinUhlenbeck()
    g, forms = Factors.flat(stepper.space.size), []  # type: Factors, list[InformationForm]
    for interval in reversed(cut(t0, each_datum(data, model.V, t0), checks.positive("dt", dt), np.zeros(0))):
        assert interval.datum is not None
        g = absorb(g, interval.datum, stepper.schemes, guide.rank, guide.tolerance)
        path = list(guide.pull_back(stepper, g, interval.times)) if len(g.z) else [g] * len(interval.times)
        forms[-1:] = [
            InformationForm(t, item, stepper.space)
            for t, item in zip(interval.times[::-1], path, strict=True)
        ]
        g = path[-1]
    return forms[::-1]


def covariance_form(
    model: SPDE,
    data: Observations,
    *,
    dt: float,
    guide: OrnsteinUhlenbeck | Brownian | None = None,
    t0: float = 0.0,
) -> list[CovarianceForm]:
    """`(L_t, R_t, α_t)` at every time of the grid from `t0` to the first observation, for that one alone."""
    stepper, guide = Stepper(model), guide or OrnsteinUhlenbeck()
    datum = next(each_datum(data, model.V, t0))
    (interval,) = cut(t0, [datum], checks.positive("dt", dt), np.zeros(0))
    if not isinstance(guide, (OrnsteinUhlenbeck, Brownian)) or getattr(guide, "solver", None) == "discrete":
        raise ValueError("this form exists for Brownian, and for OrnsteinUhlenbeck by TS or in closed form")
    Z, known = datum.rows.T.toarray(order="C"), np.zeros(len(datum.values))
    if (boundary := stepper.schemes.boundary) is not None:
        Z, known = Z * boundary[0][:, None], stepper.space.inner(Z, boundary[1])
    return [
        CovarianceForm(
            t, Sensors(model.V, flow.scale * flow.Y.T), datum.dense_covariance() + flow.R, known + flow.alpha
        )
        for t, flow in zip(interval.times[::-1], guide._flows(stepper, Z, interval.times), strict=True)
    ][::-1]
