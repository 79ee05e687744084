"""The localised filter and a tuned LETKF, on two twin experiments that others have published.

./run mpiexec -n 2 python demos/benchmarks/published.py

demos/studies/published_cases.py describes them.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from harness import common, jobs, published_cases

import fem_guided as fg

CASES = published_cases.CASES
options = common.arguments(common.parser(__doc__))
if options.quick:
    CASES = {"sparse": replace(CASES["sparse"], observations=2, truths=2, spin_up=1.0)}
warnings.simplefilter("ignore", fg.InferenceWarning)


def work(name: str, seed: int) -> dict[str, Any]:
    return published_cases.filtered(CASES[name], seed)


def compare(name: str) -> list[Any]:
    wanted = [(name, 1000 * options.seed + truth) for truth in range(CASES[name].truths)]
    records = jobs.run(work, wanted, options.output / "published", [options.quick]).values()
    ours, letkf, our_seconds, its_seconds = (
        np.array([record[key] for record in records])
        for key in ("ours", "LETKF", "ours seconds", "LETKF seconds")
    )
    return [
        name,
        len(wanted),
        common.spread(ours, 3),
        common.spread(letkf, 3),
        our_seconds.sum() / its_seconds.sum(),
    ]


common.table(["rms error", "truths", "ours", "LETKF", "CPU against the LETKF"], list(map(compare, CASES)))
