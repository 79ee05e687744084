"""When not to trust a pass of whole-path SMC.

Weights that fall on a few particles have missed the paths that carry most of the evidence. Other seeds miss
them too, so the spread over seeds does not show it. The ESS before each resampling does, with the genealogy.
"""

import numpy as np

from ..runs.tails import heavy_tail_message
from ..runs.weights import normalised
from .smc import PathSmc

_FEWEST_WEIGHTS = 2.5  # an ESS
_FEWEST_PATHS = 10.0  # effective ones
_SHARE = 0.25  # of the particles: the most that is asked of a small ensemble
_LARGEST_ERROR = 2.0  # of the log evidence, whose bias is then as large as its standard error


def evidence_trouble(smc: PathSmc) -> str | None:
    """Why its log evidence is not to be trusted, with the remedy."""
    size = smc.particles.size
    worst = int(np.argmin(smc.ess))
    if smc.ess[worst] < min(_FEWEST_WEIGHTS, _SHARE * size):
        cause = (
            f"the weights collapsed: at time {smc.proposal.intervals[worst].end:g} the {size} particles had "
            f"an ESS of {smc.ess[worst]:.2g}"
        )
    elif size > 1 and smc.log_evidence_error > _LARGEST_ERROR:
        cause = (
            f"the weights of the {size} particles were so uneven that the log evidence is uncertain by at "
            f"least {smc.log_evidence_error:.2g}"
        )
    elif smc.heavy_tails:
        time, index = max(smc.heavy_tails.items(), key=lambda item: item[1])
        return heavy_tail_message(index, time)
    else:
        return None
    return (
        f"{cause}, so the log evidence may be far too low, even if other seeds agree. Use more particles, or "
        'on a large domain particle_filter with localisation="auto"'
    )


def effective_paths(smc: PathSmc, correlations: np.ndarray) -> np.ndarray:
    """For each interval, the number of independent draws that would give as good a mean at its end.

    Particles with one ancestor there were copies until the moves. `correlations` has, for each particle,
    that of its noise after the moves with its noise before them.
    """
    weights = normalised(smc.particles.log_weights)
    renewed = np.square(weights) @ (1 - np.square(correlations))
    shared = [np.square(np.bincount(labels, weights * correlations)).sum() for labels in smc.lineage]
    return 1 / (renewed + np.array(shared))


def paths_trouble(smc: PathSmc, correlations: np.ndarray) -> str | None:
    """Why the smoother's estimates are not to be trusted, with the remedy."""
    size = smc.particles.size
    intervals = smc.proposal.intervals
    effective = effective_paths(smc, correlations)
    least = min(_FEWEST_PATHS, _SHARE * size)
    poor = [j for j, interval in enumerate(intervals) if interval.datum is not None and effective[j] < least]
    if not poor:
        return None
    return (
        f"the paths have collapsed onto a few ancestors: up to time {intervals[poor[-1]].end:g} the {size} "
        f"particles were worth as few as {effective[poor].min():.2g} independent ones, so the variances may "
        "be too small, and the means and the evidence far off. Use smooth, or more particles and more moves"
    )
