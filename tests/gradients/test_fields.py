"""Functions among the parameters: Taylor tests wherever one may stand, and a hidden source exactly."""

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from scipy import stats

import fem_guided as fg
from fem_guided.gradients import weight
from fem_guided.gradients.weight import PathNoise, PathWeight
from fem_guided.guides.proposal import GUIDE_MEMORY
from fem_guided.learning.priors import Priors
from fem_guided.runs.problem import Problem
from fem_guided.runtime.optional import arviz
from fem_guided.smoothers.hamiltonian.density import ChainPosition, Density
from fem_guided.smoothers.target import TargetDensity
from fem_guided.stepping.stepper import Stepper

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")


def observed(V, **options):
    sensors = fg.point_values(V, [0.3, 1.2], **options)
    return fg.Observations([0.0, 0.2, 0.45], [[0.2, 0.1], [np.nan, 0], [0.4, 0.9]], sensors, 0.05)


def everywhere():
    """A field of its own in each place, in another space than the state, and scalars in their priors."""
    mesh = problems.graded_interval(5)
    V, W = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    names = ("A", "M", "F", "form", "integral", "kernel", "G", "bcs", "modes", "mean", "x0 modes")
    f = {name: fd.Function(W) for name in names}
    level, kappa = fd.Constant(0.1), fd.Constant(2.0)
    series = fg.TimeSeries([0, 0.25, 1], [fd.Function(V).assign(value) for value in (1, 2, 0)])
    model = fg.SPDE(
        V,
        -(0.1 * fd.exp(f["A"]) * u.dx(0) * v.dx(0) + f["A"].dx(0) * u.dx(0) * v) * fd.dx,
        [
            lambda t, x: f["F"] * fd.cos(t) * x * (1 - fg.integral(f["integral"] * x**2 * fd.dx)),
            lambda t, x: series(t) * f["form"] * x * v.dx(0) * fd.dx + f["form"] ** 2 * v * fd.ds,
            fg.Nonlocal(V, lambda r: fd.exp(-(r**2)), lambda x: fd.tanh(x - f["kernel"])),
        ],
        fg.Modes(V, [1.0, fd.exp(f["modes"]), fd.SpatialCoordinate(mesh)[0] * f["modes"]]),
        lambda t: fd.DirichletBC(V, (1 + t) * fd.sin(f["bcs"]), 1),
        f | {"level": level, "kappa": kappa},
        M=(1 + f["M"] ** 2) * u * v * fd.dx,
        G=lambda t, x: fd.exp(f["G"]) + x / 4,
    )
    priors = dict.fromkeys(names, fg.Gaussian(level, fg.Matern(W, 1.0, kappa)))
    priors |= {"level": stats.norm(0, 1), "kappa": stats.uniform(1, 3)}
    return model, observed(V), fg.Gaussian(fd.sin(f["mean"]), fg.Modes(V, [1 + f["x0 modes"]])), priors


def lumped(cells=5):
    """One field in all the places at once, at the nodes, from a known X₀."""
    V = fd.FunctionSpace(problems.graded_interval(cells), "CG", 1)
    u, v, f = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)
    model = fg.SPDE(
        V,
        -fd.exp(f) * u * v * fd.dx,
        lambda t, x: f * x,
        fg.Modes(V, [1.0, f]),
        fd.DirichletBC(V, f, 2),
        {"f": f},
        M=fd.exp(f) * u * v * fd.dx,
        lumped=True,
        theta=0.7,
    )
    return model, observed(V), f**2, {"f": fg.Gaussian(0.2, fg.WhiteNoise(V, 0.2, lumped=True))}


def species(cells=5):
    """A vector field, and a rate that is the same everywhere, where the scheme must not turn exponential."""
    mesh = problems.graded_interval(cells)
    V, W = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2), fd.FunctionSpace(mesh, "DG", 0)
    u, v, push, rate = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V), fd.Function(W)
    A = -fd.exp(rate) * fd.inner(u, v) * fd.dx
    F = lambda t, x: push * x[0]  # noqa: E731
    model = fg.SPDE(V, A, F, fg.Matern(V, 2.0, 2.0), parameters={"push": push, "rate": rate})
    priors = {"push": fg.Gaussian(0.0, fg.Matern(V, 3.0, 2.0)), "rate": fg.Gaussian(0.0, fg.Modes(W, [1.0]))}
    return model, observed(V, component=1), push, priors


def assert_second_order(model, data, x0, priors):
    """In the source of each field, and in each scalar."""
    problem = Problem("trial", model, data, x0, dt=0.1, t0=0.0, seed=1, ensemble=None)
    target = TargetDensity(problem, Priors(priors, model.parameters), GUIDE_MEMORY)
    values = target.priors.starts(None, 1)[0]
    proposal = target.with_fitted_guide(values, fg.guides.OrnsteinUhlenbeck(), problem.stream).proposal
    density, path_weight = Density(target), PathWeight(proposal)
    stream, label = problem.stream.child("start"), np.array([0])
    steps = problem.stepper.source.draw(stream, label, proposal.steps)[0].astype(float)
    x0_noise = problem.start.noise(stream, label)[0].astype(float)
    sources, free = target.fields.draw(stream), density.coordinates.free(values)

    def at(*changes):
        positions = [ChainPosition(PathNoise(steps, x0_noise, sources + a), free + b) for a, b in changes]
        return density.at(path_weight, positions)

    directions = [(0 * sources, unit) for unit in np.eye(len(free))]
    for field in target.fields:
        directions.append((0 * sources, 0 * free))
        directions[-1][0][field.rows] = field.draw(problem.stream.child("direction"))
    point, _ = at((0, 0), (sources, 0))  # the second must not disturb the first
    for a, b in directions:
        slope = problem.space.comm.allreduce(point.gradient.noise.fields @ a) + point.gradient.free @ b
        far, near = at((2e-3 * a, 2e-3 * b), (1e-3 * a, 1e-3 * b))
        rest = [other.log_density - point.log_density - h * slope for other, h in [(far, 2e-3), (near, 1e-3)]]
        assert rest[0] / rest[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("case", [everywhere, lumped, species])
def test_the_gradient_is_right_wherever_a_field_stands(case, monkeypatch):
    monkeypatch.setattr(weight, "SEGMENT_BYTES", 1800)  # several segments
    assert_second_order(*case())


@pytest.mark.parametrize("scheme", [fg.schemes.RungeKutta(order=2), fg.schemes.Implicit()], ids=repr)
def test_so_it_is_under_another_scheme(scheme):
    model, data, x0, priors = everywhere()
    model.scheme = scheme
    if scheme.is_implicit:
        del priors["bcs"]  # it has no gradient there
    assert_second_order(model, data, x0, priors)


@pytest.mark.ranks(2)
def test_so_it_is_on_a_split_mesh():
    assert_second_order(*lumped(cells=80))
    assert_second_order(*species(cells=80))


@pytest.mark.ranks(2)
def test_members_pool_their_chains_fields():
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    options = {"iterations": 12, "burn_in": 10, "chains": 2}
    shared = problems.stored_field(ensemble=ensemble, **options)
    alone = problems.stored_field(ensemble=fd.Ensemble(fd.COMM_SELF, 1), **options)
    np.testing.assert_allclose(problems.digest(shared), problems.digest(alone), atol=1e-9)


def hidden_source():
    mesh = problems.graded_interval(5)
    V, W = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "CG", 2)
    source = fd.Function(W).assign(7.0)
    A = -0.1 * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx
    model = fg.SPDE(V, A, lambda t, x: source, fg.Matern(V, 1.0, 2.0), parameters={"source": source})
    data = fg.Observations([0.4, 0.8], [[0.6, -0.3], [1.3, -0.4]], fg.point_values(V, [0.3, 1.2]), 0.05)
    return model, data, {"source": fg.Gaussian(0.3, fg.Matern(W, 4.0, 2.0))}


def exact_source(model, data):
    """By the dense Kalman smoother, on the state and the source together. Also the source's average."""
    V, W = model.V, model.parameters["source"].function_space()
    n, m = V.dim(), W.dim()
    mass, laplacian = oracles.mass_and_laplacian(V)
    M, K, Q, start = np.eye(n + m), *np.zeros((3, n + m, n + m))
    M[:n, :n], K[:n, :n], Q[:n, :n] = mass, -0.1 * laplacian, oracles.matern(V, 1.0, 2.0, 2)
    K[:n, n:] = oracles.dense(fd.TrialFunction(W) * fd.TestFunction(V) * fd.dx)
    start[n:, n:] = oracles.matern(W, 4.0, 2.0, 2)
    sensors = fg.point_values(V, [0.3, 1.2])
    L = np.zeros((2, n + m))
    L[:, :n] = np.transpose([sensors(fd.Function(V, val=unit.copy())) for unit in np.eye(n)])
    mean = np.append(np.zeros(n), np.full(m, 0.3))
    joint = oracles.Dense(M, K, Q)
    _, answer = oracles.kalman(
        joint, mean, start, data.times, data.values, [L] * 2, [0.05 * np.eye(2)] * 2, 0.2
    )
    weights = oracles.mass_and_laplacian(W)[0].sum(axis=0)
    return answer.mean[0, n:], answer.variance[0, n:], weights @ answer.mean[0, n:] / weights.sum()


@pytest.mark.parametrize(("moves", "iterations"), [(None, 400), ("pcn", 4000)])
def test_a_hidden_source_has_its_exact_posterior(moves, iterations):
    model, data, priors = hidden_source()
    result = fg.smooth(
        model,
        data,
        0.0,
        dt=0.2,
        priors=priors,
        moves=moves,
        iterations=iterations,
        burn_in=iterations // 5,
        seed=1,
    )
    assert result.settings["moves"] == (moves or "hamiltonian")
    assert np.all(model.parameters["source"].dat.data_ro == 7.0)
    mean, variance, average = exact_source(model, data)
    found = result.fields["source"]
    ess = min(count for name, count in result.ess().items() if name.startswith("source."))
    assert ess > 100
    assert np.all(abs(oracles.values(found.mean) - mean) < 4 * np.sqrt(variance / ess))
    assert np.all(abs(oracles.values(found.variance) / variance - 1) < 4 * np.sqrt(2 / ess))
    draws = found.history["average"][:, iterations // 5 :]
    assert abs(draws.mean() - average) < 4 * arviz().mcse(draws)


@pytest.mark.parametrize("moves", ["hamiltonian", "pcn"])
def test_a_run_with_a_field_resumes_and_is_saved(moves, tmp_path):
    problems.stored_field(17, moves=moves, checkpoint=tmp_path / "run")
    whole = problems.stored_field(moves=moves)
    resumed = problems.stored_field(checkpoint=tmp_path / "run")
    np.testing.assert_allclose(problems.digest(resumed), problems.digest(whole), atol=1e-9)
    with pytest.raises(ValueError, match="its field_priors is"):
        problems.stored_field(sigma=2.0, checkpoint=tmp_path / "run")
    problems.save_and_compare(whole, tmp_path / "saved")
    loaded = fg.load(tmp_path / "saved")
    assert loaded.summary() == whole.summary()
    np.testing.assert_equal(loaded.statistics, whole.statistics)
    fg.write_vtk(loaded, tmp_path / "run.pvd")
    assert b'Name="log/nu.variance"' in (tmp_path / "run" / "run_1.vtu").read_bytes()


def test_without_a_gradient_the_default_is_pcn_and_a_request_is_refused():
    model, data, priors = hidden_source()
    source = model.parameters["source"]
    options = {"dt": 0.2, "priors": priors, "iterations": 3, "seed": 1}
    assert fg.smooth(model, data, source.dx(0), **options).settings["moves"] == "pcn"
    with pytest.raises(
        ValueError, match=r"no gradients, because a field among \['source'\] meets a gradient"
    ):
        fg.smooth(model, data, source.dx(0), moves="hamiltonian", **options)


def test_a_piecewise_constant_field_keeps_its_values_at_the_nodes():
    V = fd.FunctionSpace(problems.graded_interval(5), "CG", 1)
    field = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0))
    stepper = Stepper(fg.SPDE(V, F=lambda t, x: field, Q=fg.Matern(V, 1.0, 2.0), lumped=True))
    field.assign(3.0)
    np.testing.assert_allclose(stepper.after_change({field}).drift(0.0, np.zeros((6, 1))), 3.0)


def test_bad_fields_and_priors_are_named():
    model, data, priors = hidden_source()
    V, source, Q = model.V, model.parameters["source"], priors["source"].covariance
    for options, error, text in [
        ({"priors": {"source": stats.norm()}}, TypeError, "must be an fg.Gaussian"),
        ({"priors": {"source": fg.Gaussian(0, model.Q)}}, ValueError, "another function space"),
        ({"priors": {"source": fg.Gaussian(source, Q)}}, ValueError, "holds the Function 'source'"),
        ({"priors": {"source": fg.Gaussian(0, Q, lambda x: 0)}}, ValueError, "cannot have a log_density"),
        ({"priors": priors, "start": {"source": 1.0}}, ValueError, "scalars only"),
    ]:
        with pytest.raises(error, match=text):
            fg.smooth(model, data, 0.0, dt=0.2, **options)
    with pytest.raises(ValueError, match="'source' outside UFL"):
        fg.SPDE(V, F=lambda t, x: source.dat.data_ro[0] * x, Q=model.Q, parameters=model.parameters)
    with pytest.warns(fg.InferenceWarning, match="'source' changes nothing"):
        fg.smooth(
            fg.SPDE(V, Q=model.Q, parameters=model.parameters), data, 0.0, dt=0.2, priors=priors, iterations=2
        )
