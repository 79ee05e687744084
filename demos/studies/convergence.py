"""Refinement: the rates in h and in dt of a linear model, and a filter whose cost in stages ignores the mesh.

./run mpiexec -n 2 python demos/studies/convergence.py
"""

from typing import Any

import cases
import common
import eigenfunctions
import firedrake as fd
import jobs
import matplotlib.pyplot as plt
import numpy as np

import fem_guided as fg

options = common.arguments(common.parser(__doc__))
levels = 2 if options.quick else 4
seeds = 1 if options.quick else 4

# The linear model: first in h, against its exact solution, and then in dt.
meshes = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), levels - 1)
steps = 0.0125 / 2 ** np.arange(levels + 1)
in_space = fg.convergence_study(
    eigenfunctions.build, meshes, dt=steps[levels - 1], exact=eigenfunctions.exact, seed=options.seed
)
in_time = fg.convergence_study(eigenfunctions.build, meshes[1], dt=steps, samples=128, seed=options.seed)
figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
for study, ax in zip([in_space, in_time], axes, strict=True):
    common.say(f"{study.summary()}\n")
    fg.plot.convergence(study, ax=ax)
common.save(figure, options.output / "convergence.png")

# The paper's filter on two nonlinear models, as their meshes are refined.
CELLS = {"Allen-Cahn": [11, 23, 47, 95], "Amari": [128, 512, 2048, 8192]}
DT = {"Allen-Cahn": 0.025, "Amari": 0.1}
TIMES = {"Allen-Cahn": [0.25, 0.5, 0.75], "Amari": [1.0, 2.0, 3.0]}


def problem(case: str, cells: int) -> tuple[fg.SPDE, Any]:
    if case == "Allen-Cahn":
        return cases.allen_cahn(cells, fd.COMM_SELF)
    model = fg.models.amari(cells, comm=fd.COMM_SELF, correlation_length=0.5)
    return model, fg.models.amari_sensors(model.V)


def work(case: str, cells: int, seed: int) -> dict[str, Any]:
    """The paper's filter, on the same observations for every mesh."""
    model, L = problem(case, CELLS[case][1])
    _, simulated = fg.simulate(model, 0.0, TIMES[case], L, 0.01, dt=DT[case], seed=options.seed)
    model, L = problem(case, cells)
    data = fg.Observations(TIMES[case], simulated.values, L, 0.01)
    result = fg.particle_filter(
        model,
        data,
        0.0,
        dt=DT[case],
        particles=64,
        seed=options.seed + seed,
        guide=fg.guides.OrnsteinUhlenbeck(),
        tempering=fg.Tempering(moves=3, beta=0.5, ess=0.75),
    )
    return {
        "dofs": model.V.dim(),
        "ESS of 64": np.mean([d.ess for d in result.diagnostics]),
        "stages": np.mean([len(d.temperatures) for d in result.diagnostics]),
        "pCN acceptance": np.mean([rate for d in result.diagnostics for rate in d.acceptance]),
        "log evidence": result.log_evidence,
    }


sizes = 1 if options.quick else 4
groups = [(case, cells) for case in CELLS for cells in CELLS[case][:sizes]]
todo = [(case, cells, seed) for case, cells in groups for seed in range(seeds)]
runs = jobs.run(work, todo, options.output / "convergence_runs", [options.seed])

columns = ["ESS of 64", "stages", "pCN acceptance", "log evidence"]
rows = []
for case, cells in groups:
    own = [runs[case, cells, seed] for seed in range(seeds)]
    spreads = [common.spread([run[name] for run in own]) for name in columns]
    rows.append([case, own[0]["dofs"], *spreads])
common.table(["", "dofs", *columns], rows)
