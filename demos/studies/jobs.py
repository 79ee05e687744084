"""Independent runs, shared over the ranks. Each is kept, so a study can be stopped and continued."""

import json
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

_VERSION = 1
Job = tuple[Any, ...]
Record = dict[str, np.ndarray]


def run(
    work: Callable[..., Mapping[str, Any]], jobs: Sequence[Job], folder: Path, settings: Any
) -> dict[Job, Record]:
    """What `work(*job)` returned for each job, on every rank. Runs kept with other `settings` are refused."""
    world = fd.COMM_WORLD
    label = json.dumps([_VERSION, settings])
    paths = {job: folder / _file_name(job) for job in jobs}
    folder.mkdir(parents=True, exist_ok=True)
    pending = world.bcast([job for job in jobs if not paths[job].exists()])
    for job in set(jobs) - set(pending):
        kept = _read(paths[job])["settings"]
        if kept != label:
            sys.exit(f"error: {paths[job]} was made with {kept}, not {label}; give another --output")
    for index in range(world.rank, len(pending), world.size):
        job = pending[index]
        began = time.perf_counter()
        _write(paths[job], label, work(*job))
        seconds = time.perf_counter() - began
        print(f"{index + 1}/{len(pending)}: {paths[job].stem}, {seconds:.0f} s", file=sys.stderr)
    request = world.Ibarrier()
    while not request.Test():  # a plain barrier would keep a core busy
        time.sleep(0.05)
    return {job: _read(path) for job, path in paths.items()}


def _file_name(job: Job) -> str:
    return "-".join(map(str, job)).replace(" ", "_") + ".npz"


def _write(path: Path, label: str, record: Mapping[str, Any]) -> None:
    """Through a draft, so that a stopped study leaves no half-written run."""
    draft = path.with_suffix(f".{os.getpid()}")
    with draft.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, settings=label, **record)
    draft.replace(path)


def _read(path: Path) -> Record:
    with np.load(path) as archive:
        return dict(archive)


def cpu_timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    result = call(*arguments, **options)
    return result, time.process_time() - began
