"""Telling row numbers from times, where the labels of a table's rows have no name."""

import re
import warnings

import numpy as np

from .layout import folded

NO_TIMES = (
    "the table has no times, only what look like row numbers. Put the times in a column named 'time'; "
    "if these are the times, name them so, as frame.rename_axis('time') does"
)


def says_nothing(name: str) -> bool:
    """Whether this is no name, or one that programs give to row numbers."""
    return (
        re.fullmatch(r"|index|row|rows|rowid|rownames|level_0|unnamed: 0|\.\.\.1", folded(name)) is not None
    )


def are_possible(labels: np.ndarray) -> bool:
    return len(labels) > 0 and bool(np.all(labels >= 0))


def are_likely(labels: np.ndarray) -> bool:
    """Whether integers count the rows from 0, or have the gaps that dropping up to two in three leaves."""
    if not are_possible(labels):
        return False
    has_gaps = len(set(np.diff(labels))) > 1
    return np.array_equal(labels, np.arange(len(labels))) or (has_gaps and labels.max() < 3 * len(labels))


def check(labels: np.ndarray) -> None:
    """Refuse unnamed integers as times if they are likely to be row numbers, and warn if they could be."""
    if are_likely(labels):
        raise ValueError(NO_TIMES)
    if are_possible(labels):
        warnings.warn(
            f"the unnamed labels {labels[0]}, ..., {labels[-1]} of the rows are taken for times, which is "
            "wrong if they are row numbers. Name the times 'time'",
            stacklevel=2,
        )
