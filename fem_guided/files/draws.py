"""A sampler's draws, in ArviZ's NetCDF."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..runs.posterior import Posterior


class Draws(NamedTuple):
    """Arrays (chain, iteration), burn-in included."""

    history: dict[str, np.ndarray]
    log_weights: np.ndarray


def _variable(name: str) -> str:
    """In NetCDF a slash separates groups."""
    return name.replace("%", "%25").replace("/", "%2F")


def write(path: Path, posterior: Posterior) -> None:
    history = {_variable(name): draws for name, draws in posterior.history.items()}
    replace(posterior, history=history).to_arviz().to_netcdf(str(path), engine="h5netcdf")


def read(path: Path, names: Sequence[str], burn_in: int) -> Draws:
    """The draws of the parameters with these names."""
    import xarray  # slow to import

    def whole(group: str, variable: str) -> np.ndarray:
        groups = [f"warmup_{group}", group] if burn_in else [group]
        parts = [xarray.load_dataset(path, group=part, engine="h5netcdf")[variable] for part in groups]
        return np.concatenate([part.to_numpy() for part in parts], axis=1)

    history = {name: whole("posterior", _variable(name)) for name in names}
    return Draws(history, whole("sample_stats", "log_weight"))
