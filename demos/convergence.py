"""Refinement: the rates in h and in dt of a linear model, and a filter whose cost in stages ignores the mesh.

./run mpiexec -n 2 python demos/convergence.py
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

options = common.arguments(common.parser(__doc__, mesh_ranks=False))
levels, seeds = (2, 1) if options.quick else (4, 4)

meshes, steps = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), levels - 1), 0.0125 / 2 ** np.arange(levels + 1)
studies = [
    fg.convergence_study(
        eigenfunctions.build, meshes, dt=steps[levels - 1], exact=eigenfunctions.exact, seed=options.seed
    ),
    fg.convergence_study(eigenfunctions.build, meshes[1], dt=steps, samples=128, seed=options.seed),
]
figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
for study, ax in zip(studies, axes, strict=True):
    common.say(f"{study.summary()}\n")
    fg.plot.convergence(study, ax=ax)
common.save(figure, options.output / "convergence.png")

CELLS = {"Allen-Cahn": [11, 23, 47, 95], "Amari": [128, 512, 2048, 8192]}
STEPS = {"Allen-Cahn": (0.025, [0.25, 0.5, 0.75]), "Amari": (0.1, [1.0, 2.0, 3.0])}


def problem(case: str, cells: int) -> tuple[fg.SPDE, Any]:
    if case == "Allen-Cahn":
        return cases.allen_cahn(cells, fd.COMM_SELF)
    model = fg.models.amari(cells, comm=fd.COMM_SELF, correlation_length=0.5)
    return model, fg.models.amari_sensors(model.V)


def work(case: str, cells: int, seed: int) -> dict[str, Any]:
    """The paper's filter, on the same observations for every mesh."""
    (dt, times), (model, L) = STEPS[case], problem(case, CELLS[case][1])
    values = fg.simulate(model, 0.0, times, L, 0.01, dt=dt, seed=options.seed)[1].values
    model, L = problem(case, cells)
    result = fg.particle_filter(
        model, fg.Observations(times, values, L, 0.01), 0.0, dt=dt, particles=64, seed=options.seed + seed,
        guide=fg.guides.OrnsteinUhlenbeck(), tempering=fg.Tempering(moves=3, beta=0.5, ess=0.75),
    )  # fmt: skip
    return {
        "dofs": model.V.dim(),
        "ESS of 64": np.mean([d.ess for d in result.diagnostics]),
        "stages": np.mean([len(d.temperatures) for d in result.diagnostics]),
        "pCN acceptance": np.mean([rate for d in result.diagnostics for rate in d.acceptance]),
        "log evidence": result.log_evidence,
    }


groups = [(case, cells) for case in CELLS for cells in CELLS[case][: 1 if options.quick else None]]
todo = [(*group, seed) for group in groups for seed in range(seeds)]
runs = jobs.run(work, todo, options.output / "convergence_runs", [options.seed])
columns = ["ESS of 64", "stages", "pCN acceptance", "log evidence"]
common.table(
    ["", "dofs", *columns],
    [
        [
            g[0],
            runs[*g, 0]["dofs"],
            *(common.spread([runs[*g, s][name] for s in range(seeds)]) for name in columns),
        ]
        for g in groups
    ],
)
