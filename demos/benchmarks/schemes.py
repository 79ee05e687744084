"""What the other time steps cost. Each ratio of CPU times comes from one run.

./run python demos/benchmarks/schemes.py

implicit  An EnKF follows rain into a soil of uncertain wetness, by Richards' equation with 1,000 dofs. Under
          `Implicit` its whole time is counted, with its set-up and its updates. The baseline is an EnKF whose
          `step=` calls a NonlinearVariationalSolver, and only the time in that solver is counted.
order     The dense case of published.py, under the default step and under `RungeKutta(order=3)`.
calls     How often the localised filter calls a user's `step=`, on fronts, with 100 particles.
"""

import warnings
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from harness import common, jobs, published_cases, twin_cases
from scipy import sparse

import fem_guided as fg

PARTS = ["implicit", "order", "calls"]
parser = common.parser(__doc__)
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
options = common.arguments(parser)
warnings.simplefilter("ignore", fg.InferenceWarning)


def saturation(h: Any) -> Any:
    return (1 + 4 * h**2) ** -0.5


def richards(mesh: Any) -> list[Any]:
    V = fd.FunctionSpace(mesh, "CG", 1)
    v, dx = fd.TestFunction(V), fd.dx(degree=3)
    dimension = mesh.geometric_dimension
    height = fd.SpatialCoordinate(mesh)[dimension - 1]
    dt, times = 0.02, [0.04] if options.quick else [0.1, 0.2, 0.3, 0.4]
    steps = round(times[-1] / dt)

    def water(h: Any) -> Any:
        return 0.35 * saturation(h) * v * dx

    def flow(t: Any, h: Any) -> Any:
        rain = 0.1 * v * fd.ds(2 * dimension)
        return rain - 0.5 * saturation(h) ** 3 * fd.inner(fd.grad(h + height), fd.grad(v)) * dx

    head, before = fd.Function(V), fd.Function(V)
    problem = fd.NonlinearVariationalProblem(water(head) - water(before) - dt * flow(0, head), head)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_linesearch_type": "bt"})
    solves = []

    def advance(t: float, dt: float, h: fd.Function) -> None:
        before.assign(h)
        head.assign(h)
        solves.append(jobs.cpu_timed(solver.solve)[1])
        h.assign(head)

    # A unit of head holds about 0.1 of water, so the two models have much the same noise.
    in_water, in_head, at_first = (fg.Matern.from_range(V, std, 0.3) for std in (0.02, 0.2, 0.3))
    implicit = fg.SPDE(V, None, flow, in_water, M=water, scheme=fg.schemes.Implicit())
    own = fg.SPDE(V, Q=in_head, step=advance)
    x0 = fg.Gaussian(-1.5, at_first)
    sensors = fg.point_values(V, np.array([[0.2, 0.3], [0.8, 0.6], [0.5, 0.8]])[:, -dimension:])
    _, data = fg.simulate(implicit, x0, times, sensors, 0.05**2, dt=dt, seed=options.seed)

    def run(model: fg.SPDE, members: int) -> tuple[float, float]:
        """The CPU seconds, and the rms spread of the heads."""
        settings: dict[str, Any] = {"dt": dt, "members": members, "seed": options.seed}
        fg.ensemble_kalman_filter(model, data[:1], x0, dt=dt, members=2, seed=options.seed)  # it compiles
        solves.clear()
        result, seconds = jobs.cpu_timed(fg.ensemble_kalman_filter, model, data, x0, **settings)
        return seconds, np.sqrt(np.mean([fd.assemble(variance * dx) for variance in result.variance]))

    members = 4 if options.quick else 100
    seconds, spread = run(implicit, members)
    _, its_spread = run(own, 4 if options.quick else 16)
    ours, theirs = seconds / members / steps, np.mean(solves)
    return [f"{dimension}D", V.dim(), 1e3 * ours, 1e3 * theirs, theirs / ours, spread, its_spread]


def implicit() -> None:
    if options.quick:
        meshes = [fd.UnitIntervalMesh(20, comm=fd.COMM_SELF)]
    else:
        meshes = [fd.UnitIntervalMesh(999, comm=fd.COMM_SELF), fd.UnitSquareMesh(31, 31, comm=fd.COMM_SELF)]
    header = ["a particle's step", "dofs", "Implicit, ms", "a solver each, ms", "times as fast"]
    common.table([*header, "our spread of heads", "its spread"], list(map(richards, meshes)))


def order() -> None:
    default = published_cases.CASES["dense"]
    brief: dict[str, Any] = {"observations": 1, "spin_up": 1.0, "truths": 1}
    if options.quick:
        default = replace(default, every=8, **brief)
    cases = [default, replace(default, dt=0.25, scheme=fg.schemes.RungeKutta(order=3))]
    for case in [] if options.quick else cases:
        published_cases.filtered(replace(case, **brief), 0)  # it compiles
    seeds = 1000 * options.seed + np.arange(default.truths)
    runs = [[published_cases.filtered(case, int(seed)) for case in cases] for seed in seeds]
    rows = []
    for method in ("LETKF", "ours"):
        errors = np.array([[record[method] for record in pair] for pair in runs]).T
        seconds = np.sum([[record[f"{method} seconds"] for record in pair] for pair in runs], axis=0)
        rows.append([method, *(common.spread(own, 3) for own in errors), *seconds, seconds[1] / seconds[0]])
    header = ["rms error", "default, dt = 0.025", "order 3, dt = 0.25", "default, s", "order 3, s", "ratio"]
    common.table(header, rows)


def calls() -> None:
    twin = twin_cases.fronts(comm=fd.COMM_SELF)
    V = twin.model.V
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    stiffness = sparse.csr_array(fd.assemble(u.dx(0) * v.dx(0) * fd.dx).petscmat.getValuesCSR()[::-1])
    diffusion = -0.002 * V.dim() * stiffness.toarray()
    count = 0

    def advance(t: float, dt: float, x: fd.Function) -> None:
        nonlocal count
        count += 1
        values = x.dat.data
        values += dt * (diffusion @ values + 8 * (values - values**3))

    alone = fg.SPDE(V, Q=twin.model.Q, lumped=True, step=advance)
    guided = fg.SPDE(V, twin.model.A, lambda t, x: 8 * (x - x**3), twin.model.Q, lumped=True, step=advance)
    dt, size = 0.04, 16 if options.quick else 100
    times = [0.08] if options.quick else np.arange(1.0, 9.0)
    kinds: dict[str, Any] = {"Gaussian": {"covariance": 0.03**2}, "counts": {"likelihood": fg.Poisson(5.0)}}
    rows = []
    for kind, noise in kinds.items():
        truth, data = fg.simulate(alone, 0.0, times, twin.sensors, dt=dt, seed=options.seed, **noise)
        common_settings: dict[str, Any] = {"dt": dt, "seed": options.seed}
        runs: dict[str, Any] = {
            "EnKF": (fg.ensemble_kalman_filter, alone, {"members": size, "localisation": 0.4}),
            "localised": (fg.particle_filter, alone, {"particles": size, "localisation": "auto"}),
            "localised, with A and F": (
                fg.particle_filter,
                guided,
                {"particles": size, "localisation": "auto"},
            ),
        }
        counts = {}
        for name, (method, model, settings) in runs.items():
            count = 0
            result = method(model, data, 0.0, **common_settings, **settings)
            counts[name] = count
            crps = np.mean(list(map(fg.scores.gaussian_crps, result.mean, result.variance, truth)))
            rows.append([kind, name, count, count / counts["EnKF"], crps])
    common.table(["data", "filter", "calls", "calls over the EnKF's", "CRPS"], rows)


for part in options.parts:
    {"implicit": implicit, "order": order, "calls": calls}[part]()
