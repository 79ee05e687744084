"""The check for weights with a heavy upper tail.

Where `G` is larger than the guide assumes, a few paths get very large weights. Most runs draw none of them,
so their evidence is too low and their weights look healthier than they are.
"""

import math

import numpy as np
from scipy.special import ndtri

_FEWEST = 50  # weights
_HEAVY = 0.6  # a Pareto index; from 0.5 on the variance is infinite
_SIGNIFICANT = 4.0  # standard errors of that index


def heavy_tail(log_weights: np.ndarray) -> float | None:
    """Hill's estimate of the Pareto index of the largest weights, if their tail is heavy.

    Weights that are only widely spread have a large estimate too, and tempering copes with those. So it must
    also be clearly above that of lognormal weights with the same spread.
    """
    logs = np.sort(log_weights[np.isfinite(log_weights)])
    size = len(logs)
    if size < _FEWEST:
        return None
    count = int(min(size / 5, 3 * math.sqrt(size)))
    index = float(logs[-count:].mean() - logs[-count - 1])
    share = count / size
    normal = -ndtri(share)  # the standard normal's quantile where the tail begins
    spread = (logs[-count - 1] - logs[size // 2]) / normal
    if_lognormal = spread * (math.exp(-(normal**2) / 2) / math.sqrt(2 * math.pi) / share - normal)
    is_heavy = index > max(_HEAVY, if_lognormal * math.exp(_SIGNIFICANT / math.sqrt(count)))
    return index if is_heavy else None


def heavy_tail_message(index: float, time: float) -> str:
    return (
        f"the weights at time {time:g} have a heavy tail, with a Pareto index of {index:.2g}, since the "
        "effect of the noise varies more than the guide assumes, through G or a nonlinear step. The log "
        "evidence tends to be too low, and its error may be several times what is reported. Compare several "
        "seeds, or transform the state so that the noise acts more evenly"
    )
