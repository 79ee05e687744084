"""What earlier releases stored, converted to the present format as it is read.

Each function fills in what an older format lacks, with the value under which the stored run was made. So a
run goes on as it began. What is already in the present format passes through unchanged.
"""

from typing import Any

import numpy as np

from ..runtime.store import Arrays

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
    return later | stored


def result_content(content: dict[str, Any]) -> dict[str, Any]:
    """Convert the content of a result's `result.json`.

    Before format 3 there are no `kept` draws, and the last particles of a filter are stored as Functions with
    their `labels`. Before format 4 a series of Functions is in one part of any length. A result that does not
    say whether it is Gaussian, or a forecast, is known by its settings.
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
    return later | content
