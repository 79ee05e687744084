import time
from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from launch import launch
from oracles import stacked
from scipy import linalg, optimize, stats

import fem_guided as fg
from fem_guided.fem.places import DofPositions, gaspari_cohn
from fem_guided.fem.space import Space
from fem_guided.linalg.linear import Product
from fem_guided.localised.neighbourhoods import Neighbourhoods, SensorPlaces
from fem_guided.localised.patch_matching import matched
from fem_guided.runs.particles import Particles
from fem_guided.runs.row_shares import RowShare
from fem_guided.stepping.stepper import Stepper
from fem_guided.stepping.time_loop import Steps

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


@pytest.mark.ranks(2)
def test_a_planar_model_agrees_with_kalman():
    """A filter and both smoothers on a distributed mesh, against a dense Kalman filter on a serial one."""
    ensemble = problems.ensemble(2)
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


SPLITS = [on(3, 3), on(4, 2)]
CELLS = 96
LENGTH = 24.0
SENSORS = np.linspace(0.3, 23.7, 36)
SEEN = np.array([0.6 * np.sin(SENSORS), 0.6 * np.sin(SENSORS - 0.2)])
DT = 0.1
NOISE = 0.02


@dataclass
class Transported(oracles.Dense):
    """With a load `transport x`, which each step takes explicitly."""

    transport: object = None

    def step(self, dt):
        J, G, b, C = super().step(dt)
        return J + G @ self.transport, G, b, C


class Channel:
    """Transport along a split interval, in `A` or as a weak form, and its dense twin on a whole one."""

    def __init__(self, mesh_ranks):
        self.ensemble = problems.ensemble(mesh_ranks)
        self.V, self.whole = (
            fd.FunctionSpace(fd.IntervalMesh(CELLS, LENGTH, comm=comm), "CG", 1)
            for comm in (self.ensemble.comm, fd.COMM_SELF)
        )
        self.x = problems.nodes(self.whole)[:, 0]
        self.rows = abs(problems.nodes(self.V) - self.x).argmin(axis=1)
        self.data = fg.Observations([2 * DT, 4 * DT], SEEN, fg.point_values(self.V, SENSORS), NOISE)
        self.L = problems.interpolation_rows(self.whole, SENSORS)

    def model(self, is_weak):
        u, v = fd.TrialFunction(self.V), fd.TestFunction(self.V)
        A = -(0.02 * u.dx(0) * v.dx(0) + 0.5 * u * v) * fd.dx
        Q = fg.Matern(self.V, 8.0, 4.0)
        if is_weak:
            return fg.SPDE(self.V, A, lambda t, x: -3 * x.dx(0) * v * fd.dx, Q)
        return fg.SPDE(self.V, A - 3 * u.dx(0) * v * fd.dx, Q=Q)

    def twin(self, is_weak):
        M, laplacian = oracles.mass_and_laplacian(self.whole)
        K = -0.02 * laplacian - 0.5 * M
        transport = -3 * problems.transport(self.whole)[0]
        Q = oracles.matern(self.whole, 8.0, 4.0, 2)
        return Transported(M, K, Q, transport=transport) if is_weak else oracles.Dense(M, K + transport, Q)

    def kalman(self, is_weak, count):
        twin = self.twin(is_weak)
        data = self.data.times[:count], SEEN, [self.L] * 2, [NOISE * np.eye(len(SENSORS))] * 2
        return oracles.kalman(twin, np.zeros(CELLS + 1), 0 * twin.M, *data, DT)[0]

    def whole_rows(self, fields):
        block = np.zeros((len(fields), CELLS + 1))
        block[:, self.rows] = stacked(fields)
        return self.ensemble.comm.allreduce(block)


channel = cache(Channel)
EXACT_GUIDE = fg.guides.OrnsteinUhlenbeck(solver="discrete")
SPLIT_FILTERS = {
    "exact": {"guide": EXACT_GUIDE, "tempering": None},
    "weak form": {"guide": fg.guides.Linearised(refits=1), "tempering": None},
    "one patch": {"guide": EXACT_GUIDE, "localisation": 1e4},
    "patches": {"guide": EXACT_GUIDE, "localisation": 1.5},
}


@pytest.mark.parametrize("name", SPLIT_FILTERS)
@pytest.mark.parametrize("mesh_ranks", SPLITS)
def test_filters_on_a_split_mesh_agree_with_kalman_and_resume(mesh_ranks, name, tmp_path, monkeypatch):
    """The guides are exact for these linear models. So at the first observation the weights are the evidence,
    and the particles are independent draws from the posterior."""
    monkeypatch.delattr(Steps, "_general")  # only the compiled loop is left
    case = channel(mesh_ranks)
    is_weak = name == "weak form"
    model = case.model(is_weak)
    folder = fd.COMM_WORLD.bcast(tmp_path) / "run"
    size = 32 if name == "patches" else 16

    def filtered(count, **options):
        options |= SPLIT_FILTERS[name] | {"particles": size, "seed": 1, "ensemble": case.ensemble}
        return fg.particle_filter(model, case.data[:count], 0.0, dt=DT, **options)

    first = filtered(1, checkpoint=folder)
    if name != "patches":
        answer = case.kalman(is_weak, 1)
        assert first.log_evidence == pytest.approx(answer.log_evidence, abs=0.01)
        assert first.diagnostics[0].ess > size - 0.01
        prior = case.twin(is_weak).transition(0, 2 * DT, DT)[2]
        precision = np.linalg.inv(prior) + case.L.T @ case.L / NOISE
        draws = np.vstack(case.ensemble.ensemble_comm.allgather(case.whole_rows(first.particles)))
        normals = (draws - answer.mean[0]) @ linalg.cholesky(precision, lower=True)
        for sample in (normals, normals.sum(axis=0) / np.sqrt(size)):
            assert 1e-4 < stats.chi2.cdf(np.square(sample).sum(), sample.size) < 1 - 1e-4

    resumed = filtered(2, checkpoint=folder)
    unbroken = filtered(2)
    np.testing.assert_allclose(*(stacked(run.mean + run.particles) for run in (resumed, unbroken)), atol=1e-9)
    assert resumed.log_evidence == pytest.approx(unbroken.log_evidence, abs=1e-9)
    if name == "patches":  # at least as good as a quarter as many independent draws
        answer = case.kalman(is_weak, 2)
        assert np.mean((case.whole_rows(resumed.mean) - answer.mean) ** 2 / answer.variance) < 4 / size
        assert np.mean(case.whole_rows(resumed.variance) / answer.variance) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("mesh_ranks", SPLITS)
def test_patches_across_ranks_are_matched_as_on_whole_fields(mesh_ranks, monkeypatch):
    monkeypatch.setattr("fem_guided.localised.patch_matching._NUMBERS_AT_ONCE", 256)  # for several batches
    case = channel(mesh_ranks)
    near = Neighbourhoods(SensorPlaces(DofPositions(Space(case.V)), SENSORS[:9, None], np.zeros(9)), 3.0)
    on_one_rank = Neighbourhoods(
        SensorPlaces(DofPositions(Space(case.whole)), SENSORS[:9, None], np.zeros(9)), 3.0
    )
    np.testing.assert_allclose(near.patches.centres, on_one_rank.patches.centres)
    generator = np.random.default_rng(0)
    states = generator.normal(size=(CELLS + 1, 11))
    ancestors = generator.integers(11, size=(len(near.patches), 11))
    particles = Particles(case.ensemble.ensemble_comm, case.ensemble.comm, 11)
    share = RowShare(particles, len(case.rows))
    (shared,) = share.of(states[None, case.rows][..., particles.labels])
    found = matched(ancestors, shared, near, share, fd.COMM_WORLD)
    for centre, drawn, placed in zip(near.patches.centres, ancestors, found, strict=True):
        taper = gaspari_cohn(abs(case.x - centre) / 1.5)
        distances = np.einsum("i,ipq->pq", taper, (states[:, :, None] - states[:, None]) ** 2)
        assert sorted(placed) == sorted(drawn) and (placed[drawn] == drawn).all()
        empty = np.setdiff1d(np.arange(11), drawn)
        costs = distances[np.ix_(empty, placed[empty])]
        assert costs.trace() == pytest.approx(costs[optimize.linear_sum_assignment(costs)].sum())


@pytest.mark.ranks(3)
@pytest.mark.parametrize("width, factors", [(0.03, 2), (0.4, 4)], ids=["sparse", "coarse grid"])
def test_a_kernel_reaches_across_ranks_and_the_seam(width, factors):
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(1500, 10.0), "CG", 1)
    F = fg.Nonlocal(V, lambda r: fd.exp(-(((r - 0.05) / width) ** 2)))
    stepper = Stepper(fg.SPDE(V, F=F, Q=fg.WhiteNoise(V), compiled=False))
    output = stepper.terms[0].output
    assert isinstance(output, Product) and len(output.factors) == factors
    x = problems.nodes(V)
    grid = np.arange(1500) / 150
    kernel = np.exp(-((((x - grid + 5) % 10 - 5 - 0.05) / width) ** 2))
    expected = kernel @ np.cos(0.6 * np.pi * grid) / 150
    np.testing.assert_allclose(stepper.drift(0, np.cos(0.6 * np.pi * x))[:, 0], expected, atol=1e-5 * width)


@pytest.mark.parametrize("mesh_ranks", [1, 2])
def test_an_exception_on_one_rank_ends_the_job_with_its_traceback(mesh_ranks, monkeypatch):
    monkeypatch.setenv("OMPI_MCA_odls_base_sigkill_timeout", "0")
    done = launch("tests/parallel/faults.py", mesh_ranks, ranks=2, check=False)
    assert done.returncode and "in broken_likelihood" in done.stderr and "no such sensor" in done.stderr


@pytest.mark.alone
@pytest.mark.parametrize("method, mesh_ranks", [("filter", 2), ("sampler", 1)])
def test_memory_stays_flat_on_two_ranks(method, mesh_ranks):
    launch("tests/parallel/memory.py", method, mesh_ranks, ranks=2)
