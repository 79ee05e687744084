"""Two twin experiments that others have published, with a truth from a spectral solver.

Kuramoto–Sivashinsky on a ring of length 32π with 128 points is seen once a time unit, with errors of 1. The
truth has no noise. The dense case sees every point, and the sparse one every eighth. docs/comparison.md names
the sources. The filters' model is a finite element one with a little noise. Ours has localisation="auto" and
100 particles, and the LETKF is tuned. The score is the rms error of the mean after the first quarter.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import jobs
import numpy as np
import twin_cases
from scipy import fft, integrate

import fem_guided as fg

LENGTH, POINTS = 32 * np.pi, 128
GRID = np.arange(POINTS) * LENGTH / POINTS
WAVE_NUMBERS = 2 * np.pi * fft.rfftfreq(POINTS, LENGTH / POINTS)


@dataclass(frozen=True)
class Case:
    every: int  # of the points, that has a sensor
    observations: int
    noise: float  # of the filters' model
    dt: float
    members: int  # of the LETKF
    radius: float
    truths: int
    spin_up: float = 150.0
    scheme: Any = None


CASES = {
    "dense": Case(every=1, observations=200, noise=0.01, dt=0.025, members=24, radius=50.0, truths=4),
    "sparse": Case(every=8, observations=400, noise=0.02, dt=0.05, members=100, radius=35.0, truths=8),
}


def spectral_truth(case: Case, generator: np.random.Generator) -> np.ndarray:
    """On the grid, at the start and at each observation."""

    def slope(t: float, x: np.ndarray) -> np.ndarray:
        k = WAVE_NUMBERS
        return fft.irfft((k**2 - k**4) * fft.rfft(x) - 0.5j * k * fft.rfft(x**2))

    start = np.cos(GRID / 16) * (1 + np.sin(GRID / 16)) + 0.01 * generator.standard_normal(POINTS)
    times = case.spin_up + np.arange(case.observations + 1)
    return integrate.solve_ivp(slope, (0, times[-1]), start - start.mean(), t_eval=times, rtol=1e-6).y.T


def interpolated(V: Any, values: np.ndarray) -> fd.Function:
    """The trigonometric polynomial through values on the grid."""
    function = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0])
    amplitudes = fft.rfft(values) * np.r_[1, np.full(POINTS // 2 - 1, 2), 1] / POINTS
    function.dat.data[:] = (np.exp(1j * np.outer(function.dat.data_ro, WAVE_NUMBERS)) @ amplitudes).real
    return function


def filtered(case: Case, seed: int) -> dict[str, Any]:
    """The score and the CPU seconds of each filter, on one truth."""
    generator = np.random.default_rng(seed)
    truth = spectral_truth(case, generator)
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(POINTS, LENGTH, comm=fd.COMM_SELF), "CG", 3)
    model = twin_cases.kuramoto_sivashinsky_model(
        V, fg.Matern.from_range(V, case.noise, 3.0, 1.5), penalty=30, scheme=case.scheme
    )
    x0 = fg.Gaussian(interpolated(V, truth[0]), fg.Matern.from_range(V, 0.5, 3.0, 1.5))
    values = (truth[1:] + generator.standard_normal(truth[1:].shape))[:, :: case.every]
    data = fg.Observations(np.arange(1.0, len(truth)), values, fg.point_values(V, GRID[:: case.every]), 1.0)
    everywhere = fg.point_values(V, GRID)
    letkf = partial(fg.ensemble_kalman_filter, members=case.members, analysis="transform", inflation=1.02)
    methods: dict[str, Any] = {
        "ours": partial(fg.particle_filter, localisation="auto"),
        "LETKF": partial(letkf, localisation=case.radius),
    }
    record: dict[str, Any] = {}
    for method, run in methods.items():
        result, seconds = jobs.cpu_timed(run, model, data, x0, dt=case.dt, seed=seed, keep=0)
        errors = np.sqrt(np.mean((np.array(list(map(everywhere, result.mean))) - truth[1:]) ** 2, axis=1))
        record |= {method: errors[len(errors) // 4 :].mean(), f"{method} seconds": seconds}
    return record
