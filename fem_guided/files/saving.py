"""A result as a folder: `result.json`, `fields.h5`, the kept draws and, for a sampler's, `draws.nc`."""

import errno
import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from ..runs import old_formats
from ..runs.posterior import Posterior
from ..runs.ranks import communicators
from ..runs.results import Estimates
from ..runtime import checks, manifest
from ..runtime.parallel import together
from ..runtime.store import Store
from . import draws, fields, kept
from .details import Loaded, details_of, own_samples
from .folder import replacing, writing

_HEAD = "result.json"
_FIELDS = "fields.h5"
_DRAWS = "draws.nc"
_LEARNT = "parameters.npy"
_FORMAT = "fem_guided result"
_VERSION = 5
_FOR_THE_MESH = 16  # bytes for each dof, at the least
_FOR_HDF5 = 100_000  # bytes of its own records, likewise


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _holds_checkpoint(folder: Path) -> bool:
    try:
        return folder.is_dir() and Store(folder, MPI.COMM_SELF).record is not None
    except (OSError, ValueError):
        return False


def _contents(folder: Path) -> list[str]:
    """The entries that a new result replaces."""
    if not (folder / _HEAD).exists() and _holds_checkpoint(folder):
        return []
    try:
        return [_HEAD, *manifest.read(folder / _HEAD, _FORMAT, _VERSION)["files"]]
    except (OSError, ValueError):
        raise FileExistsError(
            f"{folder} exists and is not a saved result; give a folder of its own"
        ) from None


@contextmanager
def _draft(path: Path, world: MPI.Comm) -> Iterator[Path]:
    """The folder to write in. A checkpoint at `path` is kept, and no job may be using it meanwhile."""
    has_checkpoint = world.bcast(world.rank == 0 and _holds_checkpoint(path))
    lock = Store(path, world).locked() if has_checkpoint else nullcontext()
    with lock, replacing(path, _contents, world) as folder:
        yield folder


def _check_room(
    folder: Path, result: Any, samples: int, kept_bytes: int, sharing: MPI.Comm, world: MPI.Comm
) -> None:
    """HDF5 reports a full disk obscurely, and on some ranks only. So what the numbers alone take is checked
    beforehand. `samples` and `kept_bytes` are this member's and this rank's."""
    V = result.mean[0].function_space()
    functions = 2 * (len(result.times) + len(result.extra.times)) + sharing.allreduce(samples)
    needed = (
        8 * V.dim() * functions
        + sharing.allreduce(V.comm.allreduce(kept_bytes))
        + _FOR_THE_MESH * V.dim()
        + _FOR_HDF5
    )
    with together(world):
        if world.rank == 0 and (free := shutil.disk_usage(folder).free) < needed:
            sizes = f"the result needs {needed / 1e6:.1f} MB or more, and {free / 1e6:.1f} MB are free"
            raise OSError(errno.ENOSPC, f"the disk is full: {sizes}", str(folder.parent))


def save(result: Any, path: str | os.PathLike[str], *, ensemble: Any = None) -> None:
    """Write a result to a folder, for `load`. Call it on every rank of the run.

    The folder holds `result.json`, `fields.h5`, the kept draws in `kept-*.npy` and, for a sampler,
    `draws.nc`. A filter that learns has `parameters.npy`. A result that is already there is replaced only
    once the new one is whole.

    Parameters
    ----------
    result
        From a filter, a smoother or a sampler.
    path : str or path
        A folder that is new or empty, or that holds a saved result or a checkpoint. The checkpoint is kept.
    ensemble : firedrake.Ensemble, optional
        For a result that every member computed for itself, such as a Kalman filter's. The first member's is
        saved.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([0.5, 1.0], [[0.1, 0.2], [0.3, 0.4]], L, covariance=0.01)
    >>> result = fg.kalman_filter(model, data, 0.0, dt=0.1)
    >>> fg.save(result, "saved")
    >>> import os
    >>> "result.json" in os.listdir("saved")
    True
    """
    checks.instance("result", result, Estimates, "the result of a filter, a smoother or a sampler")
    V = result.mean[0].function_space()
    mesh = V.mesh().unique()
    members, world = communicators(V.comm, result._ensemble or ensemble)
    sharing = members if result._ensemble else MPI.COMM_SELF
    details = details_of(result, sharing)
    samples = fields.pooled(details.samples, V, sharing)
    kept_draws = kept.Writer(result, sharing)
    series = {
        "mean": result.mean,
        "variance": result.variance,
        "extra_mean": result.extra.mean,
        "extra_variance": result.extra.variance,
        "sample": samples,
        "mean_error": [error for error in getattr(result, "mean_error", ()) if error is not None],
        **kept_draws.series(),
    }
    for j, estimate in enumerate(getattr(result, "fields", {}).values()):
        series |= {f"field_{j}_mean": [estimate.mean], f"field_{j}_variance": [estimate.variance]}
    content = {
        "settings": result.settings,
        "mesh": mesh.name,
        "times": result.times.tolist(),
        "extra_times": result.extra.times.tolist(),
        "kept": kept_draws.entries,
        "part_length": fields.PART_LENGTH,
        "is_normal": result._is_normal,
        "is_forecast": result._is_forecast,
        **details.entries,
    }
    with _draft(Path(path), world) as folder:
        _check_room(folder, result, len(details.samples), kept_draws.bytes, sharing, world)
        with writing(V.comm, world):
            try:
                if members.rank == 0:
                    fields.write(folder / _FIELDS, mesh, series)
            finally:
                for _ in samples:  # every member must exhaust them, even after an error
                    pass
        with together(members):
            if members.rank < sharing.size:
                kept_draws.write(folder)
        with together(world):
            if world.rank == 0:
                if isinstance(result, Posterior):
                    draws.write(folder / _DRAWS, result)
                elif content.get("parameters") or content.get("fields"):
                    draws.write_learnt(folder / _LEARNT, result)
                content["files"] = {file.name: _sha256(file) for file in sorted(folder.iterdir())}
                (folder / _HEAD).write_bytes(manifest.encode(_FORMAT, _VERSION, content))


def _checked_content(folder: Path) -> dict[str, Any]:
    """The content of the manifest, once the other files are seen to match it."""
    if not (folder / _HEAD).is_file():
        raise FileNotFoundError(f"{folder} is not a saved result: it has no {_HEAD}")
    content = manifest.read(folder / _HEAD, _FORMAT, _VERSION)
    for name, expected in content["files"].items():
        if not (folder / name).is_file() or _sha256(folder / name) != expected:
            raise ValueError(f"{folder / name} is missing or damaged: its checksum does not match")
    return old_formats.result_content(content)


def load(path: str | os.PathLike[str], comm: MPI.Comm = fd.COMM_WORLD, *, ensemble: Any = None) -> Any:
    """Read a saved result, on any number of ranks. Its Functions live on a new mesh.

    Load only what you trust: Firedrake's `CheckpointFile` evaluates what it finds in its file.

    Parameters
    ----------
    path : str or path
        A folder that `save` wrote.
    comm : MPI.Comm
        The ranks over which the mesh is distributed. All of them must call this.
    ensemble : firedrake.Ensemble, optional
        The mesh is then on its spatial communicator, and the members share the particles or paths.

    Returns
    -------
    result
        Of the kind that was saved.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([0.5, 1.0], [[0.1, 0.2], [0.3, 0.4]], L, covariance=0.01)
    >>> result = fg.kalman_filter(model, data, 0.0, dt=0.1)
    >>> fg.save(result, "saved")
    >>> fg.load("saved").times
    array([0.5, 1. ])
    """
    comm = getattr(ensemble, "comm", comm)
    folder = Path(path)
    members, world = communicators(comm, ensemble)
    content: dict[str, Any] = {}
    chains = None
    with together(world):
        if world.rank == 0:
            content = _checked_content(folder)
            if content["kind"] == "posterior":
                chains = draws.read(folder / _DRAWS, content)
            elif _LEARNT in content["files"]:
                chains = draws.read_learnt(folder / _LEARNT, content)
    content = world.bcast(content)
    chains = pkl5.Intracomm(world).bcast(chains)  # which sends arrays as buffers, of any size

    times = np.array(content["times"])
    extra_times = np.array(content["extra_times"])
    sample_numbers = own_samples(content, members)
    wanted = {
        "mean": np.arange(len(times)),
        "variance": np.arange(len(times)),
        "extra_mean": np.arange(len(extra_times)),
        "extra_variance": np.arange(len(extra_times)),
        "sample": sample_numbers,
        "mean_error": np.arange(len(content["with_mean_error"])),
    }
    field_series = [(f"field_{j}_mean", f"field_{j}_variance") for j in range(len(content["fields"]))]
    wanted |= {name: np.arange(1) for pair in field_series for name in pair}
    has_kept = content["kept"] is not None
    if has_kept:
        wanted |= {name: np.arange(1) for name in kept.series_names(content["kept"])}
    found = fields.read(folder / _FIELDS, content["mesh"], wanted, content["part_length"], comm)
    estimates = Estimates(times, found["mean"], found["variance"], _ensemble=ensemble)
    extra = Estimates(extra_times, found["extra_mean"], found["extra_variance"], _ensemble=ensemble)
    moments = [(found[mean][0], found[variance][0]) for mean, variance in field_series]
    kept_draws, last = kept.read(folder, content["kept"], found, members) if has_kept else ([], None)
    return Loaded(
        content,
        estimates,
        extra,
        found["sample"],
        sample_numbers,
        found["mean_error"],
        chains,
        moments,
        kept_draws,
        last,
    ).result()
