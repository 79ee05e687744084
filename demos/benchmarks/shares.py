"""How the default filter gains from ensemble members, and the share of its work that they do not divide.

./run mpiexec -n 4 python demos/benchmarks/shares.py

The filter runs on 1, 2, 4, ... of the ranks while the others sleep. The speed-up by the clock is given where
each member has a core. Busy cores slow each other, so beside it is the machine's limit: the gain in
throughput when each of them runs a whole filter of its own.

There need not be so many cores for the estimate. Each member notes the processor time that it spends from one
collective call to the next. The critical path is the sum of the slowest member's times, so it holds all that
the members repeat, Python included, and all that they share unevenly. Members that take turns on a core also
spoil each other's caches, which counts against them. The messages are added from a model: each collective
takes log₂ P latencies, and what the busiest member sends travels at the bandwidth.

The undivided share is the `u` for which `u + (1 − u) / P` is the critical path over one member's time. The
last column is the speed-up that this share and these messages would leave on 16 members.
"""

import math
import os
import time
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
from harness import cases, common
from mpi4py import MPI

import fem_guided as fg
from fem_guided.runs.particles import Particles

parser = common.parser(__doc__)
parser.add_argument("--particles", type=int, default=128)
parser.add_argument("--members", type=int, nargs="+", default=[2, 4, 8, 16])
options = common.arguments(parser)
count = 2 if options.quick else 10  # of observations
repeats = 1 if options.quick else 2
particles = 16 if options.quick else options.particles
LATENCY = 2e-6  # in seconds
BANDWIDTH = 5e9  # in bytes per second
world = MPI.COMM_WORLD
warnings.simplefilter("ignore", fg.InferenceWarning)


class Log:
    """This member's processor time before each collective call, and the bytes that it gave to the call."""

    def __init__(self) -> None:
        self.start()

    def start(self) -> None:
        self.entries: list[tuple[float, int]] = []
        self.resumed = time.thread_time()

    def note(self, sent: int = 0) -> None:
        self.entries.append((time.thread_time() - self.resumed, sent))

    def watching(self, call: Callable[..., Any], sent: Callable[..., int]) -> Callable[..., Any]:
        def watched(*arguments: Any, **settings: Any) -> Any:
            self.note(sent(*arguments))
            result = call(*arguments, **settings)
            self.resumed = time.thread_time()
            return result

        return watched


def buffer_bytes(_comm: MPI.Comm, *arguments: Any) -> int:
    buffers = [argument[0] if isinstance(argument, list) else argument for argument in arguments]
    return max((buffer.nbytes for buffer in buffers if isinstance(buffer, np.ndarray)), default=0)


def particle_bytes(held: Particles, ancestors: np.ndarray, owners: np.ndarray, arrays: Any, *_: Any) -> int:
    leaving = (held.owners[ancestors] == held.members.rank) & (owners != held.members.rank)
    return int(leaving.sum()) * sum(array[0].nbytes for array in arrays)


class Watched(MPI.Intracomm):
    """A communicator whose collective calls go into the log."""


log = Log()
for name in [
    "Allgather",
    "Allgatherv",
    "Allreduce",
    "Alltoallv",
    "Barrier",
    "Exscan",
    "allgather",
    "allreduce",
    "bcast",
]:
    setattr(Watched, name, log.watching(getattr(MPI.Intracomm, name), buffer_bytes))


def sleep_until_all_arrive() -> None:
    arrived = world.Ibarrier()
    while not arrived.Test():
        time.sleep(0.05)


def run(model: fg.SPDE, data: fg.Observations, dt: float, members: Watched) -> tuple[float, np.ndarray]:
    """The seconds by the clock, and the logs as (member, entry, 2)."""
    ensemble = SimpleNamespace(comm=MPI.COMM_SELF, ensemble_comm=members, global_comm=members)
    online = fg.ParticleFilter(model, 0.0, dt=dt, particles=particles, seed=options.seed, ensemble=ensemble)
    members.Barrier()
    began = time.perf_counter()
    log.start()
    with mock.patch.object(Particles, "_exchange", log.watching(Particles._exchange, particle_bytes)):
        online.run(data)
    log.note()
    seconds = time.perf_counter() - began
    entries = np.array(log.entries)
    return members.allreduce(seconds, op=MPI.MAX), np.array(members.allgather(entries))


def measure(name: str, model: fg.SPDE, data: fg.Observations, dt: float) -> list[list[Any]]:
    """Every time is the least of the repeats, which do the same work."""
    runs: dict[int, list[tuple[float, np.ndarray]]] = {size: [] for size in teams}
    fg.particle_filter(model, data[:2], 0.0, dt=dt, particles=9, seed=1)  # it loads the kernels
    apart: dict[int, list[float]] = {size: [] for size in teams}
    for _ in range(repeats):
        for size, members in teams.items():
            sleep_until_all_arrive()
            if world.rank < size:
                runs[size].append(run(model, data, dt, members))
            if world.rank < size and 1 < size <= cores:
                apart[size].append(members.allreduce(run(model, data, dt, alone)[0], op=MPI.MAX))
    sleep_until_all_arrive()
    if world.rank:
        return []
    clock = {size: min(seconds for seconds, _ in runs[size]) for size in teams}
    paths = {size: min(logs[..., 0].max(axis=0).sum() for _, logs in runs[size]) for size in teams}
    rows = [[name, 1, f"{clock[1]:.2f}", "", "", f"{paths[1]:.2f}", "", "", ""]]
    for size in list(teams)[1:]:
        sent = runs[size][0][1][..., 1].max(axis=0)
        messages = len(sent) * math.log2(size) * LATENCY + sent.sum() / BANDWIDTH
        undivided = (size * paths[size] / paths[1] - 1) / (size - 1)
        by_clock = ["", "", ""]
        if size <= cores:
            limit = size * clock[1] / min(apart[size])
            by_clock = [f"{figure:.2f}" for figure in (clock[size], clock[1] / clock[size], limit)]
        on_16 = 1 / (undivided + (1 - undivided) / 16 + messages / paths[1])
        figures = [f"{paths[size]:.3f}", f"{100 * undivided:.1f} %", f"{messages:.3f}", f"{on_16:.1f}"]
        rows.append([name, size, *by_clock, *figures])
    return rows


cores = len(set().union(*world.allgather(os.sched_getaffinity(0))))
sizes = [1, *(size for size in options.members if 1 < size <= world.size)]
teams = {size: Watched(world.Split(int(world.rank >= size))) for size in sizes}
alone = Watched(MPI.COMM_SELF)
amari = cases.amari(comm=MPI.COMM_SELF)
square, L = cases.allen_cahn(8 if options.quick else 31, MPI.COMM_SELF)
_, square_data = fg.simulate(square, 0.0, np.arange(1, count + 1) / 4, L, 0.01, dt=0.025, seed=1)
common.table(
    [
        "",
        "members",
        "seconds",
        "speed-up",
        "limit",
        "critical path",
        "undivided",
        "messages",
        "speed-up on 16",
    ],
    measure("Amari", amari, cases.amari_data(amari)[:count], 0.02)
    + measure("Allen-Cahn", square, square_data, 0.025),
)
