"""Matérn noise on spaces that are not continuous, and sums of covariances."""

from functools import cache

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from numpy.testing import assert_allclose
from oracles import dense, stacked
from paths import whole_paths
from scipy import linalg, special

import fem_guided as fg
from fem_guided.fem.space import Space
from fem_guided.linalg.linear import from_petsc
from fem_guided.stepping.stepper import Stepper
from fem_guided.studies.transfer import Transfer

pytestmark = [
    pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning"),
    pytest.mark.filterwarnings("ignore::fem_guided.ResolutionWarning"),
    pytest.mark.filterwarnings("error::fem_guided.PerformanceWarning"),
]
DT, TIMES, VALUES, NOISE = 0.1, [0.2, 0.4], np.array([[0.6, -0.3], [0.2, 0.5]]), 0.05


def as_array(matrix):
    return from_petsc(matrix) @ np.eye(matrix.getSize()[1])


def rows_of(L):
    return as_array(L.matrix)


def projected_matern(V, W, sigmas, kappa, alpha):
    """`Π S Π Sᵀ Πᵀ`, where `S` smooths in `W` and `Π` projects into `V`."""
    M, across = (dense(fd.inner(fd.TrialFunction(own), fd.TestFunction(V)) * fd.dx) for own in (V, W))
    projection = np.linalg.solve(M, across)
    root = projection @ (sigmas * oracles.matern(W, 1.0, kappa, alpha / 2)) @ projection.T
    return root @ M @ root.T


def shallow_water(mesh, a=1.0, **options):
    V = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    (u, h), (v, q) = fd.TrialFunctions(V), fd.TestFunctions(V)
    A = (h * fd.div(v) - fd.div(u) * q - 0.3 * fd.dot(u, v)) * fd.dx
    model = fg.SPDE(V, A, Q=fg.Matern(V, [2.0, 4 * a], 2.0), **options)
    data = fg.Observations(TIMES, VALUES, fg.point_values(V, [(0.3, 0.6), (0.8, 0.1)], component=2), NOISE)
    return model, data, fg.Gaussian(0.0, fg.Matern(V, [0.0, 1.0], 2.0))


def summed(mesh, a=1.0, **options):
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v, xi = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)[0]
    Q = fg.Matern(V, 4 * a, 2.0) + fg.Modes(V, [xi]) + fg.Matern(V, 1.0, 3.0, 1.5, lumped=True)
    model = fg.SPDE(V, -0.1 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, Q=Q, **options)
    data = fg.Observations(TIMES, VALUES, fg.point_values(V, [(0.3, 0.6), (0.8, 0.1)]), NOISE)
    return model, data, fg.Gaussian(0.0, fg.Modes(V, [0.3]) + fg.Matern(V, 1.0, 2.0))


each_model = pytest.mark.parametrize("build", [shallow_water, summed])


@cache
def small(build):
    """The arguments of a method, and the answers of a dense filter and smoother."""
    mesh = fd.UnitSquareMesh(2, 2, comm=fd.COMM_SELF)
    model, data, x0 = build(mesh)
    V = model.V
    if build is summed:
        xi = problems.nodes(V)[:, 0]
        Q = oracles.matern(V, 4.0, 2.0, 2) + np.outer(xi, xi) + oracles.matern(V, 1.0, 3.0, 1.5, True)
        first = 0.09 + oracles.matern(V, 1.0, 2.0, 2)
    else:
        parts = [(V[0].collapse(), fd.VectorFunctionSpace(mesh, "CG", 1))]
        parts += [(V[1].collapse(), fd.FunctionSpace(mesh, "CG", 1))]
        flux, height = (projected_matern(*pair, 1.0, 2.0, 2) for pair in parts)
        Q, first = linalg.block_diag(4 * flux, 16 * height), linalg.block_diag(0 * flux, height)
    M = dense(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx)
    twin, rows = oracles.Dense(M, dense(model.A), Q), rows_of(data.L)
    answers = oracles.kalman(
        twin, np.zeros(V.dim()), first, TIMES, VALUES, [rows] * 2, [NOISE * np.eye(2)] * 2, DT
    )
    return (model, data, x0), answers


def covariance_at(Q, points, component=None):
    rows = from_petsc(fg.point_values(Q.V, points, component=component).matrix)
    return rows @ (from_petsc(Q.matrix()) @ (rows.T @ np.eye(len(points))[0]))


@pytest.mark.parametrize(
    "family, degree, quadrilateral", [("DG", 0, False), ("DQ", 1, True), ("RT", 1, False), ("BDM", 1, False)]
)
def test_the_field_tends_to_materns_across_a_periodic_seam(family, degree, quadrilateral):
    distances = np.array([0.0, 0.125, 0.25])
    r = np.maximum(distances, 1e-9) * 4 / 0.3
    expected = 1.5**2 * r**2 * special.kv(2, r) / 2
    errors = []
    for n in (16, 32):
        V = fd.FunctionSpace(fd.PeriodicUnitSquareMesh(n, n, quadrilateral=quadrilateral), family, degree)
        points = [((1 - 0.3 / n + distance) % 1, 0.6 / n) for distance in distances]
        found = covariance_at(fg.Matern.from_range(V, 1.5, 0.3, 2.0), points, 0)
        errors.append(abs(found - expected).max() / expected[0])
    assert errors[1] < min(0.06, errors[0] / 2)


def test_each_component_or_part_has_its_sigma():
    V = small(shallow_water)[0][0].V
    flux = V[0].dim()
    by_part = as_array(fg.Matern(V, [0.0, 3.0], 2.0).matrix())
    assert_allclose(as_array(fg.Matern(V, [0, 0, 3.0], 2.0).matrix()), by_part)
    assert not by_part[:flux].any() and by_part[flux:, flux:].all()
    W = fd.VectorFunctionSpace(V.mesh().unique(), "CG", 1)
    expected = projected_matern(V[0].collapse(), W, np.tile([1.0, 2.0], W.dim() // 2)[:, None], 2.0, 2)
    assert_allclose(as_array(fg.Matern(V, [1, 2, 0], 2.0).matrix())[:flux, :flux], expected, atol=1e-12)
    with pytest.raises(ValueError, match="4 entries, but the space has 3 components in 2 parts"):
        fg.Matern(V, [1.0] * 4, 2.0).matrix()


def test_covariances_of_every_kind_add():
    V = fd.FunctionSpace(problems.graded_interval(5), "DG", 1)
    modes = fg.Modes(V, [1.0, fd.SpatialCoordinate(V.mesh())[0]])
    terms = [fg.Matern(V, 2.0, 3.0, lumped=True), fg.WhiteNoise(V, 0.1), modes, modes]
    terms.append(fg.SquareRoot(V, modes.square_root(), 2.0))
    for own in (terms, terms[2:]):
        Q, expected = sum(own), sum(as_array(term.matrix()) for term in own)
        B = as_array(Q.square_root())
        assert_allclose([B @ B.T, as_array(Q.matrix())], [expected] * 2, atol=1e-12)
        assert_allclose(oracles.values(Q(1.0)), stacked([term(1.0) for term in own]).sum(axis=0))


def test_bad_sums_are_refused_and_rough_terms_warn():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    Q = fg.Matern(V, 1.0, 2.0)
    with pytest.raises(ValueError, match="the same function space"):
        Q + fg.WhiteNoise(fd.FunctionSpace(V.mesh(), "DG", 0))
    with pytest.raises(TypeError, match="added to a covariance"):
        1.0 + Q
    with pytest.warns(fg.ResolutionWarning, match="white noise"):
        fg.SPDE(V, Q=Q + fg.WhiteNoise(V))


@each_model
def test_the_kalman_filter_is_exact(build):
    arguments, (answer, _) = small(build)
    result = fg.kalman_filter(*arguments, dt=DT)
    assert_allclose(stacked(result.mean), answer.mean, atol=1e-5)
    assert result.log_evidence == pytest.approx(answer.log_evidence, abs=1e-5)


def assert_means_are_worth(draws, result, answer):
    """Only the means, since the variances of RT lie in another space."""
    oracles.assert_below(abs(stacked(result.mean) - answer.mean), 4 * np.sqrt(answer.variance / draws))


@each_model
@pytest.mark.parametrize("options", [{}, {"localisation": 1e3}, {"guide": fg.guides.Unguided()}])
def test_the_particle_filters_agree(build, options):
    arguments, (answer, _) = small(build)
    result = fg.particle_filter(*arguments, dt=DT, particles=4000, seed=1, **options)
    assert_means_are_worth(500, result, answer)
    assert abs(result.log_evidence - answer.log_evidence) < 4 / np.sqrt(500)


@each_model
def test_a_filter_with_several_patches_is_near(build):
    arguments, (answer, _) = small(build)
    assert_means_are_worth(
        50, fg.particle_filter(*arguments, dt=DT, particles=500, seed=1, localisation=2.0), answer
    )


@each_model
def test_a_constant_in_the_noise_changes_the_steps(build):
    mesh, a = small(build)[0][0].V.mesh().unique(), fd.Constant(1.0)
    model, data, x0 = build(mesh, a, parameters={"a": a})
    stepper = Stepper(model)
    a.assign(3.0)
    free = fg.guides.Unguided()
    ends = whole_paths(model, data, x0, DT, free, stepper=stepper.after_change({a})).ends
    assert_allclose(ends, whole_paths(*build(mesh, 3.0), DT, free).ends, atol=1e-10)


@each_model
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks(2))])
def test_petsc_takes_the_steps_that_the_compiled_loop_does(build, ranks):
    mesh = fd.UnitSquareMesh(4 * ranks, 4 * ranks)
    for options in ({}, {"localisation": 2.0}):
        found = [
            fg.particle_filter(*build(mesh, compiled=compiled), dt=DT, particles=9, seed=1, **options)
            for compiled in (True, False)
        ]
        assert_allclose(*(stacked(result.mean) for result in found), atol=1e-4)


@each_model
@pytest.mark.ranks(2)
def test_a_split_mesh_has_the_evidence_and_the_means(build):
    (_, whole, _), (answer, _) = small(build)
    model, data, x0 = build(fd.UnitSquareMesh(2, 2))
    result = fg.particle_filter(model, data, x0, dt=DT, particles=4000, seed=1)
    assert abs(result.log_evidence - answer.log_evidence) < 4 / np.sqrt(500)
    expected = answer.mean @ rows_of(whole.L).T
    assert_allclose([data.L(mean) for mean in result.mean], expected, atol=4 * np.sqrt(NOISE / 500))


@each_model
def test_a_restart_changes_nothing_and_other_noise_is_refused(build, tmp_path):
    model, data, x0 = small(build)[0]
    options = {"dt": DT, "particles": 9, "lag": 2, "seed": 1}
    fg.particle_filter(model, data[:1], x0, checkpoint=tmp_path, **options)
    with pytest.raises(ValueError, match="model"):
        fg.particle_filter(*build(model.V.mesh().unique(), 2.0), checkpoint=tmp_path, **options)
    resumed = fg.particle_filter(model, data, x0, checkpoint=tmp_path, **options)
    assert_allclose(
        stacked(resumed.mean), stacked(fg.particle_filter(model, data, x0, **options).mean), atol=1e-10
    )


@each_model
def test_paths_converge_as_the_mesh_is_refined(build):
    """Without `A`, whose waves would add errors of their own. The roughest term has the order ½."""

    def noise_alone(mesh):
        model, data, x0 = build(mesh)
        return fg.SPDE(model.V, Q=model.Q), data, x0

    meshes = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)
    study = fg.convergence_study(noise_alone, meshes, dt=DT, samples=16, seed=1)
    assert study.rates["path"][1] > 0.5 - 3 * study.rate_errors["path"][1] > 0.2


def test_the_terms_of_a_sum_stay_independent_on_the_coarser_mesh():
    coarse, fine = (
        Space(fd.FunctionSpace(mesh, "CG", 1)) for mesh in fd.MeshHierarchy(fd.UnitIntervalMesh(3), 1)
    )

    def noise(V):
        return fg.WhiteNoise(V, lumped=True) + fg.Modes(V, [1.0]) + fg.WhiteNoise(V, lumped=True)

    size = noise(fine.V).root(fine).operator.shape[1]
    units = np.eye(size + 9)
    carried = Transfer(coarse, fine).restrict(noise(coarse.V), units[:size], lambda rows: units[size:][:rows])
    assert_allclose(carried @ carried.T, np.eye(9), atol=1e-12)


@pytest.mark.parametrize("build", [shallow_water])
def test_a_hamiltonian_chain_has_the_smoothers_law(build):
    arguments, (_, answer) = small(build)
    chain = fg.smooth(*arguments, dt=DT, iterations=260, burn_in=40, moves="hamiltonian", seed=1)
    oracles.assert_chain_has_the_law(chain.draws(oracles.values).values, answer, np.inf)


@pytest.mark.parametrize("moves", ["pcn"])
def test_a_sum_on_dg0_serves_as_the_prior_of_a_field(moves):
    """The state is the field times the time, plus white noise. So the field's posterior is a regression."""
    V = fd.FunctionSpace(problems.graded_interval(4), "DG", 0)
    source = fd.Function(V)
    model = fg.SPDE(V, F=lambda t, x: source, Q=fg.WhiteNoise(V, 0.3), parameters={"source": source})
    data = fg.Observations([1.0], VALUES[:1], fg.point_values(V, [0.1, 1.2]), NOISE)
    priors = {"source": fg.Gaussian(0.0, fg.Matern(V, 3.0, 2.0) + fg.Modes(V, [0.4]))}
    iterations = 1500 if moves == "pcn" else 300
    chain = fg.smooth(
        model, data, 0.0, dt=0.5, iterations=iterations, burn_in=60, moves=moves, priors=priors, seed=1
    )
    C = 0.16 + projected_matern(V, fd.FunctionSpace(V.mesh(), "CG", 1), 3.0, 2.0, 2)
    C += 0.09 * np.linalg.inv(dense(fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx))
    rows = rows_of(data.L)
    gain = C @ rows.T @ np.linalg.inv(rows @ C @ rows.T + NOISE * np.eye(2))
    answer = oracles.Answer((gain @ VALUES[0])[None], np.diag(C - gain @ rows @ C)[None], 0.0)
    oracles.assert_chain_has_the_law(chain.draws(oracles.values).values, answer, np.inf)
