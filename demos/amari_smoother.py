"""The paper's parameter study: η, ζ, A and δ unknown, and two chains from the opposite ends of their priors.

    dX = (−X + k ∗ f(X)) dt + Q^½ dW   on the periodic interval [−10π, 10π],      X₀ = 0

The firing rate f has the slope η and the threshold ζ, and the kernel k the amplitude A and the shift δ. We
sample them and the path together, given 15 noisy averages at 20 times.

    ./run mpiexec -n 2 python demos/amari_smoother.py [--paper] [--observations FILE] [--unknown delta]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake.petsc import PETSc
from scipy import stats

import fem_guided as fg

# The paper's priors are uniform, from 0 to these.
UPPER = {"eta": 15.0, "zeta": 3.0, "amplitude": 8.0, "delta": 1.0}

# The command line. Options with one dash, such as -log_view, are left to PETSc.
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--output", type=Path, default=Path("output"), help="the folder to write to (output)")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
parser.add_argument("--mesh-ranks", type=int, default=1, help="ranks to a mesh; the rest share the work (1)")
parser.add_argument("--observations", type=Path, help="a table of times and 15 values, not simulated data")
parser.add_argument("--paper", action="store_true", help="the paper's guide and settings; 15,000 iterations")
parser.add_argument("--iterations", type=int, help="a third of them are burn-in (300)")
parser.add_argument("--unknown", nargs="+", choices=list(UPPER), default=list(UPPER))
parser.add_argument("--checkpoint", type=Path, help="a folder to keep the chains in, and to resume from")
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
# chains. The paper's noise is rougher than its grid can resolve; we mean the model on that very grid, so
# the warning about it is turned off. neural_field.py shows how to write such a model yourself.
ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
warnings.simplefilter("ignore", fg.ResolutionWarning)
model = fg.models.amari(delta=0.5, comm=ensemble.comm)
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

# A parameter with a prior is estimated, and the others keep their values. There is a chain for each start.
priors = {name: stats.uniform(0, UPPER[name]) for name in options.unknown}
lower_ends = dict.fromkeys(options.unknown, 0.0)
upper_ends = {name: UPPER[name] for name in options.unknown}

# By default the noise that drives a guided path and the parameters move together, along the gradient, under a
# guide that linearises the drift. The paper's moves are random, and its guide leaves the drift out, so it
# takes small steps and needs many more of them.
settings: dict[str, Any] = {}
iterations = 300
if options.paper:
    settings["guide"] = fg.guides.OrnsteinUhlenbeck()
    settings["beta"] = 0.1  # the size of a move of the noise
    settings["proposal"] = "single"  # one parameter at a time
    iterations = 15_000
if options.quick:
    iterations = 12
if options.iterations:
    iterations = options.iterations

began = time.perf_counter()
chain = fg.smooth(
    model,
    data,
    x0,
    dt=dt,
    iterations=iterations,
    priors=priors,
    start=[lower_ends, upper_ends],
    extra_times=frames,  # the estimates at these times go to chain.extra
    thin=max(iterations // 20, 1),  # a whole path is kept this often
    checkpoint=options.checkpoint,
    seed=options.seed,
    ensemble=ensemble,
    progress=True,
    **settings,
)
seconds = time.perf_counter() - began
PETSc.Sys.Print(chain.summary())
PETSc.Sys.Print(f"sampled in {seconds:.0f} s on {fd.COMM_WORLD.size} ranks\n")

# The paper's Table 1. Chains that have forgotten their starts agree.
PETSc.Sys.Print("|  | from the lower ends | acceptance | from the upper ends | acceptance |")
PETSc.Sys.Print("| --- | --- | --- | --- | --- |")
for name, draws in chain.parameters.items():
    row = f"| {name} |"
    for number in (0, 1):
        row += f" {draws[number].mean():.3f} ± {draws[number].std(ddof=1):.3f} |"
        row += f" {chain.acceptance[name][number]:.3g} |"
    PETSc.Sys.Print(row)

# What the sensors would read along each kept path. A member holds the paths of its own chains, so the
# readings are gathered.
own_readings = []
for path in chain.paths:
    own_readings.append([L(state) for state in path.extra])
gathered = []
for member_readings in ensemble.ensemble_comm.allgather(own_readings):
    gathered.extend(member_readings)
readings = np.array(gathered)  # (path, frame, sensor)

# The pictures: those readings at two sensors, the field in space and time, and the chains. Drawing gathers
# the field, so every rank takes part.
figure, axes = plt.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
for ax, sensor in zip(axes, (0, 7), strict=True):
    ax.plot(frames, readings[..., sensor].T, color="C0", alpha=0.3, linewidth=0.7)
    if truth:
        ax.plot(frames, [L(state)[sensor] for state in truth], color="C1", label="truth")
    ax.plot(data.times, data.values[:, sensor], "o", color="C3", markersize=4, label="observed")
    ax.set_ylabel(f"sensor {sensor + 1}")
axes[0].legend()
axes[1].set_xlabel("t")

true_parameters = None
estimate = chain.extra.mean
panels = {"estimate": estimate}
if truth:
    errors = [fd.Function(V).assign(mean - x) for mean, x in zip(estimate, truth, strict=True)]
    panels = {"truth": truth, "estimate": estimate, "error": errors}
    true_parameters = {name: float(value) for name, value in model.parameters.items()}
pictures = {
    "amari_smoother_traces.png": fg.plot.traces(chain, true_parameters),
    "amari_smoother.png": fg.plot.heatmaps(frames, panels),
    "amari_smoother_sensors.png": figure,
}
if first_rank:
    for name, picture in pictures.items():
        picture.savefig(options.output / name, dpi=110)
        print("wrote", options.output / name)
