"""What the benchmarks share. Their problems, command line and kept runs are those of the studies."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

sys.path.insert(0, str(Path(__file__).parents[1] / "studies"))

import cases
import common
import jobs
import published_cases
import twin_cases

__all__ = ["ENVIRONMENT", "cases", "common", "jobs", "published_cases", "timed", "twin_cases"]

# For child processes: without what MPI added to this one's environment, which os.environ does not see.
ENVIRONMENT = dict(os.environ)
T = TypeVar("T")


def timed(call: Callable[..., T], *arguments: object, **options: object) -> tuple[T, float]:
    began = time.perf_counter()
    result = call(*arguments, **options)
    return result, time.perf_counter() - began
