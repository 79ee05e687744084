"""Where the time goes, and how far the ensemble would scale.

./run mpiexec -n 2 python demos/benchmarks/shares.py

The stages are PETSc's events. The compiled loop is one event, so it is split by timing it again without the
guide, and then without the drift too. Communication includes waiting for the other member.

The estimate for P members is `repeated + shared / P + messages`. The guide's factors and all that no event
covers count as repeated on every member, and the shared part is rounded up to tiles of 8 particles. Each
resampling is taken to move a member's whole share of particles, and each collective to take log₂ P messages.
"""

import copy
import math
import warnings
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from harness import cases, common, timed

import fem_guided as fg
from fem_guided.guides.pilot import Pilot
from fem_guided.guides.proposal import GUIDE_MEMORY, Proposal
from fem_guided.runs.problem import Problem

options = common.arguments(common.parser(__doc__))
count = 1 if options.quick else 5  # of observations
particles = 16 if options.quick else 128
iterations = 3 if options.quick else 300
LATENCY = 5e-6  # of a modest cluster, in seconds
BANDWIDTH = 1e9  # in bytes per second
EVENTS = [PETSc.Log.Event(f"fem_guided.{name}") for name in ("noise", "propagate", "guide", "communicate")]
PETSc.Log.begin()
warnings.simplefilter("ignore", fg.InferenceWarning)
ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
members = ensemble.ensemble_size


def logged(call: Any, *arguments: Any, **settings: Any) -> tuple[Any, float, np.ndarray]:
    before = np.array([event.getPerfInfo()["time"] for event in EVENTS])
    result, seconds = timed(call, *arguments, **settings)
    spent = [event.getPerfInfo()["time"] for event in EVENTS] - before
    return result, fd.COMM_WORLD.allreduce(seconds) / members, fd.COMM_WORLD.allreduce(spent) / members


def split(model: fg.SPDE, data: fg.Observations, dt: float, guide: Any, columns: int) -> np.ndarray:
    """The shares of the solves, the drift and the guide in the compiled loop."""
    problem = Problem("shares", model, data, 0.0, dt=dt, t0=0.0, seed=1, ensemble=None)
    stepper, start, labels = problem.stepper, problem.start, np.arange(columns)
    linear = copy.copy(stepper)
    linear.terms, pilot = [], Pilot.alone(start, problem.stream, {})
    proposals = [Proposal(own, start, problem.intervals, fg.guides.Unguided()) for own in (linear, stepper)]
    guide = problem.guide(guide, GUIDE_MEMORY)
    proposals.append(guide.make_proposal(stepper, start, problem.intervals, pilot, GUIDE_MEMORY))
    noise = stepper.source.draw(problem.stream, labels, range(proposals[0].offsets[-1]))
    states = start.base_states(problem.stream, labels).T
    times = [min(logged(proposal.run, states, None, noise)[2][1] for _ in range(5)) for proposal in proposals]
    return np.diff([0, *times]) / times[-1]


def shares(seconds: float, spent: np.ndarray, loop: np.ndarray) -> list[str]:
    noise, propagate, factors, messages = spent
    parts = [noise, *(propagate * loop), factors, messages, seconds - spent.sum()]
    return [f"{seconds:.1f}", *(f"{100 * part / seconds:.0f} %" for part in parts)]


def scaling(
    online: fg.ParticleFilter, result: Any, seconds: float, spent: np.ndarray, moves: int
) -> list[Any]:
    size = sum(array[0].nbytes for array in online._method.own_arrays().values())
    stages = sum(len(d.temperatures) for d in result.diagnostics)
    repeated, shared = seconds - spent[[0, 1, 3]].sum(), members * spent[:2].sum()

    def estimate(P: int) -> float:
        messages = stages * (
            particles / P * (size / BANDWIDTH + LATENCY) + (moves + 1) * math.log2(P) * LATENCY
        )
        return repeated + shared * 8 * math.ceil(particles / P / 8) / particles + messages * (P > 1)

    sent = fd.COMM_WORLD.allreduce(online._method.particles.bytes_sent) / stages
    return [
        round(size / 1e3),
        round(sent / 1e3),
        *(f"{estimate(1) / estimate(P):.1f}" for P in (2, 4, 8, 16)),
    ]


rows: list[list[Any]] = []
estimates: list[list[Any]] = []


def measure(name: str, model: fg.SPDE, data: fg.Observations, dt: float, priors: Any, paper: bool) -> None:
    """Add the filter and the sampler to the tables, with the paper's settings or the linearised guide."""
    label = f"{name}, paper" if paper else f"{name}, linearised"
    shared: dict[str, Any] = {"dt": dt, "seed": options.seed, "ensemble": ensemble}

    settings = cases.PAPER_FILTER if paper else cases.FIXED_FILTER
    window = 1 if paper else 3  # the observations that a particle is moved over
    moves = 30 if paper else 1
    loop = split(model, data[:window], dt, settings["guide"], particles // members)
    online = fg.ParticleFilter(model, 0.0, particles=particles, **shared, **settings)
    result, seconds, spent = logged(online.run, data)
    rows.append([f"filter: {label}", *shares(seconds, spent, loop)])
    estimates.append([label, *scaling(online, result, seconds, spent, moves)])

    settings = cases.PAPER_SAMPLER if paper else {}
    loop = split(model, data, dt, settings.get("guide"), 1)
    fg.smooth(model, data[:1], 0.0, iterations=12, **shared, **settings)  # imports ArviZ
    _, seconds, spent = logged(
        fg.smooth, model, data, 0.0, iterations=iterations, priors=priors, **shared, **settings
    )
    rows.append([f"sampler: {label}", *shares(seconds, spent, loop)])


amari = cases.amari(comm=ensemble.comm)
amari_data = cases.amari_data(amari)[:count]
square, L = cases.allen_cahn(8 if options.quick else 31, ensemble.comm)
_, square_data = fg.simulate(square, 0.0, np.arange(1, count + 1) / 4, L, 0.01, dt=0.025, seed=1)
for paper in (True, False):
    measure("Amari", amari, amari_data, dt=0.02, priors=cases.PRIORS, paper=paper)
for paper in (True, False):
    measure("Allen-Cahn", square, square_data, dt=0.025, priors={}, paper=paper)
common.table(
    ["", "seconds", "normals", "solves", "drift", "guided step", "guide's factors", "communication", "other"],
    rows,
)
common.table(
    ["", "kB in a particle", "kB sent in a resampling", *(f"speed-up on {P}" for P in (2, 4, 8, 16))],
    estimates,
)
