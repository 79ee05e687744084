"""A 2D linear filter and both smoothers on a distributed mesh, against a dense Kalman filter on a serial
one."""

import sys
import warnings

import firedrake as fd
import numpy as np
import oracles
import problems

import fem_guided as fg

warnings.simplefilter("ignore", fg.InferenceWarning)
ensemble = fd.Ensemble(fd.COMM_WORLD, int(sys.argv[1]))
V, whole = (
    fd.FunctionSpace(fd.UnitSquareMesh(3, 3, comm=comm), "CG", 1) for comm in (ensemble.comm, fd.COMM_SELF)
)
(model, data), (serial, seen) = problems.planar(V), problems.planar(whole)
fixed, data, seen = tuple(serial.bcs[0].nodes), data[:2], seen[:2]
twin = oracles.Dense(
    oracles.mass_and_laplacian(whole)[0],
    oracles.dense(serial.A),
    oracles.matern(whole, 3.0, 2.0, 2),
    0.5,
    fixed,
    0.4,
)
mean0 = np.where(np.isin(np.arange(whole.dim()), fixed), 0.4, 0.2)
p = problems.Problem(serial, seen, 0.2, 0.1, twin, seen.L.rows.toarray(), problems.SIGMA, mean0, 0 * twin.M)
rows = np.linalg.norm(problems.nodes(V)[:, None] - problems.nodes(whole), axis=2).argmin(axis=1)
filtered, smoothed = (
    oracles.Answer(a.mean[:, rows], a.variance[:, rows], a.log_evidence) for a in p.kalman()
)

shared, exact = {"dt": p.dt, "ensemble": ensemble}, fg.guides.OrnsteinUhlenbeck(solver="discrete")
runs = [fg.particle_filter(model, data, 0.2, particles=300, seed=s, **shared) for s in range(8)]
oracles.assert_replicates_agree(runs, filtered)
runs = [fg.particle_smoother(model, data, 0.2, particles=300, moves=1, seed=s, **shared) for s in range(8)]
oracles.assert_replicates_agree(runs, smoothed)
runs = [
    fg.smooth(model, data, 0.2, iterations=25, burn_in=0, beta=1, chains=2, guide=exact, seed=s, **shared)
    for s in range(8)
]
oracles.assert_replicates_agree(runs, smoothed, evidence=False)
np.testing.assert_allclose(
    oracles.stacked(fg.kalman_smoother(model, data, 0.2, dt=p.dt).mean), smoothed.mean, atol=1e-7
)
