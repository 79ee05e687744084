"""Real data: monthly anomalies of the equatorial Pacific's surface temperature, April 2006 to September 2010.

    dX = (diffusivity ΔX − current ∂X/∂x − damping X) dt + Q^½ dW

24 sites are assimilated into this model, whose parameters are estimated. The other sites score it, beside
climatology and kriging. The data are the Met Office's OSTIA analysis, from the package iris-sample-data. They
contain public sector information licensed under the Open Government Licence.

    ./run mpiexec -n 2 python demos/sea_surface.py
"""

import argparse
import warnings
from pathlib import Path

import firedrake as fd
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray
from firedrake.petsc import PETSc
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import fem_guided as fg

# The command line. Options with one dash, such as -log_view, are left to PETSc.
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--output", type=Path, default=Path("output"), help="the folder to write to (output)")
parser.add_argument("--seed", type=int, default=1)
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

# The data, on a coarser grid. An anomaly is the departure from the site's mean for that calendar month.
with xarray.open_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc") as file:
    pacific = file["surface_temperature"].sel(longitude=slice(159.9, 265.1))
    temperature = pacific[:, 1::2, ::6].load()
by_month = temperature.groupby("time.month")
anomalies = (by_month - by_month.mean()).transpose("time", "longitude", "latitude")
longitudes = anomalies["longitude"].to_numpy().astype(float)
latitudes = anomalies["latitude"].to_numpy().astype(float)
sites = np.array([(longitude, latitude) for longitude in longitudes for latitude in latitudes])
values = anomalies.to_numpy().reshape(len(anomalies), -1).astype(float)  # (month, site)

# Every third site in each direction is seen. The others are left out for scoring, unless they are on land.
seen = np.isin(sites[:, 0], longitudes[::3]) & np.isin(sites[:, 1], latitudes[1::3])
left_out = ~seen & np.isfinite(values).all(axis=0)
seen_values = values[:, seen]


# The baseline is kriging. It takes each month for an independent Gaussian field, measured with noise.
class Kriging:
    """A Matérn covariance, from the logarithms of its standard deviation, its noise and its two lengths."""

    def __init__(self, logs: np.ndarray) -> None:
        self.std = np.exp(logs[0])
        self.nugget = np.hypot(np.exp(logs[1]), 0.05)  # the noise of a measurement, at least 0.05 K
        self.lengths = np.exp(logs[2:])
        self.data_covariance = self.covariance(sites[seen]) + self.nugget**2 * np.eye(seen.sum())

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """Between the points and the seen sites."""
        distance = np.sqrt(3) * cdist(points / self.lengths, sites[seen] / self.lengths)
        return self.std**2 * (1 + distance) * np.exp(-distance)


def misfit(logs: np.ndarray) -> float:
    return -stats.multivariate_normal.logpdf(seen_values, cov=Kriging(logs).data_covariance).sum()


# We fit it by maximum likelihood, and predict measurements at the sites left out.
guess = np.log([seen_values.std(), seen_values.std() / 5, *np.ptp(sites[seen], axis=0)])
fit = optimize.minimize(misfit, guess, method="Nelder-Mead", options={"maxiter": 4000})
kriging = Kriging(fit.x)
cross = kriging.covariance(sites[left_out]).T
weights = np.linalg.solve(kriging.data_covariance, cross)
kriging_mean = seen_values @ weights
kriging_variance = kriging.std**2 + kriging.nugget**2 - (cross * weights).sum(axis=0)

# The mesh has a node at each site. Latitude is stretched by kriging's ratio of lengths, which makes the field
# isotropic. An ensemble splits the ranks into members, each with a copy of the mesh and a chain.
stretch = np.array([1, kriging.lengths[0] / kriging.lengths[1]])
ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
mesh = fd.TensorRectangleMesh(longitudes, latitudes * stretch[1], quadrilateral=True, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)

# The equation, with five parameters: three in A and two in Q. Their values here are where the chains start.
# A step is a whole month, so it is taken by backward Euler (theta=1), which damps the fast modes.
damping = fd.Constant(0.15)
current = fd.Constant(0.0)
diffusivity = fd.Constant(20.0)
noise = fd.Constant(0.3)
noise_range = fd.Constant(40.0)
model = fg.SPDE(
    V,
    A=-(diffusivity * fd.inner(fd.grad(u), fd.grad(v)) + (current * u.dx(0) + damping * u) * v) * fd.dx,
    Q=fg.Matern.from_range(V, std=noise, range=noise_range),
    parameters={
        "damping": damping,
        "current": current,
        "diffusivity": diffusivity,
        "noise": noise,
        "range": noise_range,
    },
    theta=1,
)
priors = {
    "damping": stats.uniform(0, 1),  # per month
    "current": stats.norm(0, 5),  # eastwards, in degrees per month
    "diffusivity": stats.uniform(1, 299),  # in square degrees of longitude per month
    "noise": stats.uniform(0.05, 1),  # in kelvin per √month
    "range": stats.uniform(10, 140),  # in degrees of longitude
}

# The first month's field is unknown too, so x0 is a law. Kriging lends its scales, and the sensors' noise.
x0 = fg.Gaussian(0.0, fg.Matern.from_range(V, std=kriging.std, range=2 * kriging.lengths[0]))
months = 4 if options.quick else 54
L = fg.point_values(V, sites[seen] * stretch)
data = fg.Observations(np.arange(months), seen_values[:months], L, kriging.nugget**2)

# The sampler draws the path and the parameters together. The model is linear, so the paper's guide suits it.
chain = fg.smooth(
    model,
    data,
    x0,
    dt=1.0,
    iterations=6 if options.quick else 750,
    priors=priors,
    proposal="joint",  # all five parameters move at once
    guide=fg.guides.OrnsteinUhlenbeck(solver="discrete", rank=50),
    seed=options.seed,
    ensemble=ensemble,
    progress=True,
)
PETSc.Sys.Print(f"{chain.summary()}\n")

# Sensors also read a result. The smoother predicts a measurement by its field at the site, plus the noise.
at_left_out = fg.point_values(V, sites[left_out] * stretch)
smoother_mean = np.array([at_left_out(field) for field in chain.mean])
smoother_variance = np.array([at_left_out(field) for field in chain.variance]) + kriging.nugget**2

# Scores of each mean and variance. The CRPS judges the two together, and is better when smaller.
truth = values[:months, left_out]
predictions = {
    "climatology": (np.zeros_like(truth), np.full_like(truth, seen_values.var())),
    "kriging, month by month": (kriging_mean[:months], np.tile(kriging_variance, (months, 1))),
    "SPDE smoother": (smoother_mean, smoother_variance),
}
PETSc.Sys.Print(
    f"{seen.sum()} sites assimilated with noise of {kriging.nugget:.2f} K, and {left_out.sum()} left out\n"
)
PETSc.Sys.Print("|  | RMSE in K | CRPS in K | coverage of 90 % intervals |")
PETSc.Sys.Print("| --- | --- | --- | --- |")
for name, (mean, variance) in predictions.items():
    rmse = np.sqrt(np.mean((mean - truth) ** 2))
    crps = fg.scores.gaussian_crps(mean, variance, truth)
    coverage = fg.scores.coverage(mean, variance, truth)
    PETSc.Sys.Print(f"| {name} | {rmse:.3g} | {crps:.3g} | {coverage:.3g} |")

# A file for ParaView, with every month.
fg.write_vtk(chain, options.output / "sea_surface.pvd")

# The pictures: the field in two months, and the chains. Drawing gathers the field, so every rank takes part.
la_nina = min(21, months - 2)
el_nino = min(44, months - 1)
figure, axes = plt.subplots(2, 2, figsize=(12, 6), layout="constrained")
for row, i in zip(axes, [la_nina, el_nino], strict=True):
    month = np.datetime_as_string(anomalies["time"].to_numpy()[i], "M")
    deviation = fd.Function(V).interpolate(fd.sqrt(abs(chain.variance[i])))
    fg.plot.field(chain.mean[i], title=f"mean in K, {month}", ax=row[0])
    fg.plot.field(deviation, title=f"standard deviation, {month}", ax=row[1])
pictures = {
    "sea_surface.png": figure,
    "sea_surface_traces.png": fg.plot.traces(chain),
}
if first_rank:
    for name, picture in pictures.items():
        picture.savefig(options.output / name, dpi=110)
        print("wrote", options.output / name)
