"""Problems that demos and benchmarks share: the paper's experiments, and Allen–Cahn on a
square."""

import sys
import warnings
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from common import LEADS, difference
from scipy import stats

import fem_guided as fg

DATA = Path(__file__).parent / "data"
DELTAS = {"waves": 0.5, "turing": 0.0}
UPPER = {
    "eta": 15.0,
    "zeta": 3.0,
    "amplitude": 8.0,
    "delta": 1.0,
}  # the paper's priors are uniform from 0 to these
PRIORS = {name: stats.uniform(0, upper) for name, upper in UPPER.items()}
PAPER_FILTER: dict[str, Any] = {
    "guide": fg.guides.OrnsteinUhlenbeck(),
    "tempering": fg.Tempering(30, 0.1, 0.75),
}
PAPER_SAMPLER: dict[str, Any] = {"guide": fg.guides.OrnsteinUhlenbeck(), "beta": 0.1, "proposal": "single"}


def amari(case: str = "waves", **options: Any) -> fg.SPDE:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fg.ResolutionWarning)  # the paper's model is the one on its own grid
        return fg.models.amari(delta=options.pop("delta", DELTAS[case]), **options)


def amari_data(model: fg.SPDE, path: Path) -> fg.Observations:
    try:
        return fg.Observations.from_csv(path, fg.models.amari_sensors(model.V), covariance=0.01)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}" if LEADS else 1)


def amari_truth(model: fg.SPDE, observations: Path) -> tuple[np.ndarray, list[fd.Function]] | None:
    """The times and fields in NAME_truth.csv, if it lies beside NAME_observations.csv."""
    path = observations.with_name(observations.name.replace("observations", "truth"))
    if path == observations or not path.exists():
        return None
    table = np.genfromtxt(path, delimiter=",")
    x = fd.Function(model.V).interpolate(fd.SpatialCoordinate(model.V.mesh())[0]).dat.data_ro
    fields = [fd.Function(model.V) for _ in table[1:]]
    for field, row in zip(fields, table[1:], strict=True):
        field.dat.data[:] = np.interp(x, table[0, 1:], row[1:], period=20 * np.pi)
    return table[1:, 0], fields


def amari_experiment(
    model: fg.SPDE, observations: Path | None, count: int | None, seed: int
) -> tuple[fg.Observations, np.ndarray, list[fd.Function] | None]:
    """The first observations of a file or of a simulation, times for pictures, and the truth then, if it is
    known."""
    if observations is None:
        times, frames = np.arange(1.0, (count or 20) + 1), np.arange(1, 10 * (count or 20) + 1) / 10
        sensors = fg.models.amari_sensors(model.V)
        truth, data = fg.simulate(model, 0.0, times, sensors, 0.01, dt=0.02, seed=seed, extra_times=frames)
        return data, frames, truth.extra
    data = amari_data(model, observations)[:count]
    if known := amari_truth(model, observations):
        covered = int((known[0] <= data.times[-1]).sum())
        return data, known[0][:covered], known[1][:covered]
    return data, np.linspace(0, data.times[-1], 10 * len(data) + 1)[1:], None


def amari_heatmaps(times: np.ndarray, estimate: list[fd.Function], truth: list[fd.Function] | None) -> Any:
    if truth is None:
        return fg.plot.heatmaps(times, {"estimate": estimate})
    return fg.plot.heatmaps(
        times, {"truth": truth, "estimate": estimate, "error": difference(estimate, truth)}
    )


def nodal_error(estimate: fd.Function, truth: fd.Function) -> float:
    """The relative error in the norm of the lumped mass matrix, which is the paper's on its grid."""
    comm = truth.function_space().comm
    return fg.scores.relative_error(
        *(np.concatenate(comm.allgather(f.dat.data_ro)) for f in (estimate, truth))
    )


def allen_cahn(
    cells: int, comm: Any = fd.COMM_WORLD, sensors: int = 5, **options: Any
) -> tuple[fg.SPDE, Any]:
    """`dX = (nu ΔX + rate (X − X³)) dt + Q^½ dW` on the unit square, and a square array of local averages."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, comm=comm), "CG", 1)
    u, v, rate = fd.TrialFunction(V), fd.TestFunction(V), fd.Constant(3.0)
    A, Q = -0.01 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, fg.Matern.from_range(V, std=0.5, range=0.4)
    model = fg.SPDE(V, A, lambda t, x: rate * (x - x**3), Q, parameters={"rate": rate}, **options)
    line = (np.arange(sensors) + 0.5) / sensors
    return model, fg.local_averages(V, [(x, y) for x in line for y in line], 0.1)
