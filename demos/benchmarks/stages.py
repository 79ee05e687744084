"""Where the time goes.

./run mpiexec -n 2 python demos/benchmarks/stages.py

The stages are PETSc's events. The compiled loop is one event, so it is split by timing it again without the
guide, and then without the drift too. Communication includes waiting for the other member.
"""

import copy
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


rows: list[list[Any]] = []


def measure(name: str, model: fg.SPDE, data: fg.Observations, dt: float, priors: Any, paper: bool) -> None:
    """Add the filter and the sampler to the table, with the paper's settings or the linearised guide."""
    label = f"{name}, paper" if paper else f"{name}, linearised"
    shared: dict[str, Any] = {"dt": dt, "seed": options.seed, "ensemble": ensemble}

    settings = cases.PAPER_FILTER if paper else cases.FIXED_FILTER
    window = 1 if paper else 3  # the observations that a particle is moved over
    loop = split(model, data[:window], dt, settings["guide"], particles // members)
    online = fg.ParticleFilter(model, 0.0, particles=particles, **shared, **settings)
    _, seconds, spent = logged(online.run, data)
    rows.append([f"filter: {label}", *shares(seconds, spent, loop)])

    settings = cases.PAPER_SAMPLER if paper else {"moves": "pcn"}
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
