"""Real data: waves that steepen and break up into harmonics over a submerged bar, seen by six gauges.

The model is a Boussinesq system with improved dispersion, for the level η and velocity u over the depth h:

    η_t + ((h + η) u)_x = 0,      u_t + g η_x + u u_x = dispersion,

with a little viscosity, and noise in the level. The first gauge drives the incoming waves. Three more are
data, and two are held out and predicted: by the localised guided filter, by EnKFs, by an EnKF on the linear
model, and by kriging in space and time.

The measurements are those of Dingemans (1994), Delft Hydraulics report H1684.12. They are the file
data/Dingemans.csv of github.com/NumericalMathematics/DispersiveShallowWater.jl, which is not part of this
project. Without --data, the gauges are simulated from the model.

    ./run mpiexec -n 2 python demos/flume.py --data Dingemans.csv
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake.petsc import PETSc
from scipy import integrate, linalg, optimize, stats

import fem_guided as fg

# The command line. Options with one dash, such as -log_view, are left to PETSc.
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", type=Path, help="a table of the time in seconds, and six levels in metres")
parser.add_argument(
    "--held-out", type=int, nargs=2, default=[4, 6], choices=range(2, 7), help="two of the gauges (4 6)"
)
parser.add_argument("--output", type=Path, default=Path("output"), help="the folder to write to (output)")
parser.add_argument("--fit", action="store_true", help="first fit the noise and the viscosity, which is slow")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
parser.add_argument("--mesh-ranks", type=int, default=1, help="ranks to a mesh; the rest share the work (1)")
options, rest = parser.parse_known_args()
if rest and (not rest[0].startswith("-") or any(word.startswith("--") for word in rest)):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
if options.data is not None and not options.data.is_file():
    parser.error(f"there is no {options.data}")
if options.held_out[0] == options.held_out[1]:
    parser.error("--held-out takes two different gauges")
options.output.mkdir(parents=True, exist_ok=True)
PETSc.Options()["options_left"] = 0  # or PETSc would report our options as unused

# Every rank runs the whole script. The first one prints, warns and saves the picture.
first_rank = fd.COMM_WORLD.rank == 0
if not first_rank:
    warnings.simplefilter("ignore", fg.InferenceWarning)

# The flume, in metres and seconds. The filters start from rest, and are scored once the waves have filled it.
GRAVITY, STILL_DEPTH, PERIOD = 9.81, 0.8, 2.02 * 2**0.5
FREQUENCY = 2 * np.pi / PERIOD
SPEED = FREQUENCY / 0.84062  # of the incoming waves
GAUGES = np.array([3.04, 9.44, 20.04, 26.04, 30.44, 37.04])
GAUGE_VARIANCE = 1e-3**2
start, scored_from, end = (25.0, 25.5, 26.0) if options.quick else (25.0, 47.0, 62.0)
dt = 0.05  # with order 3; the default step is less accurate at a quarter of this
held_out = sorted(number - 1 for number in options.held_out)
used = [gauge for gauge in range(1, 6) if gauge not in held_out]


def depth_at(x: np.ndarray) -> np.ndarray:
    return STILL_DEPTH - np.interp(x, [11.01, 23.04, 27.04, 33.07], [0, 0.6, 0.6, 0])


# The state is the level, the velocity, and the level's slope, which the dispersion needs.
ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
mesh = fd.IntervalMesh(60 if options.quick else 240, -8.0, 52.0, comm=ensemble.comm)
P = fd.FunctionSpace(mesh, "CG", 2)
V = P * P * P
X = fd.SpatialCoordinate(mesh)[0]
nodes = fd.Function(P).interpolate(X).dat.data_ro
h = fd.Function(P)
h.dat.data[:] = depth_at(nodes)


def gauges(chosen: Any) -> Any:
    return fg.point_values(V, GAUGES[chosen], component=0, names=[f"gauge {j + 1}" for j in chosen])


# The levels at the gauges. Of a twin, only the incoming waves are known so far.
if options.data is None:
    PETSc.Sys.Print("No --data was given, so this is a twin: the gauges are simulated from the model.\n")
    all_times = np.arange(10, 70, 0.05)
    levels = np.outer(0.02 * np.sin(FREQUENCY * all_times), np.ones(6))
else:
    table = fg.Observations.from_csv(options.data, fg.point_values(V, GAUGES, component=0), GAUGE_VARIANCE)
    all_times, levels = table.times, table.values - STILL_DEPTH
rows = np.flatnonzero((all_times > start + 0.01) & (all_times < end))[1::2]
times = all_times[rows]

# The incoming waves are the first gauge's record, carried back to where they are made.
knots = np.arange(start, end + 0.1, 0.05)
waves = [fd.Function(P) for _ in knots]
for wave, knot in zip(waves, knots, strict=True):
    wave.dat.data[:] = np.interp(knot + (GAUGES[0] - nodes) / SPEED, all_times, levels[:, 0])
incoming = fg.TimeSeries(knots, waves)


def boussinesq(nonlinear: bool, noise: float, viscosity: float) -> fg.SPDE:
    """A zone on the left relaxes the state to the incoming waves, and one on the right absorbs them."""
    level, velocity, slope = fd.TrialFunctions(V)
    a, b, c = fd.TestFunctions(V)
    making = 6 * fd.min_value(fd.max_value((1 - X) / 8, 0), 1) ** 2
    absorbing = 6 * fd.max_value((X - 42) / 10, 0) ** 2
    parameters = {"noise": fd.Constant(noise), "viscosity": fd.Constant(viscosity)}
    beta = 0.2

    def dispersion(w: Any) -> Any:
        return (h * w).dx(0) * (h * b).dx(0) / 2 - w.dx(0) * (h**2 * b).dx(0) / 6

    def F(t: Any, x: Any) -> Any:
        forcing = making * incoming(t) * (a + SPEED / STILL_DEPTH * b) * fd.dx
        advection = (x[0] * x[1] * a.dx(0) - x[1] * x[1].dx(0) * b) * fd.dx
        return forcing + advection if nonlinear else forcing

    M = (level * a + velocity * b + (1 + beta) * dispersion(velocity)) * fd.dx
    propagation = h * velocity * a.dx(0) - GRAVITY * (slope * b + beta * dispersion(slope))
    damping = (making + absorbing) * (level * a + velocity * b)
    damping += parameters["viscosity"] * (level.dx(0) * a.dx(0) + velocity.dx(0) * b.dx(0))
    A = (propagation - damping + (level.dx(0) - slope) * c) * fd.dx
    return fg.SPDE(
        V,
        A,
        F,
        fg.Matern.from_range(V, [parameters["noise"], 0.0, 0.0], 1.0, 1.5),
        parameters=parameters,
        M=M,
        scheme=fg.schemes.RungeKutta(order=3),
    )


values = {"noise": 0.006, "viscosity": 0.002}
model = boussinesq(nonlinear=True, **values)
if options.data is None:
    _, twin = fg.simulate(
        model, 0.0, times, gauges(range(6)), GAUGE_VARIANCE, t0=start, dt=dt, seed=options.seed
    )
    levels[rows, 1:] = twin.values[:, 1:]
data = fg.Observations(times, levels[rows][:, used], gauges(used), GAUGE_VARIANCE)

# The noise and the viscosity may be fitted to the gauges that are not held out.
if options.fit:
    priors = {"noise": stats.lognorm(1.0, scale=0.006), "viscosity": stats.lognorm(1.0, scale=0.002)}
    search: dict[str, Any] = {"localisation": "auto", "particles": 32, "seed": options.seed}
    estimate = fg.fit(model, data, 0.0, t0=start, dt=dt, priors=priors, ensemble=ensemble, **search)
    PETSc.Sys.Print(estimate.summary(), "\n")
    values = estimate.parameters
    model = boussinesq(nonlinear=True, **values)


# Each method gives the mean and the variance of the held-out gauges' readings, as (time, gauge).
def filtered(method: Any, model: fg.SPDE, **settings: Any) -> tuple[np.ndarray, np.ndarray]:
    result = method(
        model, data, 0.0, t0=start, dt=dt, seed=options.seed, ensemble=ensemble, keep=0, **settings
    )
    mean, variance = (
        np.array(list(map(gauges(held_out), fields))) for fields in (result.mean, result.variance)
    )
    return mean, variance + GAUGE_VARIANCE


def wave_number(frequency: float, depth: float) -> float:
    return optimize.brentq(lambda k: GRAVITY * k * np.tanh(k * depth) - frequency**2, 1e-3, 100)


def kriged() -> tuple[np.ndarray, np.ndarray]:
    """The level is a Gaussian field of three harmonics, which travel as linear waves do over this bed, and
    lose their coherence with distance and time. Its six parameters maximise the likelihood. It is given the
    first gauge too, and unlike a filter it sees later data."""
    x = np.linspace(GAUGES[0], GAUGES[-1], 100)
    harmonics = FREQUENCY * np.array([1, 2, 3])
    numbers = [[wave_number(frequency, depth) for depth in depth_at(x)] for frequency in harmonics]
    lags = np.array([np.interp(GAUGES, x, integrate.cumulative_trapezoid(k, x, initial=0)) for k in numbers])

    def points(chosen: list[int], when: np.ndarray) -> np.ndarray:
        """Rows of the position, the time, and the phase of each harmonic."""
        which, t = np.tile(chosen, len(when)), np.repeat(when, len(chosen))
        return np.vstack([GAUGES[which], t, np.outer(harmonics, t) - lags[:, which]])

    def covariance(logs: np.ndarray, these: np.ndarray, those: np.ndarray) -> np.ndarray:
        gaps = abs(these[:, :, None] - those[:, None])
        length, duration = np.exp(logs[3:5])
        return np.exp(-gaps[0] / length - gaps[1] / duration) * np.tensordot(
            np.exp(logs[:3]), np.cos(gaps[2:]), 1
        )

    def factor(logs: np.ndarray, known: np.ndarray) -> Any:
        nugget = (GAUGE_VARIANCE + np.exp(logs[5])) * np.eye(known.shape[1])
        return linalg.cho_factor(covariance(logs, known, known) + nugget, lower=True)

    def misfit(logs: np.ndarray) -> float:
        values = levels[rows[::5]][:, given].ravel()
        root = factor(logs, points(given, times[::5]))
        return values @ linalg.cho_solve(root, values) / 2 + np.log(root[0].diagonal()).sum()

    given = [0, *used]
    guess = np.log([2e-4, 5e-5, 2e-5, 20.0, 20.0, 1e-6])
    logs = optimize.minimize(misfit, guess, bounds=[(each - 6, each + 6) for each in guess]).x
    known = points(given, times)
    cross = covariance(logs, known, points(held_out, times))
    weights = linalg.cho_solve(factor(logs, known), cross)
    variance = np.exp(logs[[0, 1, 2, 5]]).sum() + GAUGE_VARIANCE - (weights * cross).sum(axis=0)
    return (levels[rows][:, given].ravel() @ weights).reshape(-1, 2), variance.reshape(-1, 2)


size = 16 if options.quick else 100
enkf = partial(filtered, fg.ensemble_kalman_filter, members=size)
radii = [12.0] if options.quick else [6.0, 12.0, 20.0]
methods: dict[str, Any] = {
    "localised guided filter": partial(
        filtered, fg.particle_filter, model, particles=size, localisation="auto"
    ),
    **{f"EnKF, radius {radius:g}": partial(enkf, model, localisation=radius) for radius in radii},
    "linear model, EnKF": partial(
        enkf, boussinesq(False, 2 * values["noise"], values["viscosity"]), localisation=12.0
    ),
    "space-time kriging": kriged,
}

# The scores at the held-out gauges.
measured = levels[rows][:, held_out]
is_scored = times > scored_from
names = [f"gauge {j + 1}" for j in held_out]


def millimetres(errors: np.ndarray) -> str:
    """The root mean square at each gauge, and over both."""
    squares = np.mean(errors[is_scored] ** 2, axis=0)
    return " | ".join(f"{1e3 * np.sqrt(square):.1f}" for square in (*squares, squares.mean()))


PETSc.Sys.Print(f"| rms error, mm | {' | '.join(names)} | both | coverage of 90 % intervals | seconds |")
PETSc.Sys.Print("| --- | --- | --- | --- | --- | --- |")
PETSc.Sys.Print(f"| guessing zero | {millimetres(measured)} | | |")
predictions = {}
for name, method in methods.items():
    began = time.perf_counter()
    mean, variance = predictions[name] = method()
    coverage = fg.scores.coverage(mean[is_scored], variance[is_scored], measured[is_scored])
    seconds = time.perf_counter() - began
    PETSc.Sys.Print(f"| {name} | {millimetres(mean - measured)} | {coverage:.2f} | {seconds:.0f} |")

# The picture: the last three periods at the held-out gauges.
shown = times > end - 3 * PERIOD
pictured = ["localised guided filter", "EnKF, radius 12", "linear model, EnKF", "space-time kriging"]
figure, axes = plt.subplots(2, 4, figsize=(15, 5.5), sharex=True, sharey=True, layout="constrained")
for column, name in enumerate(pictured):
    mean, variance = predictions[name]
    for row, ax in enumerate(axes[:, column]):
        centre, half_width = 1e3 * mean[shown, row], 1645 * np.sqrt(variance[shown, row])
        ax.fill_between(times[shown], centre - half_width, centre + half_width, alpha=0.25, label="90 %")
        ax.plot(times[shown], centre, label="predicted")
        label = "simulated" if options.data is None else "measured"
        ax.plot(times[shown], 1e3 * measured[shown, row], "k.", markersize=4, label=label)
        axes[row, 0].set_ylabel(f"{names[row]}, held out: level (mm)")
    axes[0, column].set_title(name)
    axes[1, column].set_xlabel("time (s)")
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
if first_rank:
    figure.savefig(options.output / "flume.png", dpi=100)
    print("wrote", options.output / "flume.png")
