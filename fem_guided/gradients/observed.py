"""The log likelihood of all the observations along one path, and its gradient in the states."""

import copy
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..data.datum import Datum
from ..runtime.parallel import total


class PathLikelihood:
    """States have a row for each of the `data`."""

    def __init__(self, data: Sequence[Datum], comm: MPI.Comm) -> None:
        self._comm = comm
        self._ends = np.cumsum([0, *(len(datum.values) for datum in data)])
        self._rows = sp.block_diag([datum.rows for datum in data], format="csr")
        self._columns = sp.csr_array(self._rows.T)
        self._not_gaussian = [i for i, datum in enumerate(data) if datum.needs_stand_in]
        self.is_gaussian = not self._not_gaussian
        self._set_laws(data)

    def _set_laws(self, data: Sequence[Datum]) -> None:
        self.data = data
        self._target = np.concatenate([datum.target for datum in data])
        is_gaussian = np.repeat([not datum.needs_stand_in for datum in data], np.diff(self._ends))
        if all(datum.covariance.ndim == 1 for datum in data):  # far quicker than joining matrices
            diagonal = np.concatenate([datum.covariance for datum in data]) ** -0.5 * is_gaussian
            rows = np.arange(len(diagonal) + 1)
            self._whitener = sp.csr_array((diagonal, rows[:-1], rows), (len(diagonal),) * 2)
            self._transposed_whitener = self._whitener
        else:
            whiteners = [datum.whitener * (not datum.needs_stand_in) for datum in data]
            self._whitener = sp.block_diag(whiteners, format="csr")
            self._transposed_whitener = sp.csr_array(self._whitener.T)
            diagonal = self._whitener.diagonal()
        self._constant = np.log(diagonal[is_gaussian] / np.sqrt(2 * np.pi)).sum()

    def with_laws(self, data: Sequence[Datum]) -> "PathLikelihood":
        """The same observations under other values of their Constants."""
        changed = copy.copy(self)
        changed._set_laws(data)
        return changed

    def predicted(self, states: np.ndarray) -> np.ndarray:
        return total(self._comm, self._rows @ states.ravel())

    def log_likelihood(self, predicted: np.ndarray) -> float:
        residuals = self._whitener @ (predicted - self._target)
        others = (
            self.data[i].true_log_density(predicted[self._span(i), None])[0] for i in self._not_gaussian
        )
        return float(self._constant - residuals @ residuals / 2 + sum(others))

    def gradient(self, predicted: np.ndarray) -> np.ndarray:
        """Likelihoods that are not Gaussian are differentiated by central differences."""
        slopes = self._transposed_whitener @ (self._whitener @ (self._target - predicted))
        for i in self._not_gaussian:
            datum = self.data[i]
            assert datum.likelihood is not None
            own = predicted[self._span(i)]
            widths = np.sqrt(datum.variances)
            slopes[self._span(i)] = datum.likelihood._slopes(datum.values, own, datum.sensors, widths)
        return (self._columns @ slopes).reshape(len(self.data), -1)

    def _span(self, i: int) -> slice:
        return slice(self._ends[i], self._ends[i + 1])
