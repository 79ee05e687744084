"""What all the chains of a run share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..guides.base import Guide

Kernel = Callable[[np.random.Generator, dict[str, float]], Any]


@dataclass(frozen=True)
class ChainSettings:
    """The arguments of `smooth`, checked and with their defaults."""

    moves: str
    guide: Guide
    proposal: str | Kernel
    iterations: int
    burn_in: int
    beta: float | None
    beta0: float | None
    thin: int | None
    kept_paths: int  # by each chain, for the result's quantiles and draws
    kept_last_states: int  # by each chain, for a forecast
