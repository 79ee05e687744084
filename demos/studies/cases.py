"""Problems that studies and benchmarks share: the paper's experiments, and Allen–Cahn on a square."""

import warnings
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from scipy import stats

import fem_guided as fg

DATA = Path(__file__).parents[1] / "data"
DELTAS = {"waves": 0.5, "turing": 0.0}
# The paper's priors are uniform, from 0 to these.
UPPER = {"eta": 15.0, "zeta": 3.0, "amplitude": 8.0, "delta": 1.0}
PRIORS = {name: stats.uniform(0, upper) for name, upper in UPPER.items()}
PAPER_FILTER: dict[str, Any] = {
    "guide": fg.guides.OrnsteinUhlenbeck(),
    "tempering": fg.Tempering(moves=30, beta=0.1, ess=0.75),
}
FIXED_FILTER: dict[str, Any] = {  # the linearised filter, with nothing left for it to choose
    "guide": fg.guides.Linearised(),
    "lag": 3,
    "tempering": fg.Tempering(moves=1, beta=None, ess=0.5),
}
PAPER_SAMPLER: dict[str, Any] = {"guide": fg.guides.OrnsteinUhlenbeck(), "beta": 0.1, "proposal": "single"}


def amari(case: str = "waves", **options: Any) -> fg.SPDE:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fg.ResolutionWarning)  # the paper's model is the one on its own grid
        return fg.models.amari(delta=DELTAS[case], **options)


def amari_data(model: fg.SPDE, case: str = "waves") -> fg.Observations:
    """The stored observations, at the times 1 to 20."""
    sensors = fg.models.amari_sensors(model.V)
    return fg.Observations.from_csv(DATA / f"{case}_observations.csv", sensors, covariance=0.01)


def amari_truth(model: fg.SPDE, case: str) -> list[fd.Function]:
    """The stored field at the times of those observations."""
    table = np.genfromtxt(DATA / f"{case}_truth.csv", delimiter=",")
    stored_nodes = table[0, 1:]
    own_nodes = nodes(model.V)
    fields = []
    for row in table[1:]:
        field = fd.Function(model.V)
        field.dat.data[:] = np.interp(own_nodes, stored_nodes, row[1:], period=20 * np.pi)
        fields.append(field)
    return fields


def nodes(V: Any) -> np.ndarray:
    """The positions of the nodes of a 1D space."""
    return fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0]).dat.data_ro


def nodal_error(estimate: fd.Function, truth: fd.Function) -> float:
    """The relative error in the norm of the lumped mass matrix, which is the paper's on its grid."""
    comm = truth.function_space().comm
    estimated_values = np.concatenate(comm.allgather(estimate.dat.data_ro))
    true_values = np.concatenate(comm.allgather(truth.dat.data_ro))
    return fg.scores.relative_error(estimated_values, true_values)


def allen_cahn(cells: int, comm: Any = fd.COMM_WORLD, sensors: int = 5) -> tuple[fg.SPDE, Any]:
    """`dX = (0.01 ΔX + rate (X − X³)) dt + Q^½ dW` on the unit square, and a grid of local averages."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, comm=comm), "CG", 1)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    rate = fd.Constant(3.0)
    model = fg.SPDE(
        V,
        A=-0.01 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx,
        F=lambda t, x: rate * (x - x**3),
        Q=fg.Matern.from_range(V, std=0.5, range=0.4),
        parameters={"rate": rate},
    )
    line = (np.arange(sensors) + 0.5) / sensors
    return model, fg.local_averages(V, [(x, y) for x in line for y in line], 0.1)
