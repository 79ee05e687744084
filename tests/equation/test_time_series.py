import math
from contextlib import nullcontext

import firedrake as fd
import numpy as np
import problems
import pytest
from oracles import stacked

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("error::fem_guided.PerformanceWarning")


def path(model, x0=0.0, times=(0.3, 0.7), dt=0.1, **options):
    L = fg.point_values(model.V, [0.5], component=0)
    return fg.simulate(model, x0, times, L, 1.0, dt=dt, seed=1, **options)[0]


def manufactured_error(cells, dt, forced):
    """Of a solution of the heat equation, with its boundary values and any source from series."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)
    (xi,), u, v = fd.SpatialCoordinate(V.mesh()), fd.TrialFunction(V), fd.TestFunction(V)
    rate, time = (2.0 if forced else -1.0), fd.Constant(0.0)
    exact = fd.exp(rate * time) * fd.cos(xi)
    times, fields = np.linspace(0, 0.5, round(0.3 / dt) + 1), []
    for t in times:
        time.assign(t)
        fields.append(fd.Function(V).interpolate(exact))
    series = fg.TimeSeries(times, fields)
    model = fg.SPDE(
        V,
        -u.dx(0) * v.dx(0) * fd.dx,
        (lambda t, x: (rate + 1) * series(t)) if forced else None,
        fg.Modes(V, [0.0]),
        lambda t: fd.DirichletBC(V, series(t), "on_boundary"),
    )
    return fd.errornorm(exact, path(model, fields[0], [0.5], dt)[0])


@pytest.mark.parametrize("forced, order", [(False, 2), (True, 1)])
def test_a_manufactured_solution_is_approached_at_the_order_of_the_steps(forced, order):
    """Boundary values are second order, as Crank–Nicolson is. F is explicit."""
    coarse, fine = (manufactured_error(cells, 0.2 / cells, forced) for cells in (16, 32))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_later_conditions_prevail_on_components_of_a_mixed_space():
    mesh = problems.graded_interval(3)
    V = fd.FunctionSpace(mesh, "CG", 1) * fd.VectorFunctionSpace(mesh, "CG", 2, dim=2)
    (xi,), wind = fd.SpatialCoordinate(mesh), fg.TimeSeries([-1, 0.4, 1], np.array([[0, 1], [2, 5], [3, 1]]))

    def bcs(t):
        return [
            fd.DirichletBC(V.sub(1), wind(t - 0.2) * (1 + xi), "on_boundary"),
            fd.DirichletBC(V.sub(1).sub(1), 7, 1),
            fd.DirichletBC(V.sub(0), fd.sin(fd.as_ufl(t)), 2),
        ]

    truth = path(fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0), bcs=bcs))
    for t, state in zip(truth.times, truth, strict=True):
        expected = state.copy(deepcopy=True)
        for bc in bcs(t):
            bc.apply(expected)
        np.testing.assert_allclose(stacked([state]), stacked([expected]), atol=1e-9)


def test_functions_that_read_the_time_give_the_same_path_and_say_that_they_are_slow():
    V, _ = problems.advection_sensors()
    tide, Q = fg.TimeSeries([1, 1.5, 2], [0, 2, 1]), fg.Matern(V, 1.0, 2.0)
    fast = fg.SPDE(V, None, lambda t, x: tide(t) * x, Q, lambda t: fd.DirichletBC(V, fd.sin(t) * tide(t), 1))
    span = {"times": [1.3, 1.8], "t0": 1.0}
    with pytest.warns(fg.PerformanceWarning) as caught:
        slow = fg.SPDE(
            V, None, lambda t, x: float(tide(t)) * x, Q, lambda t: fd.DirichletBC(V, math.sin(t) * tide(t), 1)
        )
        found = path(slow, **span)
    assert sum("bcs is called at every step" in str(warning.message) for warning in caught) == 1
    np.testing.assert_allclose(stacked(found), stacked(path(fast, **span)), atol=1e-9)


@pytest.mark.parametrize("part", ["F", "G", "bcs"])
def test_a_time_outside_the_series_is_refused_and_the_filter_can_go_on(part):
    (V, L), tide = problems.advection_sensors(), fg.TimeSeries([0, 1], [1, 2])
    parts = {
        "F": lambda t, x: tide(t),
        "G": lambda t, x: tide(t),
        "bcs": lambda t: fd.DirichletBC(V, tide(t), 1),
    }
    model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0), **{part: parts[part]})
    with pytest.raises(ValueError, match="time -0.1 is outside a TimeSeries, which runs from 0 to 1"):
        path(model, t0=-0.1)
    online = fg.ParticleFilter(model, 0.0, dt=0.25, particles=8, seed=1)
    with pytest.raises(ValueError, match="time 1.01 is outside"):
        online.update(1.01, [1.0] * 3, L, 1.0)
    assert online.update(1.0, [1.0] * 3, L, 1.0).time == 1


def test_bad_series_are_refused():
    V, _ = problems.advection_sensors()
    (xi,) = fd.SpatialCoordinate(V.mesh())
    for times, entries, message in [
        ([0, 0], [1, 2], "strictly increasing"),
        ([0, 1], [1], "an entry for each"),
        ([0, 1], [1, [1, 2]], "has shape"),
        ([0, 1], [1, "2"], r"functions\[1\] must be"),
        ([0, 1], [1, np.nan], "not finite"),
        ([0, 1], [xi, 2 * xi], "give it V="),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            fg.TimeSeries(times, entries)
    assert fd.assemble(fg.TimeSeries([0, 1], [1, xi], V)(1.0) * fd.dx) == pytest.approx(1.6**2 / 2)


def test_an_online_filter_reads_a_forms_functions_at_each_update():
    V, L = problems.advection_sensors()
    source = fd.Function(V)
    model = fg.SPDE(V, F=lambda t, x: source * fd.TestFunction(V) * fd.dx, Q=fg.Modes(V, [0.0]))
    online = fg.ParticleFilter(model, 0.0, dt=0.5, particles=8, lag=1, seed=1)
    for time, rate, expected in [(1.0, 1.0, 1.0), (2.0, 3.0, 4.0)]:
        source.assign(rate)
        np.testing.assert_allclose(L(online.update(time, [0.0] * 3, L, 1.0).mean), expected)


PULSE = ([0, 1.05, 1.1, 1.15, 3], [0, 0, 20.0, 0, 0])


@pytest.mark.parametrize("kind", ["number", "field", "delayed", "called", "petsc"])
def test_a_step_takes_the_average_of_the_entries_that_it_passes_over(kind):
    V, L = problems.advection_sensors()
    entries = [fd.Function(V).assign(value) for value in PULSE[1]] if kind == "field" else PULSE[1]
    rain = fg.TimeSeries(PULSE[0], entries)
    drifts = {"delayed": lambda t, x: rain(t + 0.15), "called": lambda t, x: float(rain(t))}
    F = drifts.get(kind, lambda t, x: rain(t))
    model = fg.SPDE(V, F=F, Q=fg.Modes(V, [0.0]), compiled=kind != "petsc")
    with pytest.warns(fg.PerformanceWarning) if kind == "called" else nullcontext():
        np.testing.assert_allclose(L(path(model, times=[2.0], dt=0.25)[0]), 1.0)


def test_filters_and_forecasts_average_a_pulse():
    (V, L), rain = problems.advection_sensors(), fg.TimeSeries(*PULSE)
    model = fg.SPDE(V, F=lambda t, x: rain(t), Q=fg.Modes(V, [1e-6]))
    online = fg.ParticleFilter(model, 0.0, dt=0.25, particles=8, seed=1)
    early = online.run(fg.Observations([1.0], [[0.0] * 3], L, 1.0))
    means = [fg.forecast(model, early, [2.0], dt=0.25).mean[0]]
    means += [online.update(time, [1.0] * 3, L, 1.0).mean for time in (1.5, 2.0)]
    means += fg.kalman_filter(model, fg.Observations([2.0], [[0.0] * 3], L, 1.0), 0.0, dt=0.25).mean
    np.testing.assert_allclose([L(mean) for mean in means], 1.0, atol=1e-4)


def test_a_step_that_passes_over_no_entry_takes_the_value_at_its_start():
    (V, L), ramp = problems.advection_sensors(), fg.TimeSeries(np.arange(11) / 10, np.arange(11) / 10)
    model = fg.SPDE(V, F=lambda t, x: ramp(t), Q=fg.Modes(V, [0.0]))
    for dt, expected in [(0.1, 0.45), (0.25, 0.5)]:
        np.testing.assert_allclose(L(path(model, times=[1.0], dt=dt)[0]), expected)


@pytest.mark.parametrize("part", ["G", "bcs"])
def test_a_pulse_that_cannot_be_averaged_is_refused_but_a_finely_sampled_series_is_not(part):
    V, _ = problems.advection_sensors()

    def model(series):
        parts = {"G": lambda t, x: series(t), "bcs": lambda t: fd.DirichletBC(V, series(t), 1)}
        return fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0), **{part: parts[part]})

    with pytest.raises(ValueError, match=f"in {part} has a pulse at time 1.1.*at most 0.05"):
        path(model(fg.TimeSeries(*PULSE)), times=[2.0], dt=0.25)
    times = np.linspace(0, 3, 301)
    for values in (np.random.default_rng(0).normal(size=301), np.cos(8 * np.pi * times)):
        path(model(fg.TimeSeries(times, values)), times=[2.0], dt=0.25)
