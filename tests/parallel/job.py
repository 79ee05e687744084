"""job.py filter|sampler SIZE MESH_RANKS CHECKPOINT RESULT [FAULT]: a cluster job that keeps checkpoints."""

import itertools
import os
import resource
import signal
import sys

import preload  # noqa: F401

# isort: split
import firedrake as fd
import problems

method, size, mesh_ranks, checkpoint, output, fault = [*sys.argv[1:], ""][:6]
ensemble, calls, fsync = fd.Ensemble(fd.COMM_WORLD, int(mesh_ranks)), itertools.count(1), os.fsync
signals, notify = os.pipe()
os.set_blocking(notify, False)
signal.set_wakeup_fd(notify)


def faulty(descriptor):
    """Faults come in the middle of writing a checkpoint, which is the worst moment."""
    global fault
    count = next(calls)
    if fault.startswith("kill") and count == int(fault[4:]):
        os.kill(os.getpid(), signal.SIGKILL)
    if fault == "full" and count == 10:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    if fault == "wait" and fd.COMM_WORLD.rank == 0 and os.path.exists(f"{checkpoint}/checkpoint.json"):
        fault = "waited"
        os.read(signals, 1)  # with the first checkpoint in place, until a signal comes
    fsync(descriptor)


os.fsync = faulty
run = {"filter": problems.stored_filter, "sampler": problems.stored_sampler}[method]
result = run(int(size), ensemble, checkpoint=checkpoint, checkpoint_every=0 if fault else 600)
if output != "-":
    problems.save_and_compare(result, output, ensemble)
