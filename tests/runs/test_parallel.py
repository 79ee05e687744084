import time

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from launch import launch
from oracles import stacked
from scipy import stats

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")


def on(ranks, *values):
    return pytest.param(*values, marks=pytest.mark.ranks(ranks), id=f"{ranks} ranks, {values[0]} to a mesh")


def results_of_every_method(ensemble, amari, waves, V):
    """This rank's part of their numbers, which every member must have alike."""
    model = problems.advection_model(V, forcing=1.0)
    data = fg.Observations(
        problems.TIMES, problems.VALUES, fg.point_values(V, problems.POINTS), problems.SIGMA
    )
    common = {"particles": 23, "seed": 5, "ensemble": ensemble, "dt": 0.1}
    paper = {"guide": fg.guides.OrnsteinUhlenbeck(), **common}
    runs = [
        fg.particle_filter(
            amari, waves[:2], 0.0, tempering=fg.Tempering(moves=2), extra_times=[0.5], **paper
        ),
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
    summed = fg.Observations(
        data.times, data.values, data.L, 0.1, likelihood=lambda y, seen: -5 * np.nansum(abs(y - seen), axis=1)
    )
    local = [
        fg.particle_filter(model, summed[:2], 0.2, localisation=0.9, **common),
        fg.particle_filter(amari, waves[:3], 0.0, localisation="auto", extra_times=[0.5], **common),
        fg.particle_filter(model, data, fg.Gaussian(0.2, fg.Matern(V, 1, 2)), localisation=0.9, **common),
        fg.ensemble_kalman_filter(
            amari,
            waves[:2],
            0.0,
            dt=0.1,
            members=23,
            seed=5,
            localisation="auto",
            analysis="transform",
            ensemble=ensemble,
        ),
    ]
    found = [[r.log_evidence, *stacked(r.mean + r.variance + r.extra.mean).ravel()] for r in runs + local]
    found += [[d.ancestors for d in r.diagnostics] for r in runs[:-1]]
    found += [stacked(r.mean_error).ravel().tolist() for r in runs[:-1]]
    found += [[d.effective_particles, d.log_evidence_error] for r in runs[:-1] for d in r.diagnostics]
    online = fg.ParticleFilter(model, 0.0, **paper | {"particles": 101})
    found += [[online.run(data[:2]).diagnostics[1].predictive_coverage]]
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
    for run in runs + local:
        assert sorted(np.concatenate(ensemble.ensemble_comm.allgather(run.labels))) == list(range(23))
        assert abs(ensemble.ensemble_comm.allreduce(run.weights.sum()) - 1) < 1e-12
    return np.concatenate(found)


def sleep_until_all_arrive():
    """An ordinary barrier would take the cores from the ranks that still work."""
    arrived = fd.COMM_WORLD.Ibarrier()
    while not arrived.Test():
        time.sleep(0.01)


@pytest.mark.parametrize("mesh_ranks", [on(2, 1), on(3, 1), on(4, 2)])
def test_the_result_does_not_depend_on_the_number_of_members(mesh_ranks):
    ensemble = problems.ensemble(mesh_ranks)
    amari, waves = problems.amari(cells=64, comm=ensemble.comm)
    V = fd.FunctionSpace(problems.graded_interval(9, ensemble.comm), "CG", 1)
    found = results_of_every_method(ensemble, amari, waves, V)
    if ensemble.ensemble_rank == 0:
        one_member = problems.ensemble(mesh_ranks, ensemble.comm)
        expected = results_of_every_method(one_member, amari, waves, V)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7, equal_nan=False)
    sleep_until_all_arrive()


@pytest.mark.parametrize("mesh_ranks", [on(2, 2), on(4, 2)])
def test_a_planar_model_agrees_with_kalman(mesh_ranks):
    """A filter and both smoothers on a distributed mesh, against a dense Kalman filter on a serial one."""
    ensemble = problems.ensemble(mesh_ranks)
    V, whole = (
        fd.FunctionSpace(fd.UnitSquareMesh(3, 3, comm=comm), "CG", 1)
        for comm in (ensemble.comm, fd.COMM_SELF)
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
    p = problems.Problem(
        serial, seen, 0.2, 0.1, twin, seen.L.rows.toarray(), problems.SIGMA, mean0, 0 * twin.M
    )
    rows = np.linalg.norm(problems.nodes(V)[:, None] - problems.nodes(whole), axis=2).argmin(axis=1)
    filtered, smoothed = (
        oracles.Answer(a.mean[:, rows], a.variance[:, rows], a.log_evidence) for a in p.kalman()
    )

    shared, exact = {"dt": p.dt, "ensemble": ensemble}, fg.guides.OrnsteinUhlenbeck(solver="discrete")
    runs = [fg.particle_filter(model, data, 0.2, particles=300, seed=s, **shared) for s in range(8)]
    oracles.assert_replicates_agree(runs, filtered)
    runs = [
        fg.particle_smoother(model, data, 0.2, particles=300, moves=1, seed=s, **shared) for s in range(8)
    ]
    oracles.assert_replicates_agree(runs, smoothed)
    runs = [
        fg.smooth(model, data, 0.2, iterations=25, burn_in=0, beta=1, chains=2, guide=exact, seed=s, **shared)
        for s in range(8)
    ]
    oracles.assert_replicates_agree(runs, smoothed, evidence=False)
    np.testing.assert_allclose(
        oracles.stacked(fg.kalman_smoother(model, data, 0.2, dt=p.dt).mean), smoothed.mean, atol=1e-7
    )


@pytest.mark.parametrize("mesh_ranks", [1, 2])
def test_an_exception_on_one_rank_ends_the_job_with_its_traceback(mesh_ranks):
    done = launch("tests/parallel/faults.py", mesh_ranks, ranks=2, check=False)
    assert done.returncode and "in broken_likelihood" in done.stderr and "no such sensor" in done.stderr


@pytest.mark.alone
@pytest.mark.parametrize("method, mesh_ranks", [("filter", 2), ("sampler", 1)])
def test_memory_stays_flat_on_two_ranks(method, mesh_ranks):
    launch("tests/parallel/memory.py", method, mesh_ranks, ranks=2)
