"""Refuse a run that cannot fit, before it starts."""

import math
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

_GROUPS = Path("/sys/fs/cgroup")


def _fields(path: Path) -> dict[str, str]:
    try:
        return {line.split()[0]: line.split()[1] for line in path.read_text().splitlines()}
    except (OSError, IndexError):
        return {}


def _group_room() -> float:
    """What the control groups still allow: containers and batch systems set their limits there."""
    room = math.inf
    try:
        entries = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return room
    versions = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}
    for _, controller, group in (entry for entry in entries if entry[1] in versions):
        limit, used = versions[controller]
        for part in (Path(group), *Path(group).parents):
            folder = _GROUPS / controller / str(part).lstrip("/")
            try:
                most = int((folder / limit).read_text())
            except (OSError, ValueError):  # none here
                continue
            room = min(room, most - int(_fields(folder / "memory.stat").get(used, 0)))
    return room


def available() -> float:
    """Bytes, on this machine; infinite where the system does not say."""
    return min(1024 * float(_fields(Path("/proc/meminfo")).get("MemAvailable:", "inf")), _group_room())


def require(comm: MPI.Comm, needs: Mapping[str, float], advice: str) -> None:
    """Given this rank's needs in bytes, by what they are for. The ranks on one machine share its memory."""
    if comm.allreduce(sum(needs.values())) < 1e8:
        return
    ranks = comm.allgather((MPI.Get_processor_name(), available(), dict(needs)))
    for machine in sorted({name for name, _, _ in ranks}):
        room = min(room for name, room, _ in ranks if name == machine)
        parts = {what: sum(own[what] for name, _, own in ranks if name == machine) for what in needs}
        if sum(parts.values()) > room:
            listed = ", ".join(f"{size / 1e9:.3g} GB for {what}" for what, size in parts.items() if size)
            raise MemoryError(
                f"this run needs about {sum(parts.values()) / 1e9:.3g} GB on a machine that has "
                f"{room / 1e9:.3g} GB available: {listed}. {advice}"
            )
