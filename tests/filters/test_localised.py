"""The localised filter: its limit, its sparse guide, and what it gains on a long domain."""

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from oracles import stacked

import fem_guided as fg
from fem_guided.fem.places import DofPositions
from fem_guided.guides import Brownian, Factors, Linearised, OrnsteinUhlenbeck, Unguided
from fem_guided.localised import sparse_guide as local
from fem_guided.localised.choices import shape_of
from fem_guided.localised.neighbourhoods import Neighbourhoods, SensorPlaces
from fem_guided.localised.patch_matching import matched
from fem_guided.localised.patches import Patches
from fem_guided.localised.sparse_proposal import LocalProposal
from fem_guided.runs.particles import Particles
from fem_guided.runs.problem import Problem
from fem_guided.runs.row_shares import RowShare

FAR = 1e4


class Stale(fg.guides.Guide):
    def pull_back(self, stepper, end, times):
        return [Factors(end.Z * 0.5**k, end.z * 0.5**k) for k in range(len(times))]


def replicates(p, particles=1000, **options):
    return [
        fg.particle_filter(*p.arguments, dt=p.dt, seed=s, particles=particles, **options) for s in range(10)
    ]


def assert_exact(results, answer, oracle_ess=np.inf, worth=250):
    oracles.assert_replicates_agree(results, answer, oracle_ess)
    oracles.assert_worth(worth, results, answer, oracle_ess)


@pytest.mark.parametrize(
    "gaussian, guide, worth", [(False, None, 250), (True, None, 250), (True, Brownian(), 100)]
)
def test_with_a_wide_radius_it_is_the_kalman_filter(gaussian, guide, worth):
    """The Brownian guide ignores the transport, so fewer of its particles are effective."""
    p = problems.advection(gaussian, forcing=1.0)
    assert_exact(replicates(p, localisation=FAR, guide=guide), p.kalman()[0], worth=worth)


@pytest.mark.parametrize(
    "noise, guide",
    [("gaussian", Linearised()), ("gaussian", Unguided()), ("gaussian", Stale()), ("poisson", None)],
)
def test_with_a_wide_radius_it_agrees_with_brute_force(noise, guide):
    p, answer, _, ess = problems.bistable(noise)
    assert_exact(replicates(p, 2000, localisation=FAR, guide=guide), answer, ess)


def test_the_bias_falls_as_the_radius_grows():
    p = problems.advection(True)
    answer = p.kalman()[0]
    errors = []
    for radius in (0.3, 1.5, 30.0):
        result = fg.particle_filter(*p.arguments, dt=p.dt, particles=4000, seed=1, localisation=radius)
        errors.append(np.sqrt(np.sum((stacked(result.mean) - answer.mean) ** 2) / answer.variance.sum()))
    assert errors[0] > errors[1] > errors[2] and errors[2] < 4 / np.sqrt(1000)
    oracles.assert_worth(1000, [result], answer)


def test_auto_splits_a_linear_models_likelihood_without_bias():
    """Three sensors lie well within the radius, so the two parts together are exact."""
    p = problems.advection(True)
    results = replicates(p, localisation="auto")
    assert results[0].diagnostics[0].kalman_share > 0.5 and "approximation" in results[0].summary()
    assert_exact(results, p.kalman()[0])


def assert_follows(result, exact, draws, independent_values):
    """On average over the nodes, the means are as good as those of so many independent draws. The average
    variance is within four errors of the truth, if the fields hold so many independent values."""
    variance = stacked(exact.variance)
    oracles.assert_below(np.mean((stacked(result.mean) - stacked(exact.mean)) ** 2 / variance), 1 / draws)
    error = np.sqrt(2 / (draws * independent_values))
    oracles.assert_below(abs(np.mean(stacked(result.variance) / variance) - 1), 4 * error)


def long_ring(length, F=None, Q=None, **options):
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(8 * length, float(length)), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    A = -(0.02 * u.dx(0) * v.dx(0) + 0.3 * u.dx(0) * v + 0.1 * u * v) * fd.dx
    model = fg.SPDE(V, A, F, Q(V) if Q else fg.Matern.from_range(V, 0.5, 0.6, 1.5), **options)
    L = fg.point_values(V, np.arange(2 * length) / 2)
    return model, *fg.simulate(model, 0.0, np.arange(1, 7) / 2, L, 0.02, dt=0.1, seed=1)


def guided_paths(model, data, x0, exact=True):
    problem = Problem("test", model, data, x0, dt=0.1, t0=0.0, seed=1, ensemble=None)
    guide = local.LocalGuide(problem.stepper, DofPositions(problem.space))
    states = problem.base_states(problem.stream, np.arange(11)).T
    interval = problem.intervals[0]
    proposal = LocalProposal(guide, problem.start, interval, OrnsteinUhlenbeck(), states[:, 0], exact)
    paths = proposal.draw(states, problem.stream, np.arange(11))
    log_weights = (
        paths.shared + paths.by_dof.sum(0) + interval.datum.log_density_by_sensor(paths.predicted).sum(0)
    )
    return paths, log_weights, guide


def test_coloured_sensors_keep_a_linear_models_weights_at_its_evidence():
    """Far from zero, where a field that is cut off would otherwise lose much."""
    model, _, data = long_ring(40)
    data = fg.Observations(data.times[:1], data.values[:1] + 300 * np.exp(-0.05), data.L, 0.02)
    _, log_weights, guide = guided_paths(model, data, 300.0)
    assert max(colouring.count for colouring in guide._colourings.values()) < len(data.L) / 3
    evidence = fg.kalman_filter(model, data, 300.0, dt=0.1).log_evidence
    np.testing.assert_allclose(log_weights, evidence, atol=0.02)
    np.testing.assert_allclose(guided_paths(model, data, 300.0, exact=False)[1], evidence, atol=0.5)


def test_colours_allow_for_an_x0_that_is_correlated_further_than_the_noise():
    model, _, data = long_ring(40)
    x0 = fg.Gaussian(0.0, fg.Matern.from_range(model.V, 1.0, 8.0, 1.5))
    evidence = fg.kalman_filter(model, data[:1], x0, dt=0.1).log_evidence
    np.testing.assert_allclose(guided_paths(model, data, x0)[1], evidence, atol=0.1)


def test_particles_that_have_begun_to_blow_up_take_no_patch():
    model, _, data = long_ring(10, lambda t, x: -(x**3))

    def x0(generator):
        state = fd.Function(model.V)
        if generator.random() < 0.3:
            state.dat.data[20:26] = generator.uniform(5, 7)
        return state

    with pytest.warns(fg.InferenceWarning, match="blew up"):
        result = fg.particle_filter(model, data[:2], x0, dt=0.1, seed=1, localisation=1.5)
    assert abs(stacked(result.mean)).max() < 2 and result.diagnostics[0].ess > 30


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_shape_leaves_out_sensors_that_see_a_fixed_value():
    two_points = np.resize([-1.0, 1.0], 24)
    assert shape_of(np.array([np.full(24, 0.1), two_points]), np.nan) == 1
    assert shape_of(np.zeros((2, 0)), np.nan) == 3


@pytest.mark.parametrize("Q", [None, lambda V: fg.Modes(V, [0.3, fd.sin(fd.SpatialCoordinate(V.mesh())[0])])])
def test_the_compiled_loop_gives_the_general_ones_terms(Q):
    found = []
    for compiled in (True, False):
        model, _, data = long_ring(3, lambda t, x: x - x**3, Q, compiled=compiled)
        found.append(guided_paths(model, data, 0.1)[0])
    np.testing.assert_allclose(found[0].by_dof, found[1].by_dof, atol=1e-4)
    np.testing.assert_allclose(found[0].states, found[1].states, atol=1e-5)


@pytest.mark.parametrize(
    "method, options",
    [
        (fg.particle_filter, {"localisation": 1.5}),
        (fg.particle_filter, {"localisation": "auto"}),
        (fg.ensemble_kalman_filter, {"localisation": "auto", "analysis": "transform"}),
    ],
)
def test_a_hundred_particles_follow_the_kalman_filter_on_a_long_domain(method, options):
    """Their error is at most that of 25 independent draws, with 80 sensors and a third of the values lost."""
    model, _, data = long_ring(40)
    lost = np.random.default_rng(0).random(data.values.shape) < 0.3
    data = fg.Observations(data.times, np.where(lost, np.nan, data.values), data.L, 0.02)
    exact = fg.kalman_filter(model, data, 0.0, dt=0.1)
    result = method(model, data, 0.0, dt=0.1, seed=1, **options)
    assert_follows(result, exact, draws=25, independent_values=400)
    assert result.log_evidence == pytest.approx(exact.log_evidence, abs=0.05 * (~lost).sum())


def test_the_global_transform_is_the_kalman_filter():
    p = problems.advection(True, forcing=1.0)
    options = {"dt": p.dt, "members": 1000, "analysis": "transform"}
    runs = [fg.ensemble_kalman_filter(*p.arguments, seed=seed, **options) for seed in range(10)]
    assert_exact(runs, p.kalman()[0])


def sphere():
    V = fd.FunctionSpace(fd.UnitIcosahedralSphereMesh(2), "CG", 1)
    return V, fg.point_values(V, V.mesh().coordinates.dat.data_ro[::8])


def mixed():
    mesh = fd.UnitSquareMesh(5, 5)
    V = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 2)
    return V, fg.point_values(V, np.random.default_rng(0).random((12, 2)), component=1)


def moments():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 3, variant="integral")
    return V, fg.point_values(V, np.linspace(0.05, 0.95, 6))


@pytest.mark.parametrize("case", [sphere, mixed, moments])
def test_other_meshes_and_spaces_with_moving_sensors(case):
    V, L = case()
    model = fg.SPDE(V, Q=fg.Matern(V, 6.0, 6.0, 2))
    _, data = fg.simulate(model, 0.0, [0.5, 1.0], [L[::2], L[1::2]], 0.002, dt=0.25, seed=1)
    exact = fg.kalman_filter(model, data, 0.0, dt=0.25, extra_times=[0.75])
    result = fg.particle_filter(
        model, data, 0.0, dt=0.25, particles=400, localisation=0.8, seed=1, extra_times=[0.75]
    )
    for ours, theirs in [(result, exact), (result.extra, exact.extra)]:
        assert fg.scores.relative_error(ours.variance[-1], theirs.variance[-1]) < 0.2
        assert_follows(ours, theirs, draws=80, independent_values=20)
        error = fd.norm(ours.mean[-1] - theirs.mean[-1]) ** 2
        assert error < fd.assemble(fd.inner(theirs.variance[-1], theirs.variance[-1]) ** 0.5 * fd.dx) / 20


def test_the_partition_of_unity_covers_the_mesh_and_crosses_the_seam():
    model, _, data = long_ring(3)
    places = DofPositions(Problem("test", model, data, 0.0, dt=0.1, t0=0.0, seed=1, ensemble=None).space)
    unity = Patches(places, places.of(data.L[:2].rows), 0.2, 0.4).unity.toarray()
    np.testing.assert_allclose(unity.sum(axis=0), 1)
    x = problems.nodes(model.V)[:, 0]
    assert unity[0, np.isclose(x, 2.875)] > 0.5 and abs(np.diff(unity[:, np.argsort(x)])).max() < 0.5


@pytest.mark.parametrize("method", [fg.particle_filter, fg.ensemble_kalman_filter])
def test_gauges_along_a_straight_coast(method):
    """Many points with a coordinate of zero can send SciPy's search tree into endless recursion."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(16, 16), "CG", 1)
    points = [(0, y) for y in np.linspace(0.3, 0.7, 12)] + [(x, 0.5) for x in np.linspace(0.1, 0.9, 8)]
    data = fg.Observations([1.0], np.full((1, 20), 0.5), fg.point_values(V, points), 0.04)
    model = fg.SPDE(V, Q=fg.Matern.from_range(V, 0.5, 0.2))
    result, exact = (
        method(model, data, 0.0, dt=1.0, seed=1, localisation="auto"),
        fg.kalman_filter(model, data, 0.0, dt=1.0),
    )
    assert_follows(result, exact, draws=25, independent_values=50)


def test_matching_keeps_survivors_in_their_slots_and_puts_like_with_like():
    model, _, data = long_ring(3)
    places = DofPositions(Problem("test", model, data, 0.0, dt=0.1, t0=0.0, seed=1, ensemble=None).space)
    near = Neighbourhoods(SensorPlaces(places, places.of(data.L.rows), np.zeros(6)), 1.0)
    states = np.tile([5.0, -5.0, -4.0, 4.0], (model.V.dim(), 1))
    ancestors = np.tile([0, 0, 1, 1], (len(near.patches), 1))
    share = RowShare(Particles(fd.COMM_SELF, fd.COMM_SELF, 4), len(states))
    assert (matched(ancestors, states, near, share, fd.COMM_SELF) == [0, 1, 1, 0]).all()
    at_sensor = np.sort(near.patches_to_sensors.toarray()[0])[::-1]
    assert at_sensor[0] == 1 and 0.2 < at_sensor[1] < 0.3 and at_sensor[3] < 0.01  # at 0, 0.5 and 1 away


def test_a_likelihood_that_comes_as_one_sum_is_taken_apart():
    model, _, data = long_ring(3)

    def terms(values, predicted):
        return -abs(values - predicted) / 0.2

    runs = []
    for likelihood in (terms, lambda *arguments: terms(*arguments).sum(axis=1)):
        own = fg.Observations(data.times[:2], data.values[:2], data.L, 0.1, likelihood=likelihood)
        runs.append(fg.particle_filter(model, own, 0.0, dt=0.1, seed=1, localisation=1.0))
    np.testing.assert_allclose(stacked(runs[0].mean), stacked(runs[1].mean), atol=1e-6)


@pytest.mark.parametrize("localisation", ["auto", 0.7])
def test_it_resumes_from_a_checkpoint_and_is_saved(tmp_path, localisation):
    for count in (1, 3, 8):
        result = problems.stored_filter(
            count, checkpoint=tmp_path / "run", localisation=localisation, particles=30
        )
    whole = problems.stored_filter(8, localisation=localisation, particles=30)
    np.testing.assert_allclose(problems.digest(result), problems.digest(whole), rtol=1e-7)
    fg.save(result, tmp_path / "result")
    assert fg.load(tmp_path / "result").summary() == whole.summary()
    with pytest.raises(ValueError, match="its localisation is"):
        problems.stored_filter(8, checkpoint=tmp_path / "run", particles=30)


def test_collapsed_patches_and_bad_settings_are_named():
    model, _, data = long_ring(3)
    sharp = fg.Observations(data.times, data.values, data.L, 1e-4)
    with pytest.warns(fg.InferenceWarning, match="typical patch"):
        fg.particle_filter(model, sharp, 0.0, dt=0.1, seed=1, localisation=2.0, guide=Unguided())
    far = fg.Observations(np.arange(1, 13) / 2, np.outer((-1) ** np.arange(12), np.full(6, 2)), data.L, 0.02)
    with pytest.warns(fg.InferenceWarning, match="outside their predicted"):
        result = fg.particle_filter(model, far, 0.0, dt=0.1, seed=1, localisation="auto", particles=400)
    assert "outside their predicted" in result.diagnosis
    for options, message in [
        ({"localisation": "near"}, "must be a radius"),
        ({"localisation": 0}, "must be positive"),
        ({"localisation": 1, "lag": 2}, "no tempering and no lag"),
        ({"localisation": 1, "tempering": fg.Tempering()}, "no tempering and no lag"),
    ]:
        with pytest.raises(ValueError, match=message):
            fg.particle_filter(model, data, 0.0, dt=0.1, **options)
