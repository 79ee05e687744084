"""Taylor tests: with the gradient taken off, a change of the log weight falls as the square of the step."""

import features
import firedrake as fd
import numpy as np
import problems
import pytest
from scipy import stats

import fem_guided as fg
from fem_guided.gradients import weight
from fem_guided.gradients.weight import PathInputs, PathNoise, PathWeight
from fem_guided.guides.proposal import GUIDE_MEMORY
from fem_guided.learning.priors import Priors
from fem_guided.runs.problem import Problem
from fem_guided.smoothers.hamiltonian.density import ChainPosition, Density
from fem_guided.smoothers.target import TargetDensity


def everywhere(cells=5):
    """A parameter in each part of a model, an integral of the state, and counts."""
    V = fd.FunctionSpace(problems.graded_interval(cells), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    p = {
        name: fd.Constant(1.0)
        for name in ("A", "F", "kernel", "sigma", "kappa", "M", "G", "bcs", "mean", "spread")
    }
    model = fg.SPDE(
        V,
        -(0.1 * p["A"] * u.dx(0) * v.dx(0) + 0.3 * u.dx(0) * v) * fd.dx,
        [
            lambda t, x: p["F"] * fd.cos(t) * x * (1 - fg.integral(x**2 * fd.dx)),
            fg.Nonlocal(V, lambda r: fd.exp(-((r - 0.2 * p["kernel"]) ** 2)), fd.tanh),
        ],
        fg.Matern(V, 2 * p["sigma"], 2 * p["kappa"]),
        fd.DirichletBC(V, 0.4 * p["bcs"], 1),
        p,
        M=(1 + p["M"]) * u * v * fd.dx,
        G=lambda t, x: p["G"] + x * x.dx(0) / 4,
    )
    counts = [[2, 1], [np.nan, 0], [4, 3]]
    data = fg.Observations(
        [0.0, 0.2, 0.45], counts, fg.point_values(V, [0.3, 1.2]), likelihood=fg.Poisson(2.0)
    )
    return model, data, fg.Gaussian(0.3 * p["mean"], fg.Matern(V, p["spread"], 2.0))


def waves():
    model, data = problems.amari(cells=32)
    return model, data[:1], 0.1


def with_scheme(scheme, cells=5):
    """With sensors that average over time too. The implicit scheme gets a nonlinear mass."""
    model, _, x0 = everywhere(cells)
    M = model.M
    if scheme.is_implicit:
        M = lambda x: (x + model.parameters["M"] * x**3 / 5) * fd.TestFunction(model.V) * fd.dx  # noqa: E731
    parts = (model.V, model.A, model.F, model.Q, model.bcs, model.parameters)
    L = fg.point_values(model.V, [0.3, 1.2]).averaged_over([0.15, 0.3])
    data = fg.Observations([0.2, 0.45], [[0.5, np.nan], [0.3, 0.9]], L, 0.05)
    return fg.SPDE(*parts, M=M, G=model.G, scheme=scheme), data, x0


CASES = {
    "everywhere": everywhere,
    "waves": waves,
    "stages": lambda: with_scheme(fg.schemes.RungeKutta(order=3)),
    "implicit": lambda: with_scheme(fg.schemes.Implicit()),
} | {name: lambda name=name: features.serial(name).arguments for name in features.FEATURES}


class Trial:
    def __init__(self, model, data, x0):
        settings = {"dt": 0.1, "t0": 0.0, "seed": 1, "ensemble": None, "extra_times": [0.1]}
        self.problem = problem = Problem("trial", model, data, x0, **settings)
        values = np.array([float(constant) for constant in model.parameters.values()])
        laws = [
            stats.uniform(0, 3 * value) if j % 2 else stats.expon(0, value) for j, value in enumerate(values)
        ]
        self.target = TargetDensity(
            problem, Priors(dict(zip(model.parameters, laws, strict=True)), model.parameters), GUIDE_MEMORY
        )
        self.proposal = self.guided_at(values)
        self.density, self.weight = Density(self.target), PathWeight(self.proposal)
        self.position = ChainPosition(self.noise("start"), self.density.coordinates.free(1.05 * values))

    def guided_at(self, values):
        return self.target.with_fitted_guide(values, fg.guides.Linearised(), self.problem.stream).proposal

    def noise(self, name):
        stream, label = self.problem.stream.child(name), np.array([0])
        steps = self.problem.stepper.source.draw(stream, label, self.proposal.steps)
        return PathNoise(steps[0].astype(float), self.problem.start.noise(stream, label)[0].astype(float))

    def assert_second_order(self, noise, free):
        """Along this direction."""
        start = self.position
        moved = [
            ChainPosition(
                PathNoise(start.noise.steps + h * noise.steps, start.noise.x0 + h * noise.x0),
                start.free + h * free,
            )
            for h in (0, 2e-3, 1e-3)
        ]
        point, *others = self.density.at(self.weight, moved)
        by_noise = np.vdot(point.gradient.noise.steps, noise.steps) + np.vdot(
            point.gradient.noise.x0, noise.x0
        )
        slope = self.problem.space.comm.allreduce(by_noise) + point.gradient.free @ free
        rest = [
            other.log_density - point.log_density - h * slope
            for other, h in zip(others, (2e-3, 1e-3), strict=True)
        ]
        assert rest[0] / rest[1] == pytest.approx(4, rel=0.05)

    def check(self):
        noise, free = self.noise("direction"), np.zeros(len(self.position.free))
        self.assert_second_order(PathNoise(noise.steps, 0 * noise.x0), free)
        if noise.x0.size:
            self.assert_second_order(PathNoise(0 * noise.steps, noise.x0), free)
        for unit in np.eye(len(free)):
            self.assert_second_order(PathNoise(0 * noise.steps, 0 * noise.x0), unit)


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_right_in_the_noise_in_x0_and_in_each_parameter(case):
    Trial(*CASES[case]()).check()


@pytest.mark.ranks(2)
def test_so_it_is_on_a_split_mesh():
    Trial(*everywhere(cells=80)).check()
    implicit = Trial(*with_scheme(fg.schemes.Implicit()))  # it is slow here, so all directions go at once
    implicit.assert_second_order(implicit.noise("direction"), np.ones(len(implicit.position.free)))


def test_a_long_path_is_swept_in_stretches_that_are_not_kept(monkeypatch):
    trial = Trial(*everywhere())
    (whole,) = trial.density.at(trial.weight, [trial.position])
    monkeypatch.setattr(weight, "SEGMENT_BYTES", 1200)
    monkeypatch.setattr(weight, "KEPT_BYTES", 0)
    short = PathWeight(trial.proposal)
    (found,) = trial.density.at(short, [trial.position])
    assert len(short.guide_segments) == 4
    np.testing.assert_allclose(found.states, whole.states)
    np.testing.assert_allclose(found.gradient.noise.steps, whole.gradient.noise.steps)
    np.testing.assert_allclose(found.gradient.free, whole.gradient.free, rtol=1e-5)


def test_a_path_is_kept_when_its_guide_changes():
    trial = Trial(*everywhere())
    other = PathWeight(trial.guided_at(np.full(10, 1.3)))
    model = trial.density.model(trial.position.free)
    noise = trial.weight.translated(PathInputs(trial.position.noise, model), other)
    assert abs(noise.steps - trial.position.noise.steps).max() > 1e-3
    before = trial.weight.weigh([PathInputs(trial.position.noise, model)])[0].states
    np.testing.assert_allclose(other.weigh([PathInputs(noise, model)])[0].states, before, atol=1e-5)
