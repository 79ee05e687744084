"""The JSON file at the head of everything that is stored: its format, the version of that, and a checksum."""

import contextlib
import hashlib
import json
import os
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

VERSION = "0.1.0"
_PACKAGES = ("firedrake", "petsc4py", "mpi4py", "numpy", "scipy", "arviz")


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def encode(name: str, version: int, content: Mapping[str, Any]) -> bytes:
    """The bytes of a manifest of the format `name`."""
    packages = {"fem_guided": VERSION}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            packages[package] = metadata.version(package)
    head = {"format": name, "version": version, "packages": packages, "sha256": _checksum(content)}
    return json.dumps({**head, "content": content}, indent=1).encode() + b"\n"


def read(path: Path, name: str, version: int) -> dict[str, Any]:
    """The content of a manifest, if it is whole, of the format `name`, and no newer than `version`."""
    try:
        found = json.loads(path.read_bytes())
        kind = found["format"]
        newer = found["version"] > version
        whole = newer or found["sha256"] == _checksum(found["content"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None
    if kind != name:
        raise ValueError(f"{path} is a {kind}, not a {name}")
    if newer:
        raise ValueError(
            f"{path} has format version {found['version']}, and this release reads up to {version}: "
            "upgrade fem_guided"
        )
    if not whole:
        raise ValueError(f"{path} is damaged: its checksum does not match")
    return found["content"]


def sync(path: Path) -> None:
    """Bring a file, or a folder's entries, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
