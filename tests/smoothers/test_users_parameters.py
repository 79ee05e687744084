"""Every call leaves the user's Constants and Functions as they were, and late readers see the right ones."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fem_guided as fg
from fem_guided.forms.terms import FormTerm
from fem_guided.guides.model_at import ModelAt
from fem_guided.stepping.stepper import Stepper

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")


class Interrupted(BaseException):
    """Like a user's Ctrl-C, it is caught by no `except Exception`."""


class Case:
    """A model with a Constant, a Function in the Real space and a field among its parameters.

    Its likelihood and, if `called`, its drift read these for themselves. They note what they see, and can
    interrupt the run as soon as that is not what the user gave.
    """

    def __init__(self, called=False):
        mesh = fd.UnitIntervalMesh(4)
        V = fd.FunctionSpace(mesh, "CG", 1)
        self.rate = fd.Constant(0.7)
        self.noise = fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(0.4)
        self.source = fd.Function(V).interpolate(fd.SpatialCoordinate(mesh)[0] / 3)
        self.given = self.values()
        self.seen = []
        self.interrupts = False

        def drift(t, x):
            if called:
                self.look(float(t))
            return self.source - self.rate * x

        parameters = {"rate": self.rate, "noise": self.noise, "source": self.source}
        self.model = fg.SPDE(V, F=drift, Q=fg.Matern(V, 1.0, 2.0), parameters=parameters)
        values = [[0.2, 0.1], [0.5, -0.1], [0.3, 0.6]]
        sensors = fg.point_values(V, [0.25, 0.75])
        self.data = fg.Observations([0.2, 0.4, 0.6], values, sensors, likelihood=Normal(self))
        self.priors = {"rate": stats.uniform(0, 3), "noise": stats.uniform(0.1, 1)}
        self.priors["source"] = fg.Gaussian(self.rate, fg.Matern(V, 1.0, 2.0))

    def values(self):
        return [float(self.rate), float(self.noise), *self.source.dat.data_ro]

    def look(self, *_):
        self.seen.append(self.values())
        if self.interrupts and self.values()[0] != self.given[0]:
            raise Interrupted

    def smooth(self, moves):
        options = {"iterations": 12, "burn_in": 4, "priors": self.priors, "moves": moves, "seed": 1}
        return fg.smooth(self.model, self.data, 0.0, dt=0.2, start={"rate": 1.1}, **options)

    def assert_untouched(self, call):
        """Both after a whole call, and after one that is interrupted while other values are in force."""
        result = call()
        assert any(values[0] != self.given[0] for values in self.seen)
        assert self.values() == self.given
        self.interrupts = True
        with pytest.raises(Interrupted):
            call()
        assert self.values() == self.given
        return result


class Normal(fg.Likelihood):
    def __init__(self, case):
        self.case = case

    def log_density(self, values, predicted, sensors):
        self.case.look()
        return stats.norm.logpdf(values, predicted, float(self.case.noise))

    def stand_in(self, values, sensors):
        return values, np.full(len(values), 0.2)

    def sample(self, generator, predicted):
        return generator.normal(predicted, float(self.case.noise))

    def cdf(self, values, predicted, sensors):
        return stats.norm.cdf(values, predicted, float(self.case.noise))


@pytest.mark.parametrize("moves", ["pcn", "hamiltonian"])
def test_smooth_shows_a_likelihood_each_draws_values_and_leaves_them_as_they_were(moves):
    case = Case()
    chain = case.assert_untouched(lambda: case.smooth(moves))
    seen = np.array(case.seen)
    in_order = case.model.V.mesh().coordinates.dat.data_ro.argsort()
    seen = np.column_stack([seen[:, :2], np.trapezoid(seen[:, 2:][:, in_order], dx=0.25)])
    draws = np.vstack([*chain.history.values(), chain.fields["source"].history["average"]]).T
    assert len(np.unique(draws, axis=0)) > 3
    for draw in draws:
        assert abs(seen - draw).max(axis=1).min() < 1e-12


def test_fit_leaves_them_as_they_were():
    case = Case()
    options = {"priors": {"rate": case.priors["rate"]}, "particles": 8, "seed": 1}
    case.assert_untouched(lambda: fg.fit(case.model, case.data, 0.0, dt=0.2, **options))


@pytest.mark.filterwarnings("ignore::fem_guided.PerformanceWarning")
def test_a_forecast_gives_a_called_drift_each_draws_values_and_leaves_them_as_they_were():
    case = Case(called=True)
    chain = case.smooth("pcn")
    case.seen.clear()
    case.assert_untouched(lambda: fg.forecast(case.model, chain, [0.8], dt=0.2, seed=1))
    others = np.array([values for values in case.seen if values != case.given])
    assert set(others[:, 0]) == set(chain.parameters["rate"][0])
    assert not np.any(others[:, 2:] == case.given[2:])


def test_cross_validation_leaves_them_as_they_were():
    case = Case()
    fg.cross_validate(case.model, case.data, 0.0, dt=0.2, particles=8, seed=1)
    assert case.seen and all(values == case.given for values in [*case.seen, case.values()])

    def interrupt():
        raise Interrupted

    case.look = interrupt
    with pytest.raises(Interrupted):
        fg.cross_validate(case.model, case.data, 0.0, dt=0.2, particles=8, seed=1)
    assert case.values() == case.given


@pytest.mark.filterwarnings("ignore::fem_guided.PerformanceWarning")
def test_models_at_different_values_exist_side_by_side():
    """Firedrake assembles a form whose measure has `subdomain_data`, and reads its Constant at each call."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    c = fd.Constant(1.0)
    v = fd.TestFunction(V)
    some_cells = fd.SubDomainData(fd.SpatialCoordinate(V.mesh())[0] < 0.6)
    F = lambda t, x: c * x**2 * v * fd.dx(subdomain_data=some_cells)  # noqa: E731
    given = ModelAt(Stepper(fg.SPDE(V, F=F, Q=fg.WhiteNoise(V), parameters={"c": c})))
    assert isinstance(given.stepper.terms[0], FormTerm)
    states = np.arange(5.0)[:, None] ** 2
    unit = given.stepper.drift(0.0, states)
    double = given.at({"c": 2.0})
    triple = double.at({"c": 3.0})
    assert float(c) == 1 and abs(unit).max() > 0
    with double.in_force():
        with triple.in_force():
            np.testing.assert_allclose(triple.stepper.drift(0.0, states), 3 * unit)
        np.testing.assert_allclose(double.stepper.drift(0.0, states), 2 * unit)
    assert float(c) == 1
