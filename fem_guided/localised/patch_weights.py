"""Weights with a row for each patch and a column for each particle."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..data.datum import Datum
from ..runs.weights import ess_by_row
from ..runtime.parallel import total
from .neighbourhoods import Neighbourhoods
from .sparse_proposal import LocalPaths

_POWERS = np.concatenate([[0.0], np.geomspace(3e-3, 1, 12)])  # of the weights, along which evidence is summed


@dataclass(frozen=True)
class LocalTerms:
    """The log weights of this member's particles, place by place."""

    paths: LocalPaths
    by_sensor: np.ndarray  # the log likelihood

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, paths: LocalPaths, datum: Datum, power: float, members: MPI.Comm) -> "LocalTerms":
        """Collect the terms of these paths, with the likelihood raised to a power."""
        if datum.has_gaussian_noise:
            by_sensor = power * datum.log_density_by_sensor(paths.predicted)
        else:  # one that comes as a sum is taken apart around the best particle of all the members
            parts = members.allgather(paths.predicted)
            splits = np.cumsum([part.shape[1] for part in parts])
            everyone = datum.log_density_by_sensor(np.hstack(parts))
            by_sensor = power * np.hsplit(everyone, splits)[members.rank]
        return cls(paths, np.where(by_sensor < np.inf, by_sensor, -np.inf))

    def tapered(self, near: Neighbourhoods) -> np.ndarray:
        """Each patch's log weights."""
        return self._summed(near, near.patches_to_dofs, near.patches_to_sensors) + self.paths.shared

    def divided(self, near: Neighbourhoods) -> np.ndarray:
        """Each patch's share of the whole log weight: the rows sum to that."""
        return self._summed(near, near.patches.unity, near.sensor_unity) + self.paths.shared / len(
            near.patches
        )

    def _summed(self, near: Neighbourhoods, of_dofs: sp.csr_array, of_sensors: sp.csr_array) -> np.ndarray:
        return total(near.places.comm, of_dofs @ self.paths.by_dof) + of_sensors @ self.by_sensor


def _log_sums(log_weights: np.ndarray) -> np.ndarray:
    tops = log_weights.max(axis=1)
    return tops + np.log(np.exp(log_weights - tops[:, None]).sum(axis=1))


def spread(log_weights: np.ndarray) -> float:
    """The patches' mean standard deviation of the log weights, judged by their upper half.

    The lower half hardly affects the ESS, and has a long tail.
    """
    median, high = np.quantile(np.maximum(log_weights, -1e100), [0.5, 0.9], axis=1)
    return float(np.mean(high - median) / 1.28)


def flattening_powers(log_weights: np.ndarray, least_ess: float) -> np.ndarray:
    """For each patch, the largest power of its weights, up to 1, that leaves them this ESS."""
    uneven = ess_by_row(log_weights) < least_ess
    low = np.full((uneven.sum(), 1), -24.0)  # of the power's logarithm
    high = np.zeros_like(low)
    for _ in range(9 if uneven.any() else 0):
        middle = (low + high) / 2
        enough = ess_by_row(np.exp(middle) * log_weights[uneven])[:, None] >= least_ess
        low = np.where(enough, middle, low)
        high = np.where(enough, high, middle)
    powers = np.ones(len(log_weights))
    powers[uneven] = np.exp(low[:, 0])
    return powers


@np.errstate(all="ignore")
def log_evidence(log_weights: np.ndarray, shares: np.ndarray) -> float:
    """The log of the whole weight's mean, from the patches' `log_weights` and their `shares` of the whole.

    As the weights come in by rising powers, each share's mean is taken under its own patch's weights alone.
    That is exact for one patch, and for many it neglects what ties distant places together.
    """
    if len(shares) == 1:
        log_weights = shares
    log_evidence = 0.0
    for power, rise in zip(_POWERS, np.diff(_POWERS), strict=False):
        before = power * log_weights if power else np.zeros_like(log_weights)
        log_evidence += np.sum(_log_sums(before + rise * shares) - _log_sums(before))
    return float(log_evidence)
