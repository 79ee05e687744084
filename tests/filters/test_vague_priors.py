"""Priors up to a million times wider than the noise."""

import warnings
from fractions import Fraction

import firedrake as fd
import numpy as np
import pytest

import fem_guided as fg

VALUES = np.array([3.1, 4.9, 8.2, 9.4, 12.8, 14.1, 17.3, 18.8])


def level_and_slope(width, slope_in_F=False, missing=0):
    """The second species is the first one's rate of change, and only the first is seen."""
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(1), "DG", 0, dim=2)
    Q = fg.WhiteNoise(V, [1.0, 0.3])
    if slope_in_F:
        model = fg.SPDE(V, F=lambda t, x: fd.as_vector([x[1], 0]), Q=Q)
    else:
        model = fg.SPDE(V, A=fd.TrialFunction(V)[1] * fd.TestFunction(V)[0] * fd.dx, Q=Q, theta=1)
    values = np.where(np.arange(8) < missing, np.nan, VALUES)[:, None]
    data = fg.Observations(np.arange(1.0, 9), values, fg.point_values(V, [0.5], component=0), covariance=1.0)
    return model, data, fg.Gaussian(0.0, fg.WhiteNoise(V, width))


def in_fractions(width):
    """The log evidence, and the smoothed variances at the first time, with no rounding."""
    dt = Fraction(1, 4)
    step = np.array([[1, dt], [0, 1]])
    noise = step @ np.diag([dt, dt * Fraction(9, 100)]) @ step.T
    mean = np.zeros(4, dtype=object)  # of the state, and of its copy from the first time
    covariance = np.diag([Fraction(width) ** 2] * 2 + [0] * 2)
    log_evidence = 0.0
    for i, value in enumerate(VALUES):
        for _ in range(4):
            mean[:2] = step @ mean[:2]
            covariance[:2] = step @ covariance[:2]
            covariance[:, :2] = covariance[:, :2] @ step.T
            covariance[:2, :2] += noise
        if i == 0:
            covariance = np.tile(covariance[:2, :2], (2, 2))
        variance = covariance[0, 0] + 1
        gap = Fraction(value) - mean[0]
        log_evidence -= (np.log(2 * np.pi * float(variance)) + float(gap**2 / variance)) / 2
        mean = mean + covariance[0] * gap / variance
        covariance = covariance - np.outer(covariance[0], covariance[0]) / variance
    return log_evidence, covariance.diagonal()[2:].astype(float)


def first_variances(result):
    return result.variance[0].dat.data_ro.ravel()


@pytest.mark.parametrize("width", [1.0, 1e2, 1e6])
def test_the_kalman_methods_agree_with_exact_arithmetic(width):
    log_evidence, variances = in_fractions(width)
    problem = level_and_slope(width)
    smoothed = fg.kalman_smoother(*problem, dt=0.25)
    assert first_variances(smoothed) == pytest.approx(variances, rel=1e-6)
    assert smoothed.log_evidence == pytest.approx(log_evidence, abs=1e-6)
    assert fg.unscented_kalman_filter(*problem, dt=0.25).log_evidence == pytest.approx(log_evidence, abs=1e-6)


def test_the_monte_carlo_methods_agree_with_exact_arithmetic():
    log_evidence, variances = in_fractions(1e6)
    problem = level_and_slope(1e6)
    settings = {"dt": 0.25, "seed": 1}
    assert fg.log_evidence(*problem, **settings) == pytest.approx(log_evidence, abs=0.05)
    ensemble = fg.ensemble_kalman_filter(*problem, members=1000, **settings)
    assert ensemble.log_evidence == pytest.approx(log_evidence, abs=0.4)
    smoothed = fg.particle_smoother(*problem, particles=1000, **settings)
    assert first_variances(smoothed) == pytest.approx(variances, rel=0.18)  # 4 √(2 / 1000)
    assert first_variances(fg.smooth(*problem, iterations=600, **settings)) == pytest.approx(
        variances, rel=0.3
    )


@pytest.mark.parametrize(
    "variant, options",
    [({}, {}), ({}, {"tempering": None}), ({"slope_in_F": True}, {}), ({"missing": 4}, {})],
)
def test_the_filter_waits_for_the_slope(variant, options):
    problem = level_and_slope(1e6, **variant)
    exact = fg.kalman_filter(*problem, dt=0.25)
    with warnings.catch_warnings():
        warnings.simplefilter("error", fg.InferenceWarning)
        result = fg.particle_filter(*problem, dt=0.25, particles=1000, seed=1, **options)
    assert result.log_evidence == pytest.approx(exact.log_evidence, abs=0.3)
    assert result.variance[-1].dat.data_ro == pytest.approx(exact.variance[-1].dat.data_ro, rel=0.25)


def test_a_given_lag_is_kept_with_a_warning():
    with pytest.warns(fg.InferenceWarning, match="still vague"):
        fg.particle_filter(*level_and_slope(1e3), dt=0.25, lag=1, seed=1)


def test_vague_draws_of_x0_get_a_warning():
    model, data, _ = level_and_slope(1.0)
    with pytest.warns(fg.InferenceWarning, match="draws of x0"):
        fg.particle_filter(model, data[:2], lambda rng: fd.Constant(rng.normal(0, 1e3, 2)), dt=0.25, seed=1)


def test_a_window_that_has_grown_resumes(tmp_path):
    model, data, x0 = level_and_slope(1e6, missing=2)
    settings = {"dt": 0.25, "seed": 1, "tempering": None}
    fg.particle_filter(model, data[:3], x0, checkpoint=tmp_path, **settings)
    resumed = fg.particle_filter(model, data, x0, checkpoint=tmp_path, **settings)
    assert resumed.log_evidence == pytest.approx(fg.particle_filter(model, data, x0, **settings).log_evidence)


@pytest.mark.parametrize("prior", ["field", "level"])
def test_truncation_keeps_what_a_vague_prior_needs(prior):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(30), "CG", 1)
    A = -0.01 * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx
    model = fg.SPDE(V, A, Q=fg.WhiteNoise(V, 1.0))
    L = fg.point_values(V, np.linspace(0.1, 0.9, 6))
    _, data = fg.simulate(model, 0.0, np.arange(1, 9) / 4, L, 1.0, dt=0.125, seed=0)
    covariance = fg.WhiteNoise(V, 1e6) if prior == "field" else fg.Modes(V, [fd.Function(V).assign(1e6)])
    problem = model, data, fg.Gaussian(0.0, covariance)
    exact = fg.kalman_filter(*problem, dt=0.125).log_evidence
    for guide in (None, fg.guides.Linearised()):
        assert fg.log_evidence(*problem, dt=0.125, guide=guide, seed=1) == pytest.approx(exact, abs=0.3)
    assert fg.particle_filter(*problem, dt=0.125, particles=500, seed=1).log_evidence == pytest.approx(
        exact, abs=0.6
    )
