"""Surfaces and solids, from the sensors to the saved result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import oracles
import pytest
from problems import nodes

import fem_guided as fg
from fem_guided.fem.space import Space
from fem_guided.studies.transfer import Transfer

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")


def hexahedra(level, comm):
    """They are not affine, and those of a level lie in those of the one before."""
    cells = 2 ** (level + 1)
    mesh = fd.UnitCubeMesh(cells, cells, cells, hexahedral=True, comm=comm)
    x = mesh.coordinates.dat.data
    x += np.prod(1 - abs(2 * x - 1), axis=1, keepdims=True) * [0.08, -0.05, 0.06]
    return mesh


def tetrahedra(level, comm):
    return fd.UnitCubeMesh(2 ** (level + 1), 2 ** (level + 1), 2 ** (level + 1), comm=comm)


def prisms(level, comm):
    cells = 2 ** (level + 1)
    return fd.ExtrudedMesh(fd.UnitSquareMesh(cells, cells, comm=comm), cells)


MESHES: dict[str, Callable] = {
    "icosahedral": lambda level, comm: fd.UnitIcosahedralSphereMesh(level + 1, comm=comm),
    "cubed": lambda level, comm: fd.UnitCubedSphereMesh(level + 1, comm=comm),
    "curved": lambda level, comm: fd.UnitIcosahedralSphereMesh(level + 1, degree=2, comm=comm),
    "tetrahedra": tetrahedra,
    "hexahedra": hexahedra,
    "prisms": prisms,
}
SPHERES = ["icosahedral", "cubed", "curved"]
SOLIDS = ["tetrahedra", "hexahedra", "prisms"]

TIMES = [0.2, 0.5]
VALUES = np.array([[0.5, -0.2, np.nan, 0.3], [0.1, 0.2, -0.4, 0.0]])
NOISE = 0.02
DT = 0.1


@cache
def space(name, level=0, split=False):
    comm = fd.COMM_WORLD if split else fd.COMM_SELF
    return fd.FunctionSpace(MESHES[name](level, comm), "CG", 1)


def linear(V, slope):
    return fd.Function(V, val=nodes(V) @ slope)


def drift(V):
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return -(0.1 * fd.inner(fd.grad(u), fd.grad(v)) + 0.5 * u.dx(0) * v) * fd.dx


def arguments(V, points, alpha=2):
    model = fg.SPDE(V, drift(V), Q=fg.Matern(V, 1.5 * 2.0**alpha, 2.0, alpha))
    return model, fg.Observations(TIMES, VALUES, fg.point_values(V, points), NOISE), 0.2


@dataclass
class Case:
    points: np.ndarray
    arguments: tuple
    filtered: oracles.Answer
    smoothed: oracles.Answer


@cache
def case(name):
    """Its sensors are amid four cells, where a field is the mean of its values at the vertices."""
    V = space(name)
    cells = V.cell_node_map().values[[0, 2, 5, 7]]
    if V.extruded:
        cells = cells + np.outer([0, 1, 1, 0], V.cell_node_map().offset)
    rows = np.eye(V.dim())[cells].mean(axis=1)
    points = rows @ nodes(V)
    if name == "curved":
        centres = fd.Function(fd.VectorFunctionSpace(V.mesh(), "DG", 0)).interpolate(V.mesh().coordinates)
        points = centres.dat.data_ro[[0, 2, 5, 7]]
    M = oracles.mass_and_laplacian(V)[0]
    twin = oracles.Dense(M, oracles.dense(drift(V)), oracles.matern(V, 6.0, 2.0, 2))
    start = np.full(V.dim(), 0.2), 0 * M
    answers = oracles.kalman(twin, *start, TIMES, VALUES, [rows] * 2, [NOISE * np.eye(4)] * 2, DT)
    return Case(points, arguments(V, points), *answers)


def assert_near(result, answer, tolerance):
    """In the root mean square, and in units of the posterior's spread."""
    errors = (oracles.stacked(result.mean) - answer.mean) / np.sqrt(answer.variance)
    ratios = oracles.stacked(result.variance) / answer.variance
    assert np.sqrt(np.mean(errors**2)) < tolerance
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < np.sqrt(2) * tolerance


@pytest.mark.parametrize("name", MESHES)
def test_the_methods_agree_with_a_dense_kalman_filter(name):
    problem = case(name)
    exact = fg.kalman_filter(*problem.arguments, dt=DT)
    assert_near(exact, problem.filtered, 1e-8)
    assert_near(fg.kalman_smoother(*problem.arguments, dt=DT), problem.smoothed, 1e-8)
    assert exact.log_evidence == pytest.approx(problem.filtered.log_evidence)

    # The tolerance is three standard errors of 1,000 independent draws. The radii leave little bias.
    for method, options in [
        (fg.particle_filter, {"particles": 2000}),
        (fg.particle_filter, {"particles": 2000, "localisation": 6.0}),
        (fg.ensemble_kalman_filter, {"members": 2000, "localisation": 20.0}),
    ]:
        result = method(*problem.arguments, dt=DT, seed=1, **options)
        assert_near(result, problem.filtered, 3 / np.sqrt(1000))


@pytest.mark.parametrize("name", MESHES)
def test_a_localised_sensor_moves_the_nodes_within_its_radius_only(name):
    model, data, x0 = case(name).arguments
    options = {"dt": DT, "members": 10, "localisation": 0.7, "seed": 1}
    low, high = (
        fg.ensemble_kalman_filter(model, fg.Observations([0.2], [[y]], data.L[0], NOISE), x0, **options)
        for y in (0.0, 1.0)
    )
    centre = [data.L[0](linear(model.V, axis)).item() for axis in np.eye(3)]
    moved = low.mean[0].dat.data_ro != high.mean[0].dat.data_ro
    np.testing.assert_array_equal(moved, np.linalg.norm(nodes(model.V) - centre, axis=1) < 0.7)


@pytest.mark.parametrize("name", MESHES)
def test_a_run_is_resumed_saved_and_written(name, tmp_path):
    problem = case(name)
    model, data, x0 = problem.arguments
    options = {"dt": DT, "particles": 8, "localisation": "auto", "seed": 1}
    whole = fg.particle_filter(model, data, x0, **options)
    fg.particle_filter(model, data[:1], x0, checkpoint=tmp_path / "checkpoint", **options)
    resumed = fg.particle_filter(model, data, x0, checkpoint=tmp_path / "checkpoint", **options)
    np.testing.assert_allclose(oracles.stacked(resumed.mean), oracles.stacked(whole.mean), atol=1e-10)

    fg.save(whole, tmp_path / "saved")
    loaded = fg.load(tmp_path / "saved")
    L = fg.point_values(loaded.mean[0].function_space(), problem.points)
    for found, expected in zip(loaded.mean + loaded.variance, whole.mean + whole.variance, strict=True):
        np.testing.assert_allclose(L(found), data.L(expected), atol=1e-10)

    fg.write_vtk(loaded, tmp_path / "run.pvd")
    assert b'Name="variance"' in (tmp_path / "run" / "run_1.vtu").read_bytes()


@pytest.mark.parametrize("name", SOLIDS)
def test_boxes_and_balls_have_the_right_centroids(name):
    V = space(name)
    slope = np.array([1.0, -2.0, 3.0])
    field = linear(V, slope)
    boxes = fg.local_averages(V, [(0.4, 0.55, 0.6), (0.9, 0.5, 0.0)], (0.5, 0.3, 0.4))
    expected = np.array([(0.4, 0.55, 0.6), (0.825, 0.5, 0.1)]) @ slope
    np.testing.assert_allclose(boxes(field), expected, atol=1e-4 if name == "hexahedra" else 1e-12)

    # A whole ball, a half, an eighth, and one that is far smaller than its cell.
    radii = np.array([0.35, 0.4, 0.8, 1e-5])
    balls = fg.disc_averages(V, [(0.4, 0.55, 0.6), (0.45, 0.5, 0), (0, 0, 0), (0.2, 0.3, 0.4)], radii)
    expected = np.array([(0.4, 0.55, 0.6), (0.45, 0.5, 0.15), (0.3, 0.3, 0.3), (0.2, 0.3, 0.4)]) @ slope
    assert np.all(abs(balls(field) - expected) < 1e-4 * 2 * radii * np.linalg.norm(slope))
    with pytest.raises(ValueError, match="sensor 0.*outside the mesh"):
        fg.disc_averages(V, [(1.3, 1.3, 1.3)], 0.5)


def test_a_ball_wraps_around_a_periodic_extrusion():
    V = fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 4, periodic=True), "CG", 1)
    x = nodes(V)
    field = fd.Function(V, val=np.cos(2 * np.pi * x[:, 2]))
    across, inside = fg.disc_averages(V, [(0.4, 0.6, 0.95), (0.4, 0.6, 0.45)], 0.3)(field)
    assert across == pytest.approx(-inside, abs=1e-4)
    assert abs(across) > 0.1


@pytest.mark.parametrize("name", SPHERES)
def test_a_cap_is_the_part_of_the_mesh_under_it(name):
    """The answer is by a fine rule in each cell, which knows nothing of the cap but who is inside it."""
    V = space(name)
    field = fd.Function(V, val=np.random.default_rng(0).standard_normal(V.dim()))
    X = fd.SpatialCoordinate(V.mesh())
    centre = np.array([2.0, -1.0, 2.0]) / 3
    cosine = fd.Constant(0.0)
    inside = fd.conditional(fd.dot(X, fd.Constant(centre)) > cosine * fd.sqrt(fd.dot(X, X)), 1, 0)
    dx = fd.dx(degree=120)
    for radius in (0.7, 2.0, 4.0):
        cosine.assign(np.cos(radius) if radius < np.pi else -2)
        weights = oracles.values(fd.assemble(inside * fd.TestFunction(V) * dx))
        expected = weights @ oracles.values(field) / weights.sum()
        assert fg.disc_averages(V, [centre], radius)(field) == pytest.approx([expected], abs=1e-3)
    tiny = fg.disc_averages(V, [nodes(V)[3]], 1e-6)
    assert tiny(field) == pytest.approx([field.dat.data_ro[3]], abs=1e-5)
    with pytest.raises(ValueError, match="sensor 0.*outside the mesh"):
        fg.disc_averages(V, [centre / 2], 0.7)


def test_windows_on_a_surface_that_is_no_sphere():
    """A tilted plane, where a disc and a box have their centroids at their centres."""
    flat = fd.UnitSquareMesh(3, 3)
    embedding = np.array([[2.0, 0.0, 1.0], [0.0, 2.0, 0.5]])
    coordinates = fd.Function(fd.VectorFunctionSpace(flat, "CG", 1, dim=3))
    coordinates.dat.data[:] = flat.coordinates.dat.data_ro @ embedding
    V = fd.FunctionSpace(fd.Mesh(coordinates), "CG", 1)
    slope = np.array([1.0, -2.0, 3.0])
    centre = np.array([0.45, 0.6]) @ embedding
    L = fg.disc_averages(V, [centre], 0.5).join(fg.local_averages(V, [centre], (0.9, 0.7, 0.3)))
    np.testing.assert_allclose(L(linear(V, slope)), centre @ slope, atol=3e-4)


def colour_at(figure, x, y):
    figure.canvas.draw()
    column, row = figure.axes[0].transData.transform((x, y)).astype(int)
    return np.asarray(figure.canvas.buffer_rgba())[-row, column, :3] / 255


@pytest.mark.parametrize("name", ["cubed", *SOLIDS])
def test_a_picture_shows_the_near_side_or_the_slice(name):
    field = linear(space(name), [1.0, 0.0, 0.0])
    if name in SPHERES:
        front = colour_at(fg.plot.field(field, view=(0, 0)), 0.05, 0.1)
        back = colour_at(fg.plot.field(field, view=(0, 180)), 0.05, 0.1)
        assert front[0] > 2 * front[2] and back[2] > 2 * back[0]  # red, and blue
        with pytest.raises(ValueError, match="plane is for a field in a solid"):
            fg.plot.field(field, plane=("z", 0.0))
    else:
        for options, place, value in [
            ({"view": (0, 0)}, (0.4, 0.7), 1.0),
            ({"view": (0, 180)}, (-0.4, 0.7), 0.0),
            ({"plane": ("x", 0.45)}, (0.4, 0.7), 0.45),
            ({"plane": ("z", 0.0)}, (0.51, 0.1), 0.5),
        ]:
            found = colour_at(fg.plot.field(field, limit=1, **options), *place)
            np.testing.assert_allclose(found, plt.get_cmap("viridis")(value)[:3], atol=0.1)
        with pytest.raises(ValueError, match="does not cut the mesh"):
            fg.plot.field(field, plane=("z", 1.5))
    plt.close("all")


@pytest.mark.parametrize("name", ["curved", "prisms"])
def test_paths_and_posteriors_converge(name):
    points = nodes(space(name))[[0, 5, 11, 17]]
    study = fg.convergence_study(
        lambda level: arguments(space(name, level), points, 4), [0, 1, 2], dt=DT, seed=1
    )
    for quantity in ("path", "guided path", "posterior mean"):
        assert study.rates[quantity][1] > 1, quantity


@pytest.mark.parametrize("lumped", [False, True])
def test_noise_from_a_finer_sphere_has_exactly_the_coarse_law(lumped):
    coarse, fine = (Space(space("icosahedral", level)) for level in (0, 1))
    laws = [np.eye(s.size) if lumped else oracles.mass_and_laplacian(s.V)[0] for s in (coarse, fine)]
    source = np.hstack([oracles.root(laws[1]), np.zeros((fine.size, 400))])
    root = Transfer(coarse, fine).restrict(
        fg.WhiteNoise(coarse.V, lumped=lumped), source, lambda rows: np.eye(rows, source.shape[1], fine.size)
    )
    np.testing.assert_allclose(root @ root.T, laws[0], atol=1e-10)
    with pytest.raises(ValueError, match="must be nested"):
        Transfer(fine, coarse)


@pytest.mark.parametrize("name", ["icosahedral", "prisms"])
def test_a_kernel_sums_over_the_nodes(name):
    V = space(name)
    F = fg.Nonlocal(V, lambda r: fd.exp(-fd.dot(r, r)), fd.tanh)
    start = linear(V, [1.0, -2.0, 3.0])
    model = fg.SPDE(V, F=F, Q=fg.Matern(V, 1e-12, 2.0))
    truth, _ = fg.simulate(model, start, [1.0], case(name).arguments[1].L, 1.0, dt=1.0, seed=1)
    x = nodes(V)
    weights = oracles.mass_and_laplacian(V)[0].sum(axis=1)
    expected = np.exp(-((x[:, None] - x) ** 2).sum(axis=2)) @ (weights * np.tanh(start.dat.data_ro))
    np.testing.assert_allclose(truth[0].dat.data_ro - start.dat.data_ro, expected, atol=1e-5)


@pytest.mark.ranks(2)
def test_a_split_sphere_and_solid_give_what_whole_ones_do(session_folder):
    for name in ("icosahedral", "prisms"):
        points = case(name).points
        found = []
        squares = []
        for split in (False, True):
            V = space(name, 0, split)
            model, data, x0 = arguments(V, points)
            L = data.L.join(fg.disc_averages(V, points[:1], 0.4)).join(fg.local_averages(V, points[:1], 0.7))
            exact = fg.kalman_filter(model, data, x0, dt=DT)
            picture = fg.plot.field(exact.mean[-1]).axes[0].collections[0]
            finer = Space(space(name, 1, split))
            prolonged = Transfer(Space(V), finer).prolongation @ oracles.values(exact.mean[-1])
            found.append([*L(exact.mean[-1]), len(picture.get_paths())])
            squares.append(V.comm.allreduce(prolonged @ prolonged))
        np.testing.assert_allclose(*found, atol=2e-4)
        np.testing.assert_allclose(*squares, rtol=0.01)  # either cell may serve a node over their common edge

        # Four standard errors of 100 independent draws.
        result = fg.particle_filter(model, data, x0, dt=DT, particles=200, localisation=6.0, seed=1)
        errors = (L(result.mean[-1]) - L(exact.mean[-1])) / np.sqrt(L(exact.variance[-1]))
        assert abs(errors).max() < 4 / np.sqrt(100)
        folder = session_folder / name
        fg.save(exact, fd.COMM_WORLD.bcast(folder))
        loaded = fg.load(fd.COMM_WORLD.bcast(folder), comm=fd.COMM_SELF).mean[-1]
        at_sensors = fg.point_values(loaded.function_space(), points)(loaded)
        np.testing.assert_allclose(at_sensors, data.L(exact.mean[-1]), atol=1e-10)
    plt.close("all")
