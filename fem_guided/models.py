"""Ready models, built from the public parts."""

import math
from typing import Any

import firedrake as fd
import numpy as np

from .equation.covariances import Matern
from .equation.nonlocal_drift import Nonlocal
from .equation.sensors import Sensors, local_averages
from .equation.spde import SPDE
from .runtime import checks

__all__ = ["amari", "amari_sensors"]

_LENGTH = 20 * math.pi


def amari(
    cells: int = 256,
    delta: float = 0.5,
    comm: Any = fd.COMM_WORLD,
    *,
    eta: float = 10.0,
    zeta: float = 0.5,
    amplitude: float = 4.0,
    width: float = 1.5,
    correlation_length: float | None = None,
    compiled: bool = True,
) -> SPDE:
    """The paper's neural field, `dX = (−X + k ∗ f(X)) dt + Q^½ dW` on the periodic interval [−10π, 10π].

    `delta = 0.5` gives travelling waves and `delta = 0` standing ones. The parameters are "eta", "zeta",
    "amplitude" and "delta".

    The paper's noise is white on any practical mesh, so its model depends on `cells`, and a
    `ResolutionWarning` says so. A `correlation_length` that the mesh resolves gives noise with the same power
    at long wavelengths.
    """
    mesh = fd.PeriodicIntervalMesh(checks.count("cells", cells, 3), _LENGTH, comm=comm)
    mesh.coordinates.dat.data[:] -= _LENGTH / 2
    V = fd.FunctionSpace(mesh, "CG", 1)
    values = {"eta": eta, "zeta": zeta, "amplitude": amplitude, "delta": delta}
    p = {name: fd.Constant(checks.number(name, value)) for name, value in values.items()}

    def kernel(offset: Any) -> Any:
        r = offset - p["delta"]
        return p["amplitude"] / math.sqrt(math.pi) * (fd.exp(-(r**2)) - fd.exp(-((r / width) ** 2)) / width)

    def activation(x: Any) -> Any:
        return 1 / (1 + fd.exp(p["zeta"] - p["eta"] * x)) - 1 / (1 + fd.exp(p["zeta"]))

    sigma_0, rho_0 = 3e5, 5e-5  # the paper's, whose spectrum is that of the unit interval
    length = (
        rho_0 * _LENGTH
        if correlation_length is None
        else checks.positive("correlation_length", correlation_length)
    )
    Q = Matern(V, sigma_0 * (rho_0 / length) ** 1.5, 1 / length, 1.5, lumped=True)
    A = -fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx
    return SPDE(
        V,
        A,
        Nonlocal(V, kernel, activation),
        Q,
        parameters=p,
        lumped=True,
        compiled=compiled,
    )


def amari_sensors(V: Any) -> Sensors:
    """The paper's 15 averages over windows of length 1."""
    return local_averages(V, np.linspace(2.5 - _LENGTH / 2, _LENGTH / 2 - 2.5, 15), 1.0)
