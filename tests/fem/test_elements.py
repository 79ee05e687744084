"""Elements whose coefficients are not point values, meshes that move, and curved surfaces."""

import firedrake as fd
import numpy as np
import pytest

import fem_guided as fg

POINTS = [0.31, 0.56]


def cubics(mesh, element):
    return fd.FunctionSpace(mesh, "CG", 3, variant="integral" if element == "integral" else None)


def values(function, points=POINTS, **options):
    return fg.point_values(function.function_space(), points, **options)(function)


def level(V):
    """The field is 1 + W(t) everywhere, and is seen once: its posterior is N(2, 1/2)."""
    model = fg.SPDE(V, Q=fg.Modes(V, [1.0]))
    return model, fg.Observations([1.0], [[3.0]], fg.point_values(V, [0.4]), covariance=1.0), 1.0


@pytest.mark.parametrize("family, variant", [("CG", "integral"), ("Bernstein", None), ("Hermite", None)])
def test_kalman_filter_gives_the_pointwise_mean_and_variance(family, variant):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), family, 3, variant=variant)
    result = fg.kalman_filter(*level(V), dt=0.5)
    L = fg.point_values(V, POINTS)
    np.testing.assert_allclose(L(result.mean[0]), 2.0)
    np.testing.assert_allclose(L(result.variance[0]), 0.5)
    truth = fd.Function(V).project(fd.Constant(2.0))
    score = fg.scores.gaussian_crps(result.mean[0], result.variance[0], truth)
    assert score == pytest.approx(fg.scores.gaussian_crps([2.0], [0.5], [2.0]))


@pytest.mark.parametrize(
    "method, options",
    [
        (fg.particle_filter, {"particles": 20}),
        (fg.particle_smoother, {"particles": 20}),
        (fg.ensemble_kalman_filter, {"members": 20, "localisation": 0.5}),
        (fg.smooth, {"iterations": 20}),
    ],
)
@pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
def test_the_basis_does_not_change_a_seeded_run(method, options):
    mesh = fd.UnitIntervalMesh(4)
    moments, lagrange = (
        method(*level(cubics(mesh, element)), dt=0.5, seed=1, **options)
        for element in ("integral", "Lagrange")
    )
    np.testing.assert_allclose(values(moments.mean[0]), values(lagrange.mean[0]), rtol=1e-5)
    np.testing.assert_allclose(values(moments.variance[0]), values(lagrange.variance[0]), rtol=1e-5)


def test_a_variance_in_another_space_is_checkpointed_and_saved(tmp_path):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "Hermite", 3)
    first, resumed = (
        fg.particle_filter(*level(V), dt=0.5, particles=20, seed=1, checkpoint=tmp_path / "run")
        for _ in range(2)
    )
    fg.save(resumed, tmp_path / "saved")
    loaded = fg.load(tmp_path / "saved")
    np.testing.assert_allclose(values(loaded.variance[0]), values(first.variance[0]))
    np.testing.assert_allclose(values(loaded.mean[0]), values(first.mean[0]))


def test_boundary_values_and_kernels_on_a_moment_element():
    mesh = fd.UnitIntervalMesh(4)
    ends = []
    for element in ("integral", "Lagrange"):
        V = cubics(mesh, element)
        F = fg.Nonlocal(V, lambda r: fd.exp(-(r**2)), fd.tanh)
        model = fg.SPDE(V, F=F, Q=fg.Modes(V, [0.0]))
        ends.append(
            values(fg.simulate(model, 1.0, [1.0], fg.point_values(V, POINTS), 1.0, dt=0.5, seed=0)[0][0])
        )
    np.testing.assert_allclose(*ends)

    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 2, variant="integral")
    model = fg.SPDE(V, Q=fg.Modes(V, [0.0]), bcs=fd.DirichletBC(V, 2.0, "on_boundary"))
    L = fg.point_values(V, [(0.0, 0.3), (0.2, 0.1)])
    np.testing.assert_allclose(L(fg.simulate(model, 2.0, [1.0], L, 1.0, dt=1.0, seed=0)[0][0]), 2.0)


def test_fluxes_have_point_values_and_variances():
    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "RT", 1)
    L = fg.point_values(V, [(0.3, 0.6)], component=0)
    data = fg.Observations([1.0], [[3.0]], L, covariance=1.0)
    result = fg.kalman_filter(fg.SPDE(V, Q=fg.Modes(V, [(1.0, 2.0)])), data, 1.0, dt=1.0)
    assert values(result.mean[0], [(0.7, 0.2)], component=1) == pytest.approx([3.0])
    assert values(result.variance[0], [(0.7, 0.2)], component=1) == pytest.approx([2.0])


def test_a_scaled_nodal_basis_can_be_lumped():
    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CR", 1)
    assert values(fg.WhiteNoise(V, 2.0, lumped=True)(1.0), [(0.3, 0.6)]) == pytest.approx([4.0])


def test_point_values_on_hexahedra():
    mesh = fd.UnitCubeMesh(1, 1, 1, hexahedral=True)
    x, y, z = fd.SpatialCoordinate(mesh)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(x + 10 * y**2 + 100 * z)
    assert values(field, [(0.2, 0.3, 0.7)]) == pytest.approx([71.1])


def test_what_an_element_cannot_do_is_refused_by_name():
    mesh = fd.UnitIntervalMesh(4)
    with pytest.raises(ValueError, match="lumped=True needs basis functions that sum to a constant"):
        fg.WhiteNoise(cubics(mesh, "integral"), lumped=True)(1.0)
    with pytest.raises(ValueError, match="splits its cells"):
        fg.WhiteNoise(fd.FunctionSpace(mesh, "CG", 1, variant="iso"))(1.0)
    with pytest.raises(ValueError, match="Real space"):
        fg.WhiteNoise(cubics(mesh, "Lagrange") * fd.FunctionSpace(mesh, "R", 0))


@pytest.mark.parametrize("array_taken_earlier", [False, True])
def test_sensors_and_covariances_follow_a_moved_mesh(array_taken_earlier):
    mesh = fd.UnitIntervalMesh(8)
    V = fd.FunctionSpace(mesh, "CG", 1)
    coordinates = mesh.coordinates.dat.data
    weight = fd.Constant(1.0)
    L = fg.point_values(V, [0.1, 0.9])[1].join(fg.local_averages(V, [0.3], 0.2))
    L = L.join(fg.weighted_integrals(V, [weight]))
    Q = fg.Modes(V, [1.0])
    np.testing.assert_allclose(Q(1.0).dat.data_ro, 1.0)
    weight.assign(5.0)
    if not array_taken_earlier:
        coordinates = mesh.coordinates.dat.data
    coordinates *= 2
    np.testing.assert_allclose(L(fd.Function(V).interpolate(fd.SpatialCoordinate(mesh)[0])), [0.9, 0.3, 2.0])
    np.testing.assert_allclose(Q(1.0).dat.data_ro, 2.0)


def test_an_online_filter_refuses_a_mesh_that_moves_under_it():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    model, data, x0 = level(V)
    online = fg.ParticleFilter(model, x0, dt=0.5, particles=10, seed=1)
    V.mesh().coordinates.dat.data[:] *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        online.run(data)


@pytest.mark.parametrize(
    "make, radius",
    [
        (lambda: fd.UnitIcosahedralSphereMesh(2), 1.0),
        (lambda: fd.IcosahedralSphereMesh(6.4e6, 2, degree=2), 6.4e6),
        (lambda: fd.UnitCubedSphereMesh(3), 1.0),
        (lambda: fd.CircleManifoldMesh(20), 1.0),
    ],
)
def test_points_on_a_sphere_are_found_and_points_off_it_refused(make, radius):
    mesh = make()
    V = fd.FunctionSpace(mesh, "CG", 1)
    directions = np.random.default_rng(0).standard_normal((200, mesh.geometric_dimension))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    x = fd.Function(V).interpolate(fd.SpatialCoordinate(mesh)[0])
    np.testing.assert_allclose(values(x, radius * directions) / radius, directions[:, 0], atol=0.03)
    for factor in (0.0, 0.9, 1.1):
        with pytest.raises(ValueError, match="outside the mesh"):
            fg.point_values(V, factor * radius * directions[:1])
