"""The paper's filtering study: a neural field, seen through 15 noisy averages at 20 times.

    dX = (−X + k ∗ f(X)) dt + Q^½ dW   on the periodic interval [−10π, 10π],      X₀ = 0

The kernel k is shifted by δ, which makes the pattern travel. The filter estimates the field as it goes.

    ./run mpiexec -n 2 python demos/amari_filter.py [--delta 0] [--paper] [--observations FILE]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import fem_guided as fg

# The command line. Options with one dash, such as -log_view, are left to PETSc.
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--output", type=Path, default=Path("output"), help="the folder to write to (output)")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
parser.add_argument("--mesh-ranks", type=int, default=1, help="ranks to a mesh; the rest share the work (1)")
parser.add_argument("--delta", type=float, default=0.5, help="waves travel at 0.5 (default), and stand at 0")
parser.add_argument("--observations", type=Path, help="a table of times and 15 values, not simulated data")
parser.add_argument(
    "--paper", action="store_true", help="the paper's guide, and 30 moves of size 0.1 a stage"
)
parser.add_argument("--particles", type=int, default=100)
options, rest = parser.parse_known_args()
if rest and (not rest[0].startswith("-") or any(word.startswith("--") for word in rest)):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
options.output.mkdir(parents=True, exist_ok=True)
PETSc.Options()["options_left"] = 0  # or PETSc would report our options as unused

# Every rank runs the whole script. The first one prints, warns and saves the pictures.
first_rank = fd.COMM_WORLD.rank == 0
if not first_rank:
    warnings.simplefilter("ignore", fg.InferenceWarning)

# The model. An ensemble splits the ranks into members, each with a copy of the mesh and some of the
# particles. The paper's noise is rougher than its grid can resolve; we mean the model on that very grid, so
# the warning about it is turned off. neural_field.py shows how to write such a model yourself.
ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
warnings.simplefilter("ignore", fg.ResolutionWarning)
model = fg.models.amari(delta=options.delta, comm=ensemble.comm)
V = model.V
L = fg.models.amari_sensors(V)
x0 = 0.0
dt = 0.02


def read_truth(path: Path, end: float) -> tuple[np.ndarray, list[fd.Function]]:
    """The times up to `end` and the fields then, from a table with the nodes in its header."""
    table = np.genfromtxt(path, delimiter=",")
    nodes = table[0, 1:]
    rows = table[1:][table[1:, 0] <= end]
    x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0]).dat.data_ro
    fields = []
    for row in rows:
        field = fd.Function(V)
        field.dat.data[:] = np.interp(x, nodes, row[1:], period=20 * np.pi)
        fields.append(field)
    return rows[:, 0], fields


# The data, whose noise has variance 0.01. The frames are the times of the pictures, and `truth` is the field
# at the frames, if it is known.
truth: list[fd.Function] | None = None
if options.observations is None:
    count = 2 if options.quick else 20
    times = np.arange(1.0, count + 1)
    frames = np.arange(1, 10 * count + 1) / 10
    signal, data = fg.simulate(model, x0, times, L, 0.01, dt=dt, seed=options.seed, extra_times=frames)
    truth = signal.extra
else:
    try:
        data = fg.Observations.from_csv(options.observations, L, covariance=0.01)
    except (OSError, ValueError) as reason:
        sys.exit(f"error: {reason}" if first_rank else 1)
    if options.quick:
        data = data[:2]
    frames = np.linspace(0, data.times[-1], 10 * len(data) + 1)[1:]
    # NAME_truth.csv may lie beside NAME_observations.csv.
    truth_file = options.observations.with_name(options.observations.name.replace("observations", "truth"))
    if truth_file != options.observations and truth_file.exists():
        frames, truth = read_truth(truth_file, data.times[-1])

# The filter. A guide steers each particle towards the next observation, and a weight undoes the bias.
# Tempering brings the weights in by stages, with moves of the particles in between. The default guide
# linearises the drift. The paper's leaves the drift out, and so needs many more moves.
settings: dict[str, Any] = {}
if options.paper:
    settings["guide"] = fg.guides.OrnsteinUhlenbeck()
    settings["tempering"] = fg.Tempering(moves=30, beta=0.1, ess=0.75)

began = time.perf_counter()
result = fg.particle_filter(
    model,
    data,
    x0,
    dt=dt,
    particles=options.particles,
    extra_times=frames,  # the estimates at these times go to result.extra
    seed=options.seed,
    ensemble=ensemble,
    progress=True,
    **settings,
)
seconds = time.perf_counter() - began
PETSc.Sys.Print(result.summary())
PETSc.Sys.Print(f"filtered in {seconds:.1f} s on {fd.COMM_WORLD.size} ranks")

# The paper's score: the error at the nodes, once the pattern has formed. Each rank of a mesh holds some of
# the nodes, so they are gathered first.
if truth:
    late_times = data.times[len(data) // 2 :]
    late_errors = []
    for i in np.flatnonzero(np.isin(frames, late_times)):
        estimated_values = np.concatenate(V.comm.allgather(result.extra.mean[i].dat.data_ro))
        true_values = np.concatenate(V.comm.allgather(truth[i].dat.data_ro))
        late_errors.append(fg.scores.relative_error(estimated_values, true_values))
    error = np.mean(late_errors)
    PETSc.Sys.Print(f"relative error at the nodes over the second half of the observations: {error:.3f}")

# The pictures: the field in space and time, and how hard the filter worked at each observation. Drawing
# gathers the field, so every rank takes part.
estimate = result.extra.mean
panels = {"estimate": estimate}
if truth:
    errors = [fd.Function(V).assign(mean - x) for mean, x in zip(estimate, truth, strict=True)]
    panels = {"truth": truth, "estimate": estimate, "error": errors}
pictures = {
    "amari_filter.png": fg.plot.heatmaps(frames, panels),
    "amari_filter_diagnostics.png": fg.plot.diagnostics(result),
}
if first_rank:
    for name, picture in pictures.items():
        picture.savefig(options.output / name, dpi=110)
        print("wrote", options.output / name)
