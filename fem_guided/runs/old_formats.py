"""What earlier releases stored, converted to the present format as it is read.

Each function fills in what an older format lacks, with the value under which the stored run was made. So a
run goes on as it began. What is already in the present format passes through unchanged.
"""

from typing import Any

import numpy as np

from ..runtime.store import Arrays, prefixed, section
from .samples import LastState, Sample

_LATER_SETTINGS: dict[str, dict[str, Any]] = {  # by method
    "smooth": {"moves": "pcn", "averages_series": False},
    "particle filter": {"localisation": None, "inflation": 1.0, "outliers": None, "averages_series": False},
}
_LATER_FILTER_STATE = ("diagnosis.", "genealogy.", "verdict.", "safeguards.")
_NORMAL_METHODS = ("Kalman filter", "Kalman smoother", "unscented Kalman filter", "Kalman forecast")


def checkpoint_record(record: dict[str, Any]) -> dict[str, Any]:
    """Convert the JSON record of a checkpoint.

    Format 2 added the sizes of the species, format 3 a filter's draws, and format 4 the forcing.
    """
    identity = {"species": None, "forcing": []} | record["identity"]
    settings = record["identity"]["settings"]
    identity["settings"] = _LATER_SETTINGS.get(settings["method"], {}) | settings
    return {"has_draws": False} | record | {"identity": identity}


def filter_state(stored: Arrays, fresh: Arrays) -> Arrays:
    """Convert the state that a filter's members share. `fresh` is that of the same filter before any data.

    Format 2 added the diagnosis, format 3 the least variance of the evidence, and format 4 the safeguards.
    These start afresh. A genealogy that starts in the middle of a run cannot tell the evidence's error.
    """
    later = {key: array for key, array in fresh.items() if key.startswith(_LATER_FILTER_STATE)}
    if "diagnosis.knows_evidence" in later:
        later["diagnosis.knows_evidence"] = np.array(False)
    converted = later | stored
    if "choice" in stored:  # of a localised filter's guide, to which format 4 added an entry
        converted["choice"] = np.append(stored["choice"], fresh["choice"][len(stored["choice"]) :])
    return converted


def chain_state(arrays: Arrays, thin: int | None, last_time: int) -> Arrays:
    """A chain's arrays from a checkpoint of any version. `last_time` is the last observation's index."""
    arrays = dict(arrays)
    if "chain.betas" in arrays:  # version 1 has the counts of all the moves in one array
        arrays |= prefixed("moves.parameters.walk", section("mover", arrays))
        for name, entries in {"path": slice(0, 1), "x0": slice(1, 2), "parameters": slice(2, None)}.items():
            arrays[f"moves.{name}.tried"] = arrays["chain.tried"][entries]
            arrays[f"moves.{name}.accepted"] = arrays["chain.accepted"][entries]
        arrays["moves.path.beta"], arrays["moves.x0.beta"] = arrays["chain.betas"]
    for key in ("chain.field_noise", "chain.guide_field_noise"):  # there are no fields before version 3
        arrays.setdefault(key, np.zeros(0))
    if "kept.numbers" not in arrays:  # before version 3, the thinned paths are the only draws
        paths = arrays["chain.paths"]
        arrays["kept.numbers"] = arrays["last.numbers"] = np.arange(len(paths)) * (thin or 0)
        arrays["kept.draws"] = paths
        arrays["last.draws"] = np.array([states[last_time] for states in paths])
    scales = arrays.get("moves.parameters.walk.log_scales")
    if scales is not None:  # no walk is logarithmic before version 4
        arrays.setdefault("moves.parameters.walk.is_logarithmic", np.zeros(len(scales), dtype=bool))
    return arrays


def result_content(content: dict[str, Any]) -> dict[str, Any]:
    """Convert the content of a result's `result.json`.

    Before format 3 there are no `kept` draws, and the last particles of a filter are stored as Functions with
    their `labels`. Before format 4 a series of Functions is in one part of any length. A result that does not
    say whether it is Gaussian, or a forecast, is known by its settings. Before format 5 a filter's result
    lacks what the filter had learnt of its settings.
    """
    settings = content["settings"]
    later: dict[str, Any] = {
        "diagnosis": None,
        "with_mean_error": [],
        "fields": [],
        "statistics": [],
        "path_rhat": None,
        "kept": None,
        "labels": [],
        "part_length": None,
        "is_normal": settings["method"] in _NORMAL_METHODS,
        "is_forecast": "origin" in settings,
    }
    content = later | content
    if content["kept"] is not None:
        content["kept"] = {"adaptation": None, "adapted": 0} | content["kept"]
    return content


def result_draws(
    content: dict[str, Any], states: np.ndarray, numbers: np.ndarray, history: dict[str, np.ndarray]
) -> tuple[list[Sample | None], LastState | None]:
    """Return the kept draws and the last state of a result from before format 3.

    Its only draws are a filter's last particles or a sampler's thinned paths. This member has read the
    `states` with these `numbers`, and `history` holds a sampler's parameters.
    """
    if content["labels"]:
        weights, labels = (np.array(content[key])[numbers] for key in ("weights", "labels"))
        return [], LastState(Sample(states, weights, labels))
    if not content.get("paths"):
        return [], None
    length = len(content["times"]) + len(content["extra_times"])
    paths = numbers[::length] // length
    kept = [Sample(states[i::length], np.ones(len(paths)), paths) for i in range(length)]
    settings = content["settings"]
    scalars = {
        name: draws[:, settings["burn_in"] :: settings["thin"]].ravel()[paths]
        for name, draws in history.items()
    }
    # The paths are in the order of the members that held them, whose number was not stored.
    is_joint = not scalars or settings["chains"] <= 2
    return list(kept), LastState(kept[len(content["times"]) - 1], scalars) if is_joint else None
