"""The preconditioned Crank–Nicolson (pCN) kernel on the noise that drives guided paths.

The proposal `V′ = √(1 − β²) V + β W`, with fresh noise `W`, leaves the noise's Gaussian law invariant. So the
acceptance ratio holds only the paths' weights, and it does not fall as the mesh or the step is refined.
"""

from typing import Literal, NamedTuple

import numpy as np

from ..runtime.random import Stream
from .proposal import Paths, Proposal, Record


class Candidates(NamedTuple):
    """Proposed noise, with a particle to a row, and the paths that it drives."""

    x0_noise: np.ndarray
    noise: np.ndarray
    paths: Paths


def propose(
    proposal: Proposal,
    states: np.ndarray,
    x0_noise: np.ndarray,
    noise: np.ndarray,
    stream: Stream,
    labels: np.ndarray,
    beta: float,
    *,
    only: Literal["x0", "steps"] | None = None,
    intervals: range | None = None,
    record: Record = "ends",
) -> Candidates:
    """Propose new noise for the particles with these labels, and run their paths.

    `states`, `x0_noise`, `noise`, `intervals` and `record` are as for `Proposal.run`. Both the noise of `X₀`
    and that of the steps move, unless `only` names one of them.
    """
    if intervals is None:
        intervals = range(len(proposal.intervals))
    if only != "x0":
        steps = range(proposal.offsets[intervals.start], proposal.offsets[intervals.stop])
        noise = proposal.stepper.source.draw(stream, labels, steps, noise, beta)
    if only != "steps" and intervals.start == 0 and proposal.start is not None:
        x0_noise = proposal.start.noise(stream, labels, x0_noise, beta)
    return Candidates(x0_noise, noise, proposal.run(states, x0_noise, noise, intervals, record))


def log_uniforms(stream: Stream, size: int, labels: np.ndarray) -> np.ndarray:
    """What the log acceptance ratio must exceed, for these particles of an ensemble of this size."""
    return -stream.generator().standard_exponential(size)[labels]
