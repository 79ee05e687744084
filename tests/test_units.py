"""No answer depends on the units of the species, of length or of time."""

from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fem_guided as fg

TIMES = np.arange(1.0, 5)
VALUES = np.array([[0.3, 0.1, -1.2], [0.9, 0.4, -2.0], [1.4, 0.2, -2.2], [0.5, -0.3, -1.0]])
METHODS = {
    "kalman_filter": {},
    "kalman_smoother": {},
    "unscented_kalman_filter": {},
    "ensemble_kalman_filter": {"members": 20, "seed": 1},
    "particle_filter": {"particles": 20, "seed": 1},
    "particle_smoother": {"particles": 20, "seed": 1},
    "smooth": {"iterations": 10, "seed": 1},
}


@dataclass(frozen=True)
class Units:
    """The numbers that stand for 1."""

    species: tuple[float, float] = (1.0, 1.0)
    length: float = 1.0
    time: float = 1.0
    origin: float = 0.0


def problem(units, coupling="A", noise=1.0):
    """The second species feeds the first, by way of `A` or `F`. Only with "A" do they diffuse."""
    V = fd.VectorFunctionSpace(fd.IntervalMesh(4, units.length), "CG", 1, dim=2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    species = np.array(units.species)
    feed = fd.Constant(0.5 * species[0] / species[1] / units.time)
    A = -fd.Constant(0.3 / units.time) * fd.inner(u, v) * fd.dx
    if coupling != "F":
        diffusivity = fd.Constant((0.05 if coupling == "A" else 0) * units.length**2 / units.time)
        A += (feed * u[1] * v[0] - diffusivity * fd.inner(u.dx(0), v.dx(0))) * fd.dx
    F = (lambda t, x: fd.as_vector([feed * x[1], 0])) if coupling == "F" else None

    def matern(std):
        return fg.Matern.from_range(V, list(std), units.length, 1.5)

    model = fg.SPDE(V, A, F, matern(species * [1, noise] / units.time**0.5))
    L = fg.point_values(V, units.length * np.array([0.2, 0.7]), component=0)
    L = L.join(fg.point_values(V, [0.4 * units.length], component=1))
    seen = species[[0, 0, 1]]
    data = fg.Observations(units.origin + units.time * TIMES, VALUES * seen, L, np.diag(0.1 * seen**2))
    return model, data, fg.Gaussian(0.0, matern(species))


def timing(units):
    return {"dt": units.time / 4, "t0": units.origin, "extra_times": [units.origin + 1.5 * units.time]}


@cache
def answers(units, coupling):
    """Those of every method, converted back."""
    arguments = problem(units, coupling)
    jacobian = len(TIMES) * np.log(units.species)[[0, 0, 1]].sum()
    evidence = fg.log_evidence(*arguments, dt=units.time / 4, t0=units.origin, particles=20, seed=1)
    found = {"log_evidence": evidence + jacobian}
    for name, options in METHODS.items():
        result = getattr(fg, name)(*arguments, **timing(units), **options)
        means = [f.dat.data_ro / units.species for f in (*result.mean, *result.extra.mean)]
        deviations = [f.dat.data_ro**0.5 / units.species for f in (*result.variance, *result.extra.variance)]
        found[name] = np.array([means, deviations])
        if name != "smooth":
            found[f"evidence of {name}"] = result.log_evidence + jacobian
    return found


def assert_same(units, coupling, tolerance):
    for name, expected in answers(Units(), coupling).items():
        assert answers(units, coupling)[name] == pytest.approx(expected, abs=tolerance), name


def powers(most):
    return st.integers(-most, most).map(lambda exponent: 10.0**exponent)


@settings(max_examples=3)
@given(st.builds(Units, st.tuples(powers(6), powers(6)), powers(3), powers(6)), st.sampled_from(["A", "F"]))
@example(Units((1.0, 1e12), 1e3), "A")
@example(Units((1.0, 1e-12), 1e-3), "A")
@example(Units((1e-12, 1.0), time=1e-9), "F")
@example(Units((1e-15, 1.0)), "A alone")
def test_the_same_seed_gives_the_same_answers_in_any_units(units, coupling):
    assert_same(units, coupling, 1e-4)  # the noise has single precision


@pytest.mark.parametrize("coupling", ["A", "F"])
def test_milliseconds_in_unix_time(coupling):
    assert_same(Units(time=1e-3, origin=1.7e9), coupling, 5e-3)  # the gaps are rounded by 2 parts in 10⁴


def test_steps_that_the_times_cannot_resolve_are_refused():
    units = Units(time=1e-6, origin=1.7e9)
    with pytest.raises(ValueError, match="nearer origin"):
        fg.kalman_filter(*problem(units), **timing(units))


def test_a_checkpoint_notices_a_change_in_a_small_species(tmp_path):
    units = Units((1.0, 1e-12))
    options = {"particles": 5, "checkpoint": tmp_path, **timing(units)}
    fg.particle_filter(*problem(units), **options)
    with pytest.raises(ValueError, match="another model"):
        fg.particle_filter(*problem(units, noise=2.0), **options)
