"""Real data: monthly anomalies X of the equatorial Pacific's surface temperature, from 24 stations.

    dX = (diffusivity ΔX − damping X + recharge a H) dt + a Q^½ dW
    dH = (mixing ΔH − recharge X) dt

H stands for the heat below the surface, which a warm spell drains and a cold one restores, and `a` is an
amplitude that grows towards the equator and the east. The model is fitted to three years, and scored on the
next 18 months: between the stations, where they fail, and ahead. Kriging and persistence get the same data.

The data are the Met Office's OSTIA analysis, from the package iris-sample-data. They contain public sector
information licensed under the Open Government Licence.

    ./run mpiexec -n 2 python demos/sea_surface.py
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray
from firedrake.petsc import PETSc
from scipy import linalg, optimize, special, stats
from scipy.spatial.distance import cdist

import fem_guided as fg

# The command line. Options with one dash, such as -log_view, are left to PETSc.
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--output", type=Path, default=Path("output"), help="the folder to write to (output)")
parser.add_argument("--seed", type=int, default=1, help="as in the other demos; nothing here is random")
parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
parser.add_argument("--mesh-ranks", type=int, default=1, help="ranks to a mesh; the rest share the work (1)")
options, rest = parser.parse_known_args()
if rest and (not rest[0].startswith("-") or any(word.startswith("--") for word in rest)):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
options.output.mkdir(parents=True, exist_ok=True)
PETSc.Options()["options_left"] = 0  # or PETSc would report our options as unused

# Every rank runs the whole script. The first one prints, warns and saves the pictures.
first_rank = fd.COMM_WORLD.rank == 0
if not first_rank:
    warnings.simplefilter("ignore", fg.InferenceWarning)

# The data, on a coarser grid. In the calendar "360_day" all months are equally long, so they can be the unit.
training, months = (6, 8) if options.quick else (36, 54)
with xarray.open_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc") as file:
    pacific = file["surface_temperature"].sel(longitude=slice(159.9, 265.1))
    temperature = pacific[:months, 1::2, ::6].reset_coords(drop=True).astype(float).load()
temperature["time"] = xarray.date_range("2006-04-01", periods=months, freq="MS", calendar="360_day")
dates: dict[str, Any] = {"origin": "2006-04-01", "unit": "months"}

# An anomaly is the departure from a site's mean and two annual harmonics, fitted to the training years alone.
phases = 2 * np.pi / 12 * np.outer(np.arange(months), [1, 2])
seasons = np.column_stack([np.ones(months), np.cos(phases), np.sin(phases)])
climate = np.tensordot(seasons @ np.linalg.pinv(seasons[:training]), temperature[:training], axes=1)
anomalies = temperature - climate

# The stations are every third site in each direction: eight lines of three. No method sees the other sites.
is_station = anomalies.latitude.isin(anomalies.latitude[1::3]) & anomalies.longitude.isin(
    anomalies.longitude[::3]
)
stations = anomalies.where(is_station)
held_out = np.arange(training, months)


def log_amplitude(longitude: Any, latitude: Any, east: Any, equator: Any, exp: Callable) -> Any:
    """Kriging and the model both have it, each with its own two parameters."""
    return east * (longitude - 212.5) / 52.5 + equator * exp(-((latitude / 3.3) ** 2))


# The first baseline: a Gaussian field with a Matérn covariance, measured with noise.
class Kriging:
    """With memory, its correlation decays exponentially in time. Without, each month stands alone."""

    sites = np.array([(x, y) for y in anomalies.latitude.values for x in anomalies.longitude.values], float)

    def __init__(self, has_memory: bool) -> None:
        self.has_memory = has_memory
        guess = [-1.0, -2.0, 0.0, -1.5, 3.5, 2.0, 0.0, 0.0]
        steps = {"maxiter": 1 if options.quick else 200}
        self.set(optimize.minimize(self.misfit, guess, method="L-BFGS-B", options=steps).x)

    def set(self, parameters: np.ndarray) -> None:
        self.std, self.nugget, self.smoothness, self.damping = np.exp(parameters[:4])
        self.lengths = np.exp(parameters[4:6])
        east, equator = parameters[6:]
        self.amplitudes = self.std * np.exp(
            log_amplitude(self.sites[:, 0], self.sites[:, 1], east, equator, np.exp)
        )

    def in_space(self, which: Any) -> np.ndarray:
        nu = min(self.smoothness, 20)
        scaled = self.sites[which] / self.lengths
        distance = np.sqrt(2 * nu) * cdist(scaled, scaled) + 1e-8
        correlation = 2 ** (1 - nu) / special.gamma(nu) * distance**nu * special.kv(nu, distance)
        return correlation * np.outer(self.amplitudes[which], self.amplitudes[which])

    def in_time(self, count: int) -> np.ndarray:
        return linalg.toeplitz(np.exp(-self.damping * np.arange(count))) if self.has_memory else np.eye(count)

    def misfit(self, parameters: np.ndarray) -> float:
        """Minus the log likelihood of the training data, by the eigenvectors in time and in space."""
        self.set(parameters)
        which = is_station.values.ravel()
        time_variances, time_modes = np.linalg.eigh(self.in_time(training))
        space_variances, space_modes = np.linalg.eigh(self.in_space(which))
        rotated = time_modes.T @ stations.values[:training].reshape(training, -1)[:, which] @ space_modes
        variances = np.outer(time_variances, space_variances) + self.nugget**2
        return np.sum(rotated**2 / variances + np.log(2 * np.pi * variances)) / 2

    def predict(self, seen: xarray.DataArray, when: np.ndarray) -> xarray.Dataset:
        """The mean and the variance of a measurement at every site, in these months."""
        table = seen.values.reshape(len(seen), -1)
        month, site = np.nonzero(~np.isnan(table))
        time = self.in_time(when.max() + months)
        space = self.in_space(slice(None))
        covariance = time[month][:, month] * space[site][:, site] + self.nugget**2 * np.eye(len(site))
        root = linalg.cholesky(covariance, lower=True)
        cross = time[month][:, when, None] * space[site][:, None]
        weights = linalg.solve_triangular(root, cross.reshape(len(site), -1), lower=True)
        mean = linalg.solve_triangular(root, table[month, site], lower=True) @ weights
        variance = np.tile(space.diagonal(), len(when)) - (weights**2).sum(axis=0) + self.nugget**2
        like = anomalies[when]
        return xarray.Dataset(
            {
                "mean": like.copy(data=mean.reshape(like.shape)),
                "variance": like.copy(data=variance.reshape(like.shape)),
            }
        )


kriging = Kriging(has_memory=False)
space_time_kriging = Kriging(has_memory=True)


# The second baseline: a multiple of the latest value, with a spread for each station and lead.
def persistence(lead: int, is_damped: bool) -> xarray.Dataset:
    earlier = stations.shift(time=lead)
    before = earlier[lead:training]
    after = stations[lead:training]
    factor = (before * after).sum() / (before**2).sum() if is_damped else 1.0
    variance = ((after - factor * before) ** 2).mean("time")
    return xarray.Dataset({"mean": factor * earlier[held_out], "variance": variance})


# The mesh has a node at each site, and reaches further to keep its boundary from them. Kriging finds
# anomalies four times as long as they are wide, so y is four times the latitude. An ensemble splits the ranks
# into members, each with a copy of the mesh.
STRETCH = 4
ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
longitudes = [140, *anomalies.longitude.values[:: 7 if options.quick else 1], 285]
latitudes = np.array([-8, *anomalies.latitude.values[:: 4 if options.quick else 1], 8])
mesh = fd.TensorRectangleMesh(longitudes, STRETCH * latitudes, quadrilateral=True, comm=ensemble.comm)
V = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
X, H = fd.TrialFunction(V)
v, w = fd.TestFunction(V)
x, y = fd.SpatialCoordinate(mesh)

# The parameters, where the search starts. The units are kelvin, months and degrees of longitude.
start = {
    "diffusivity": 30.0,
    "damping": 0.1,
    "recharge": 0.1,
    "noise": 0.3,
    "range": 120.0 if options.quick else 40.0,
    "east": 0.3,
    "equator": 0.5,
    "nugget": 0.2,
}
parameters = {name: fd.Constant(value) for name, value in start.items()}
diffusivity, damping, recharge, noise, noise_range, east, equator, nugget = parameters.values()
mixing = 1e4  # so fast that H is nearly the same everywhere

# A step is a whole month, so it is taken by backward Euler (theta=1), which damps the fast modes.
a = fd.exp(log_amplitude(x, y / STRETCH, east, equator, fd.exp))
surface = -diffusivity * fd.inner(fd.grad(X), fd.grad(v)) + (recharge * a * H - damping * X) * v
below = -mixing * fd.inner(fd.grad(H), fd.grad(w)) - recharge * X * w
model = fg.SPDE(
    V,
    A=(surface + below) * fd.dx(degree=3),
    G=lambda t, state: a,
    Q=fg.Matern.from_range(V, std=[noise, 0], range=noise_range),
    parameters=parameters,
    theta=1,
    quadrature_degree=3,
)
# The ocean starts at rest a year before the data, which is long enough to forget that.
run: dict[str, Any] = {"x0": 0.0, "t0": -1.0 if options.quick else -12.0, "dt": 1.0}


def on_mesh(array: xarray.DataArray) -> xarray.DataArray:
    return array.assign_coords(y=STRETCH * array.latitude)


def observed(seen: xarray.DataArray) -> fg.Observations:
    """Each cell of the grid that has values is a sensor of X."""
    return fg.observations_from_grid(
        V, on_mesh(seen), nugget**2, component=0, coordinates=["longitude", "y"], **dates
    )


def at_sites(result: Any) -> xarray.Dataset:
    """The mean and the variance of a measurement at every site, by date."""
    maps = fg.to_xarray(result, on_mesh(anomalies), coordinates=["longitude", "y"]).sel(
        component=0, drop=True
    )
    return xarray.Dataset({"mean": maps["mean"], "variance": maps["variance"] + float(nugget) ** 2})


# The model is linear, so fit maximises its exact likelihood, and Kalman's methods are exact too.
names = ["nugget"] if options.quick else list(parameters)
estimate = fg.fit(model, observed(stations[:training]), parameters=names, ensemble=ensemble, **run)
PETSc.Sys.Print(f"{estimate.summary()}\n")
for name, value in estimate.items():
    parameters[name].assign(value)

# A check that needs no held-out data: each training month is predicted from the months before it.
steps = fg.one_step_predictions(model, observed(stations[:training]), method=fg.kalman_filter, **run)
PETSc.Sys.Print(f"one step ahead in the training years, 90 % intervals cover {steps.covered.mean():.2f}\n")


def reconstruct(seen: xarray.DataArray) -> dict[str, xarray.Dataset]:
    """The held-out months, by each method, from these values in all months."""
    return {
        "kriging": kriging.predict(seen[held_out].reindex_like(seen), held_out),
        "space-time kriging": space_time_kriging.predict(seen, held_out),
        "SPDE": at_sites(fg.kalman_smoother(model, observed(seen), keep=0, **run)).isel(time=held_out),
    }


def forecast(last: int) -> dict[str, xarray.Dataset]:
    """The three months after this one, as far as there are data, from the stations up to it."""
    seen = stations[: last + 1]
    when = np.arange(last + 1, min(last + 4, months))
    now = fg.kalman_filter(model, observed(seen), keep=0, **run)
    return {
        "space-time kriging": space_time_kriging.predict(seen, when),
        "SPDE": at_sites(fg.forecast(model, now, when, dt=1.0, keep=0)),
    }


def shared(function: Callable, jobs: list) -> list:
    """The function of each job. The ensemble's members take turns."""
    members = ensemble.ensemble_comm
    parts = members.allgather([function(job) for job in jobs[members.rank :: members.size]])
    return [parts[j % members.size][j // members.size] for j in range(len(jobs))]


def failures(length: int) -> list[xarray.DataArray]:
    """Whether a site's nearest line is down. Lines fail in turn, so each is down once in three patterns."""
    block = xarray.DataArray(np.arange(months) // length, [anomalies.time])
    line = np.round((anomalies.longitude - 160) / 15)
    return [(block + line + pattern) % 3 == 0 for pattern in range(3)]


# Each task has each method's predictions, and a mask of the sites that are scored.
lengths = [3] if options.quick else [3, 6]
outages = [down for length in lengths for down in failures(length)]
dense, *gappy = shared(reconstruct, [stations, *(stations.where(~down) for down in outages)])
tasks = {"between stations": (dense, ~is_station)}
for i, length in enumerate(lengths):
    patterns = list(zip(gappy, outages, strict=True))[3 * i : 3 * i + 3]
    while_down = {name: sum(own[name] * down for own, down in patterns) for name in dense}
    tasks[f"stations down for {length} months"] = (while_down, is_station)
    tasks[f"sites near them, {length} months"] = (while_down, ~is_station)

forecasts = shared(forecast, list(range(training - 3, months - 1)))
for lead in (1, 3):
    ahead = {"persistence": persistence(lead, False), "damped persistence": persistence(lead, True)}
    for name in forecasts[0]:
        issued = forecasts[3 - lead : 3 - lead + len(held_out)]
        ahead[name] = xarray.concat([own[name].isel(time=[lead - 1]) for own in issued], "time")
    tasks[f"forecast, lead {lead}"] = (ahead, is_station)


def scores(prediction: xarray.Dataset, mask: xarray.DataArray) -> tuple[float, float, np.ndarray]:
    """The RMSE, the coverage, and for each sixth of the months the CRPS, which is better when smaller."""
    scored = prediction.assign(truth=anomalies[held_out]).broadcast_like(anomalies[held_out])
    mean, variance, truth = (scored[key].values[:, mask] for key in ("mean", "variance", "truth"))
    parts = np.array_split(np.arange(len(held_out)), min(6, len(held_out)))
    crps = [fg.scores.gaussian_crps(mean[part], variance[part], truth[part]) for part in parts]
    return np.sqrt(np.mean((mean - truth) ** 2)), fg.scores.coverage(mean, variance, truth), np.array(crps)


# The standard error of a ratio treats those six seasons as independent.
PETSc.Sys.Print("| task | method | RMSE in K | coverage | CRPS in K | the SPDE's CRPS over this |")
PETSc.Sys.Print("| --- | --- | --- | --- | --- | --- |")
for task, (predictions, mask) in tasks.items():
    found = {name: scores(prediction, mask) for name, prediction in predictions.items()}
    for name, (rmse, coverage, crps) in found.items():
        ratio = found["SPDE"][2].mean() / crps.mean()
        error = stats.sem(found["SPDE"][2] - ratio * crps) / crps.mean()
        against = "" if name == "SPDE" else f"{ratio:.3f} ± {error:.3f}"
        PETSc.Sys.Print(f"| {task} | {name} | {rmse:.3f} | {coverage:.2f} | {crps.mean():.3f} | {against} |")

# The picture: a map in the warmest held-out month, and one station while it is down and three months ahead.
warmest = anomalies[held_out].mean(["latitude", "longitude"]).idxmax().item()
figure, axes = plt.subplots(2, 2, figsize=(11, 5), layout="constrained")
maps = {"analysis": anomalies, "SPDE, from the stations": dense["SPDE"]["mean"]}
for ax, (title, field) in zip(axes[:, 0], maps.items(), strict=True):
    field.sel(time=warmest).plot(ax=ax, vmax=3, vmin=-3, cmap="RdBu_r", cbar_kwargs={"label": "K"})
    ax.plot(*Kriging.sites[is_station.values.ravel()].T, "k.")
    ax.set(title=f"{title}, {warmest.strftime('%B %Y')}", xlabel="degrees east", ylabel="degrees north")
station = {"latitude": 0, "longitude": 220, "method": "nearest"}
labels = anomalies.time[held_out].dt.strftime("%b %Y").values
rivals = {"stations down for 3 months": "kriging", "forecast, lead 3": "damped persistence"}
for ax, (task, rival) in zip(axes[:, 1], rivals.items(), strict=True):
    ours, theirs = (tasks[task][0][name].sel(**station) for name in ("SPDE", rival))
    spread = 1.645 * np.sqrt(ours["variance"])
    ax.fill_between(labels, ours["mean"] - spread, ours["mean"] + spread, alpha=0.2)
    ax.plot(labels, ours["mean"], label="SPDE, with 90 %")
    ax.plot(labels, theirs["mean"], "--", label=rival)
    ax.plot(labels, anomalies[held_out].sel(**station), "k.", label="analysis")
    ax.set(title=f"0°N 140°W: {task}", ylabel="K", xticks=labels[::4])
    ax.legend(loc="lower center", fontsize="small", frameon=False)
if first_rank:
    figure.savefig(options.output / "sea_surface.png", dpi=100)
    dense["SPDE"].to_netcdf(options.output / "sea_surface.nc")
    print("wrote sea_surface.png and sea_surface.nc in", options.output)
