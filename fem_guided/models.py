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
# The paper's noise, whose spectrum is that of the unit interval.
_SIGMA_0 = 3e5
_RHO_0 = 5e-5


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
    """The paper's neural field, on the periodic interval [−10π, 10π] with linear elements::

        dX = (−X + k ∗ f(X)) dt + Q^½ dW
        k(ξ) = amplitude / √π (exp(−(ξ − delta)²) − exp(−(ξ − delta)² / width²) / width)
        f(x) = 1 / (1 + exp(zeta − eta x)) − 1 / (1 + exp(zeta))

    The paper's noise is white on any practical mesh, so its model depends on `cells`, and a
    `ResolutionWarning` says so.

    Parameters
    ----------
    cells : int
        Of the uniform mesh.
    delta : float
        The kernel's shift: 0.5 gives travelling waves, and 0 standing ones.
    comm : MPI.Comm
        The mesh's communicator, such as `ensemble.comm`.
    eta, zeta : float
        The gain and the threshold of the activation `f`.
    amplitude, width : float
        Of the kernel `k`.
    correlation_length : float, optional
        In place of the paper's. One that the mesh resolves gives noise with the same power at long
        wavelengths.
    compiled : bool
        As for `SPDE`.

    Returns
    -------
    SPDE
        With the parameters "eta", "zeta", "amplitude" and "delta".

    Examples
    --------
    >>> model = fg.models.amari(cells=64, correlation_length=4.0)
    >>> sorted(model.parameters)
    ['amplitude', 'delta', 'eta', 'zeta']
    """
    mesh = fd.PeriodicIntervalMesh(checks.count("cells", cells, 3), _LENGTH, comm=comm)
    mesh.coordinates.dat.data[:] -= _LENGTH / 2
    V = fd.FunctionSpace(mesh, "CG", 1)
    values = {"eta": eta, "zeta": zeta, "amplitude": amplitude, "delta": delta}
    parameters = {name: fd.Constant(checks.number(name, value)) for name, value in values.items()}

    def kernel(offset: Any) -> Any:
        r = offset - parameters["delta"]
        excitation = fd.exp(-(r**2))
        inhibition = fd.exp(-((r / width) ** 2)) / width
        return parameters["amplitude"] / math.sqrt(math.pi) * (excitation - inhibition)

    def activation(x: Any) -> Any:
        threshold = parameters["zeta"]
        return 1 / (1 + fd.exp(threshold - parameters["eta"] * x)) - 1 / (1 + fd.exp(threshold))

    if correlation_length is None:
        length = _RHO_0 * _LENGTH
    else:
        length = checks.positive("correlation_length", correlation_length)
    Q = Matern(V, _SIGMA_0 * (_RHO_0 / length) ** 1.5, 1 / length, 1.5, lumped=True)
    A = -fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx
    return SPDE(
        V,
        A,
        Nonlocal(V, kernel, activation),
        Q,
        parameters=parameters,
        lumped=True,
        compiled=compiled,
    )


def amari_sensors(V: Any) -> Sensors:
    """The paper's sensors: 15 equally spaced averages over windows of length 1.

    Parameters
    ----------
    V : FunctionSpace
        The space of a model from `amari`.

    Returns
    -------
    Sensors

    Examples
    --------
    >>> model = fg.models.amari(cells=64, correlation_length=4.0)
    >>> len(fg.models.amari_sensors(model.V))
    15
    """
    return local_averages(V, np.linspace(2.5 - _LENGTH / 2, _LENGTH / 2 - 2.5, 15), 1.0)
