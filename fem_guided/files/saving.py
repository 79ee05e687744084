"""A result as a folder: `result.json`, `fields.h5` and, for a sampler's, `draws.nc`."""

import hashlib
import os
from collections import deque
from dataclasses import asdict
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..runs import results
from ..runs.posterior import Posterior
from ..runs.ranks import communicators
from ..runs.results import Diagnostics, Estimates, FilterResult, SmootherResult
from ..runtime import checks, manifest
from ..runtime.parallel import together
from . import draws, fields
from .folder import replacing, writing

_HEAD, _FIELDS, _DRAWS = "result.json", "fields.h5", "draws.nc"
_FORMAT, _VERSION = "fem_guided result", 1
_SMOOTHER = ("log_evidence", "log_weight_sd", "ancestors", "acceptance")


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _details(result: Any, members: MPI.Comm) -> tuple[dict[str, Any], list[fd.Function]]:
    """What only this kind of result has: for the head, and this member's particles or sample paths."""
    if isinstance(result, FilterResult):
        details = {
            name: np.concatenate(members.allgather(getattr(result, name))).tolist()
            for name in ("weights", "labels")
        }
        diagnostics = [asdict(entry) for entry in result.diagnostics]
        return details | {
            "kind": "filter",
            "log_evidence": result.log_evidence,
            "diagnostics": diagnostics,
        }, result.particles
    if isinstance(result, SmootherResult):
        return {"kind": "particle smoother", **{name: getattr(result, name) for name in _SMOOTHER}}, []
    checks.instance("result", result, Posterior, "the result of a filter, a smoother or a sampler")
    details = {
        "kind": "posterior",
        "parameters": list(result.history),
        "paths": members.allreduce(len(result.paths)),
    }
    for name in ("acceptance", "betas"):
        details[name] = {move: rates.tolist() for move, rates in getattr(result, name).items()}
    return details, [state for path in result.paths for state in (*path, *path.extra)]


def _contents(folder: Path) -> list[str]:
    try:
        return [_HEAD, *manifest.read(folder / _HEAD, _FORMAT, _VERSION)["files"]]
    except (OSError, ValueError):
        raise FileExistsError(
            f"{folder} exists and is not a saved result; give a folder of its own"
        ) from None


def save(result: Any, path: str | os.PathLike[str], *, ensemble: Any = None) -> None:
    """Write a result to the folder `path`, in place of any result there. Call it on every rank of the run.

    ensemble: for a result that every member computed for itself, such as a Kalman filter's. The first one's
        is saved.
    """
    checks.instance("result", result, Estimates, "the result of a filter, a smoother or a sampler")
    V = result.mean[0].function_space()
    mesh, (members, world) = V.mesh().unique(), communicators(V.comm, result._ensemble or ensemble)
    sharing = members if result._ensemble else MPI.COMM_SELF
    details, own = _details(result, sharing)
    samples = fields.pooled(own, V, sharing)
    series = {
        "mean": result.mean, "variance": result.variance,
        "extra_mean": result.extra.mean, "extra_variance": result.extra.variance, "sample": samples,
    }  # fmt: skip
    content = {
        "settings": result.settings, "mesh": mesh.name,
        "times": result.times.tolist(), "extra_times": result.extra.times.tolist(), **details,
    }  # fmt: skip
    with replacing(Path(path), _contents, world) as folder:
        with writing(V.comm, world):
            try:
                if members.rank == 0:
                    fields.write(folder / _FIELDS, mesh, series)
            finally:
                deque(samples, 0)
        with together(world):
            if world.rank == 0:
                if isinstance(result, Posterior):
                    draws.write(folder / _DRAWS, result)
                content["files"] = {file.name: _sha256(file) for file in sorted(folder.iterdir())}
                (folder / _HEAD).write_bytes(manifest.encode(_FORMAT, _VERSION, content))


def _opened(folder: Path) -> dict[str, Any]:
    if not (folder / _HEAD).is_file():
        raise FileNotFoundError(f"{folder} is not a saved result: it has no {_HEAD}")
    content = manifest.read(folder / _HEAD, _FORMAT, _VERSION)
    for name, expected in content["files"].items():
        if not (folder / name).is_file() or _sha256(folder / name) != expected:
            raise ValueError(f"{folder / name} is missing or damaged: its checksum does not match")
    if content["kind"] == "posterior":
        content["draws"] = draws.read(folder / _DRAWS, content["parameters"], content["settings"]["burn_in"])
    return content


def load(path: str | os.PathLike[str], comm: MPI.Comm = fd.COMM_WORLD, *, ensemble: Any = None) -> Any:
    """A saved result, on any number of ranks. Its Functions live on a new mesh, distributed over `comm`.

    With an `ensemble`, the mesh is on its spatial communicator, and the members share the particles or paths.
    Load only what you trust: Firedrake's `CheckpointFile` evaluates what it finds in its file.
    """
    comm, folder = getattr(ensemble, "comm", comm), Path(path)
    members, world = communicators(comm, ensemble)
    with together(world):
        content = _opened(folder) if world.rank == 0 else None
    content = world.bcast(content)
    times, extra_times = np.array(content["times"]), np.array(content["extra_times"])
    kind, count = content["kind"], len(times)
    length = count + len(extra_times) if kind == "posterior" else 1
    own = np.array_split(np.arange(content.get("paths", len(content.get("labels", ())))), members.size)[
        members.rank
    ]
    wanted = dict.fromkeys(("mean", "variance"), np.arange(count))
    wanted |= dict.fromkeys(("extra_mean", "extra_variance"), np.arange(len(extra_times)))
    wanted["sample"] = (length * own[:, None] + np.arange(length)).ravel()
    found = fields.read(folder / _FIELDS, content["mesh"], wanted, comm)
    extra = Estimates(extra_times, found["extra_mean"], found["extra_variance"], _ensemble=ensemble)
    shared = {"times": times, "mean": found["mean"], "variance": found["variance"], "extra": extra}
    shared |= {"settings": content["settings"], "_ensemble": ensemble}
    return _BUILDERS[kind](content, shared, found["sample"], own)


def _filter(
    content: dict[str, Any], shared: dict[str, Any], samples: list[Any], own: np.ndarray
) -> Estimates:
    return FilterResult(
        log_evidence=content["log_evidence"],
        diagnostics=[Diagnostics.from_json(entry) for entry in content["diagnostics"]],
        particles=samples,
        weights=np.array(content["weights"])[own],
        labels=np.array(content["labels"], dtype=int)[own],
        **shared,
    )


def _smoother(
    content: dict[str, Any], shared: dict[str, Any], samples: list[Any], own: np.ndarray
) -> Estimates:
    return SmootherResult(**{name: content[name] for name in _SMOOTHER}, **shared)


def _posterior(
    content: dict[str, Any], shared: dict[str, Any], samples: list[Any], own: np.ndarray
) -> Estimates:
    length = len(shared["times"]) + len(shared["extra"].times)
    states = [samples[first : first + length] for first in range(0, len(samples), length)]
    rates: dict[str, Any] = {
        name: {move: np.array(a) for move, a in content[name].items()} for name in ("acceptance", "betas")
    }
    history, log_weights = content["draws"]
    paths = [results.split_path(shared["times"], shared["extra"].times, path) for path in states]
    return Posterior(history=history, log_weights=log_weights, paths=paths, **rates, **shared)


_BUILDERS = {"filter": _filter, "particle smoother": _smoother, "posterior": _posterior}
