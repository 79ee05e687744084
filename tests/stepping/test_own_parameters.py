"""Particles with their own parameters take the steps of the model at their values."""

import warnings

import firedrake as fd
import numpy as np
import pytest

import fem_guided as fg
from fem_guided.fem.space import Space
from fem_guided.guides.free import FreePath
from fem_guided.guides.intervals import Interval
from fem_guided.guides.model_at import ModelAt
from fem_guided.runtime.random import Stream
from fem_guided.stepping.own_parameters import OwnParameters
from fem_guided.stepping.stepper import Stepper

COUNT = 11  # a tile and a part of one


def model_of(case):
    mesh = fd.UnitSquareMesh(9, 9)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    a, k = fd.Constant(0.0), fd.Function(V)
    diffusion = -fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    varying = -fd.exp(k) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    rain = fg.TimeSeries([0.0, 0.15, 1.0], [1.0, 3.0, 0.0])
    cases = {
        "F and G": lambda: {
            "A": diffusion,
            "F": [lambda t, x: a * rain(t) - k * x, lambda t, x: a * fg.integral(k * x * fd.dx) * v * fd.dx],
            "G": lambda t, x: 1 + a * fd.sin(x) + k,
        },
        "bcs": lambda: {"A": diffusion, "bcs": fd.DirichletBC(V, a + k, 1)},
        "symmetric A": lambda: {"A": varying - a * u * v * fd.ds, "bcs": fd.DirichletBC(V, 1.0, 1)},
        "all, in stages": lambda: {
            "A": varying - a * u.dx(0) * v * fd.dx,
            "F": lambda t, x: a * fd.cos(x),
            "bcs": lambda t: fd.DirichletBC(V, a * t, 2),
            "scheme": fg.schemes.RungeKutta(order=3),
        },
        "slow": lambda: {"A": varying, "F": lambda t, x: -a * x**3, "scheme": fg.schemes.Implicit()},
    }
    return fg.SPDE(V, Q=fg.Matern(V, 0.3, 2.0), parameters={"a": a, "k": k}, **cases[case]())


def check(case, is_slow):
    model = model_of(case)
    stepper = Stepper(model)
    generator = np.random.default_rng(1)
    values = {"a": generator.uniform(0.5, 2, COUNT), "k": generator.normal(size=(stepper.space.size, COUNT))}
    interval = Interval.between(0.0, 0.3, None, 0.1, np.zeros(0))
    stepper.plan_steps([interval.times])
    x = generator.normal(size=(stepper.space.size, COUNT))
    labels = np.arange(COUNT)[::-1].copy()
    expected = []
    for column, label in enumerate(labels):
        at = ModelAt(stepper).at({"a": values["a"][label], "k": values["k"][:, label]})
        with at.in_force():
            path = FreePath(at.stepper, None, interval)
            expected.append(path.run(x[:, [column]], Stream("own"), labels[[column]])[0])

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stepper.own = OwnParameters(stepper, values, {"k": Space(model.V)})
    assert any(issubclass(each.category, fg.PerformanceWarning) for each in caught) == is_slow
    found, _ = FreePath(stepper, None, interval).run(x, Stream("own"), labels)
    np.testing.assert_allclose(found, np.concatenate(expected, axis=2), atol=1e-6)
    assert float(model.parameters["a"]) == 0 and not model.parameters["k"].dat.data_ro.any()


@pytest.mark.parametrize("case", ["F and G", "bcs", "symmetric A", "all, in stages", "slow"])
def test_each_particle_takes_the_steps_of_its_own_model(case):
    check(case, is_slow=case == "slow")


@pytest.mark.ranks(2)
@pytest.mark.parametrize("case", ["F and G", "bcs", "symmetric A"])
def test_the_same_on_a_split_mesh(case):
    check(case, is_slow=case == "symmetric A")
