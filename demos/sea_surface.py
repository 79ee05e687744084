"""Real data: monthly anomalies of the equatorial Pacific's surface temperature, April 2006 to September 2010.

./run mpiexec -n 2 python demos/sea_surface.py

24 sites are assimilated into a damped advection–diffusion model, whose parameters are estimated. The other
sites score it, beside climatology and kriging. The data are the Met Office's OSTIA analysis, from the package
iris-sample-data. They contain public sector information licensed under the Open Government Licence.
"""

from pathlib import Path

import common
import firedrake as fd
import iris_sample_data
import numpy as np
import xarray
from kriging import Kriging
from scipy import stats

import fem_guided as fg

options = common.arguments(common.parser(__doc__))
months, iterations = (4, 6) if options.quick else (54, 750)

with xarray.open_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc") as file:
    temperature = file["surface_temperature"].sel(longitude=slice(159.9, 265.1))[:, 1::2, ::6].load()
by_month = temperature.groupby("time.month")
anomalies = (by_month - by_month.mean()).transpose("time", "longitude", "latitude")
longitudes, latitudes = (anomalies[axis].to_numpy().astype(float) for axis in ("longitude", "latitude"))
sites = np.stack(np.meshgrid(longitudes, latitudes, indexing="ij"), axis=-1).reshape(-1, 2)
values = anomalies.to_numpy().reshape(len(anomalies), -1).astype(float)
seen = np.isin(sites[:, 0], longitudes[::3]) & np.isin(sites[:, 1], latitudes[1::3])
left_out = ~seen & np.isfinite(values).all(axis=0)

# Kriging also gives the model its sensors' noise, and the stretch of latitude that makes the field isotropic.
kriging = Kriging(sites[seen], values[:, seen], least_nugget=0.05)
stretch = np.array([1, kriging.lengths[0] / kriging.lengths[1]])

ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
mesh = fd.TensorRectangleMesh(longitudes, latitudes * stretch[1], quadrilateral=True, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)  # with a node at each site
u, v = fd.TrialFunction(V), fd.TestFunction(V)
p = {name: fd.Constant(value) for name, value in
     {"damping": 0.15, "current": 0.0, "diffusivity": 20.0, "noise": 0.3, "range": 40.0}.items()}  # fmt: skip
priors = {
    "damping": stats.uniform(0, 1),  # per month
    "current": stats.norm(0, 5),  # eastwards, in degrees per month
    "diffusivity": stats.uniform(1, 299),  # in square degrees of longitude per month
    "noise": stats.uniform(0.05, 1),  # in kelvin per √month
    "range": stats.uniform(10, 140),  # in degrees of longitude
}
A = (
    -(p["diffusivity"] * fd.inner(fd.grad(u), fd.grad(v)) + (p["current"] * u.dx(0) + p["damping"] * u) * v)
    * fd.dx
)
model = fg.SPDE(V, A, Q=fg.Matern.from_range(V, p["noise"], p["range"]), parameters=p, theta=1)
x0 = fg.Gaussian(0.0, fg.Matern.from_range(V, kriging.std, 2 * kriging.lengths[0]))
L, scored = (fg.point_values(V, sites[which] * stretch) for which in (seen, left_out))
data = fg.Observations(np.arange(months), values[:months, seen], L, kriging.nugget**2)

chain = fg.smooth(
    model, data, x0, dt=1.0, iterations=iterations, seed=options.seed, ensemble=ensemble, priors=priors,
    guide=fg.guides.OrnsteinUhlenbeck(solver="discrete", rank=50), proposal="joint", progress=True,
)  # fmt: skip
common.say(f"{chain.summary()}\n")

truth = values[:months, left_out]
mean, variance = (np.array([scored(field) for field in fields]) for fields in (chain.mean, chain.variance))
predictions = {
    "climatology": (0 * truth, np.full_like(truth, values[:, seen].var())),
    "kriging, month by month": tuple(part[:months] for part in kriging.predict(sites[left_out])),
    "SPDE smoother": (mean, variance + kriging.nugget**2),
}
common.say(
    f"{seen.sum()} sites assimilated with noise of {kriging.nugget:.2f} K, and {left_out.sum()} left out\n"
)
common.table(
    ["", "RMSE in K", "CRPS in K", "coverage of 90 % intervals"],
    [
        [
            name,
            np.sqrt(np.mean((m - truth) ** 2)),
            fg.scores.gaussian_crps(m, s, truth),
            fg.scores.coverage(m, s, truth),
        ]
        for name, (m, s) in predictions.items()
    ],
)

panels: dict[str, fd.Function] = {}
for i in (min(21, months - 2), min(44, months - 1)):  # La Niña and El Niño
    month = np.datetime_as_string(anomalies["time"].to_numpy()[i], "M")
    panels |= {
        f"mean in K, {month}": chain.mean[i],
        f"standard deviation, {month}": common.deviation(chain.variance[i]),
    }
common.gallery(panels, options.output / "sea_surface.png", columns=2, size=(6, 3))
common.save(fg.plot.traces(chain), options.output / "sea_surface_traces.png")
fg.write_vtk(chain, options.output / "sea_surface.pvd")
