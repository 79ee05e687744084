"""A sampler's draws, in ArviZ's NetCDF, and a filter's draws of its parameters, in one NumPy array."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..runs.posterior import Posterior
from ..runs.results import FilterResult


class ChainHistories(NamedTuple):
    """What the chains drew, as arrays (chain, iteration) that include the burn-in."""

    history: dict[str, np.ndarray]
    log_weights: np.ndarray
    statistics: dict[str, np.ndarray]
    summaries: dict[str, dict[str, np.ndarray]]  # of each field


def _variable(name: str) -> str:
    """In NetCDF a slash separates groups."""
    return name.replace("%", "%25").replace("/", "%2F")


def write(path: Path, posterior: Posterior) -> None:
    history = {_variable(name): draws for name, draws in posterior.history.items()}
    fields = {_variable(name): estimate for name, estimate in posterior.fields.items()}
    replace(posterior, history=history, fields=fields).to_arviz().to_netcdf(str(path), engine="h5netcdf")


def write_learnt(path: Path, result: FilterResult) -> None:
    summaries = [draws for estimate in result.fields.values() for draws in estimate.history.values()]
    np.save(path, np.array([*result.parameters.values(), *summaries]))


def read_learnt(path: Path, content: dict[str, Any]) -> ChainHistories:
    """A filter's draws have a time in place of a chain."""
    arrays = iter(np.load(path))
    history = {name: next(arrays) for name in content["parameters"]}
    summaries = {
        field["name"]: {name: next(arrays) for name in field["summaries"]} for field in content["fields"]
    }
    return ChainHistories(history, np.zeros(0), {}, summaries)


def read(path: Path, content: dict[str, Any]) -> ChainHistories:
    """Read the variables that the `content` of `result.json` names."""
    import xarray  # slow to import

    burn_in = content["settings"]["burn_in"]

    def whole(group: str, variable: str) -> np.ndarray:
        groups = [f"warmup_{group}", group] if burn_in else [group]
        parts = [xarray.load_dataset(path, group=part, engine="h5netcdf")[variable] for part in groups]
        return np.concatenate([part.to_numpy() for part in parts], axis=1)

    history = {name: whole("posterior", _variable(name)) for name in content["parameters"]}
    statistics = {name: whole("sample_stats", name).astype(float) for name in content["statistics"]}
    summaries = {
        field["name"]: {
            name: whole("posterior", f"{_variable(field['name'])}.{name}") for name in field["summaries"]
        }
        for field in content["fields"]
    }
    return ChainHistories(history, whole("sample_stats", "log_weight"), statistics, summaries)
