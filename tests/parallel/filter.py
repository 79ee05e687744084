"""Runs filters on an ensemble with the given number of ranks to a mesh, and saves what they found."""

import sys

import firedrake as fd
import numpy as np
import problems
from oracles import stacked
from scipy import stats

import fem_guided as fg

ensemble = fd.Ensemble(fd.COMM_WORLD, int(sys.argv[1]))
amari, waves = problems.amari(cells=64, comm=ensemble.comm)
V = fd.FunctionSpace(problems.graded_interval(9, ensemble.comm), "CG", 1)
model = problems.advection_model(V, forcing=1.0)
data = fg.Observations(problems.TIMES, problems.VALUES, fg.point_values(V, problems.POINTS), problems.SIGMA)
common = {"particles": 23, "seed": 5, "ensemble": ensemble, "dt": 0.1}
paper = {"guide": fg.guides.OrnsteinUhlenbeck(), **common}
runs = [
    fg.particle_filter(amari, waves[:2], 0.0, tempering=fg.Tempering(moves=2), extra_times=[0.5], **paper),
    fg.particle_filter(
        model, data, lambda g: g.normal(), tempering=None, ess_threshold=1, extra_times=[0.2], **paper
    ),
    fg.particle_filter(
        model, data, fg.Gaussian(0.2, fg.Matern(V, 1, 2)), tempering=fg.Tempering(2, None), lag=2, **paper
    ),
    fg.particle_filter(amari, waves[:3], 0.0, **common),
    fg.ensemble_kalman_filter(
        amari, waves[:2], 0.0, dt=0.1, members=23, seed=5, localisation=9.0, ensemble=ensemble
    ),
]
found = [[r.log_evidence, *stacked(r.mean + r.variance + r.extra.mean).ravel()] for r in runs]
found += [[d.ancestors for d in r.diagnostics] for r in runs[:-1]]
chain = fg.smooth(
    model,
    data[:2],
    0.2,
    dt=0.2,
    iterations=7,
    chains=3,
    priors={"nu": stats.uniform(0, 1)},
    seed=5,
    ensemble=ensemble,
)
found += [[*chain.history["nu"].ravel(), *stacked(chain.mean + chain.variance).ravel()]]
found += [[fg.log_evidence(amari, waves[:2], 0.0, **common)]]
assert all(other == found for other in ensemble.ensemble_comm.allgather(found))
for run in runs:
    assert sorted(np.concatenate(ensemble.ensemble_comm.allgather(run.labels))) == list(range(23))
    assert abs(ensemble.ensemble_comm.allreduce(run.weights.sum()) - 1) < 1e-12
parts = ensemble.comm.gather(np.concatenate(found))
if fd.COMM_WORLD.rank == 0:
    np.save(sys.argv[2], np.concatenate(parts))
